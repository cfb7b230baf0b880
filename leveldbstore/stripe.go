package leveldbstore

import (
	"strings"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/localholds"
)

// recentPerStripe bounds the cache at about 25 MiB in all.
const recentPerStripe = 48

// A stripe is the lock of some users, and the counters that Add wrote for them
// of late. Finding those in LevelDB again would be a third of the next Add.
type stripe struct {
	sync.Mutex
	recent map[quota.Key]*recentCounter
	// busy has the holds of the few users who have too many to read them at each call.
	busy map[string]*localholds.Table
}

const busyPerStripe = 4

// forget is for a write that may not have reached the database.
func (s *stripe) forget() {
	clear(s.recent)
	s.busy = nil
}

func (s *stripe) keepBusy(user string, table *localholds.Table) {
	if s.busy == nil || len(s.busy) >= busyPerStripe {
		s.busy = map[string]*localholds.Table{}
	}
	s.busy[strings.Clone(user)] = table
}

type recentCounter struct {
	usage  quota.Usage
	expiry int64 // Unix milliseconds
}

func (s *stripe) recall(key quota.Key, now int64) (quota.Counter, bool) {
	r := s.recent[key]
	if r == nil || r.expiry <= now {
		return quota.Counter{}, false
	}
	return quota.Counter{Key: key, Usage: r.usage, TTL: time.Duration(r.expiry-now) * time.Millisecond}, true
}

// update follows a write, and admits a counter that is not there if asked to.
func (s *stripe) update(key quota.Key, value recentCounter, admit bool) {
	if r := s.recent[key]; r != nil {
		*r = value
		return
	}
	if !admit {
		return
	}
	if s.recent == nil {
		s.recent = map[quota.Key]*recentCounter{}
	}
	for victim := range s.recent { // in random order
		if len(s.recent) < recentPerStripe {
			break
		}
		delete(s.recent, victim)
	}
	key.User = strings.Clone(key.User) // it may be part of a large buffer
	s.recent[key] = new(value)
}
