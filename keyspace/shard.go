package keyspace

import (
	"math"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	shardBits  = 6
	shardCount = 1 << shardBits

	// never is the deadline of a key without an expiry.
	never = math.MaxInt64
)

// A value is a *scalar, *hash, *intHash, *set or *list.
type value interface {
	bytes() int64
}

type record struct {
	timer    int    // index in the shard's heap, unless the deadline is never
	lastUse  uint64 // kept only for the LRU policies
	deadline int64  // Unix milliseconds
	bytes    int64  // of the key and value, kept so that a removal need not read either
	value    value
}

// keyBytes is what a key costs without its value. It counts a timer for every
// key, so that an expiry can be set however full the keyspace is.
func keyBytes(key string) int64 {
	return sizeOf[item[record]]() + minBucketsPerItem*sizeOf[link]() + sizeOf[timer]() + textBytes(key)
}

// A shard is the keys that share a lock.
type shard struct {
	// The padding keeps writes to other fields from evicting the index from the
	// caches of other cores.
	_     [56]byte
	index index
	_     [48]byte

	mu      sync.Mutex
	owner   *Keyspace
	keys    table[record]
	timers  vector[timer]
	soonest atomic.Int64 // the first deadline, for those who do not hold the lock

	busy     map[string]bool // keys that a call is working on without the lock
	released sync.Cond       // signals that a key has left busy

	hits, misses, expired, evicted uint64
}

func (s *shard) recordAt(position int) *record { return &s.keys.at(position).value }

func (s *shard) isBusy(key string) bool { return len(s.busy) > 0 && s.busy[key] }

// insert adds a key that is absent. It also removes two that are due, so that
// no rate of writes can outrun expiry.
func (s *shard) insert(key string, hash uint32, v value, deadline int64) {
	k := s.owner
	position := s.keys.add(strings.Clone(key), hash, record{value: v, deadline: never, lastUse: k.tick()})
	s.setDeadline(position, deadline)
	s.index.gain(v)
	s.measure(position)
	if s.soonest.Load() <= k.horizon.Load() {
		s.expireDue(k.now(), 2)
	}
}

func (s *shard) remove(position int) {
	it := s.keys.at(position)
	s.setDeadline(position, never)
	s.index.lose(it.hash, it.value.value)
	s.owner.used.Add(-it.value.bytes)
	s.keys.remove(position)
	if position < s.keys.len() {
		if moved := s.recordAt(position); moved.deadline != never {
			s.timers.at(moved.timer).position = position
		}
	}
}

// replace gives the key at position another value, which is no intHash.
func (s *shard) replace(position int, v value) {
	it := s.keys.at(position)
	s.index.lose(it.hash, it.value.value)
	it.value.value = v
	s.measure(position)
}

// measure accounts for a change to the value at position.
func (s *shard) measure(position int) {
	it := s.keys.at(position)
	if bytes := keyBytes(it.name) + it.value.value.bytes(); bytes != it.value.bytes {
		s.owner.used.Add(bytes - it.value.bytes)
		it.value.bytes = bytes
	}
}

// drop removes a key that no caller asked to remove, and reports it.
func (s *shard) drop(position int, cause Cause) {
	key := s.keys.at(position).name
	s.remove(position)
	if cause == Expired {
		s.expired++
	} else {
		s.evicted++
	}
	if report := s.owner.opts.OnRemove; report != nil {
		report(key, cause)
	}
}

// expireDue drops up to limit keys that are due, and returns how many.
func (s *shard) expireDue(now int64, limit int) (n int) {
	for ; n < limit && s.soonest.Load() <= now; n++ {
		due := s.timers.at(s.timers.len - 1) // costs no sifting, and in a mass expiry is often due
		if due.deadline > now {
			due = s.timers.at(0)
		}
		position := due.position
		if s.isBusy(s.keys.at(position).name) {
			break
		}
		s.drop(position, Expired)
	}
	return n
}
