package mirror

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
)

// A Status has the fields of quota.SwitchStatus.
type Status struct {
	Mode                                          Mode
	FollowerError                                 string
	Queued, Unmended, Doubtful                    int
	Overflowed                                    bool
	Mirrored, Missed, Mended, Matches, Mismatches int64
	Stale                                         string
	Unsynced                                      bool
	Refused                                       int64
	Unsure                                        Unsure
	Sync                                          Report
}

// Unsure counts the counters that may be wrong, and spans their days.
type Unsure struct {
	Counters int64
	From, To driver.Day
	Totals   bool
}

// Status calls neither store.
func (p *Pair) Status() Status {
	r := p.roles.Load()
	s := Status{
		Mode: r.Mode, Mirrored: p.mirrored.Load(), Missed: p.missed.Load(), Mended: p.mended.Load(),
		Matches: p.matches.Load(), Mismatches: p.mismatches.Load(), Sync: *cmp.Or(p.lastSync.Load(), &Report{}),
		Stale: p.stale(), Refused: p.refused.Load(), Unsure: *cmp.Or(p.unsure.Load(), &Unsure{}),
	}
	if m := r.mirror; m != nil {
		s.Unsynced = p.keepsShares() && !m.inStep.Load()
		m.lock()
		defer m.mu.Unlock()
		if err := m.outage.Err(); err != nil {
			s.FollowerError = err.Error()
		}
		s.Queued, s.Doubtful = m.queue.Len(), len(m.rechecks)
		s.Unmended = len(m.open.keys) + len(m.open.ids) + len(m.closing.keys) + len(m.closing.ids)
		s.Overflowed = m.open.overflowed() || m.closing.overflowed()
	}
	return s
}

const logEvery = 10 * time.Second

type stats struct {
	mirrored, missed, mended, matches, mismatches atomic.Int64
	lastSync                                      atomic.Pointer[Report]
	refused                                       atomic.Int64
	lastRefusal                                   atomic.Pointer[string]
	unsure                                        atomic.Pointer[Unsure]
	loggedAt                                      sync.Map // message to time.Time
}

func (p *Pair) count(total *atomic.Int64, event string, n int) {
	total.Add(int64(n))
	if n > 0 && p.opts.Observe != nil {
		p.opts.Observe(event, n)
	}
}

// noteUnsure runs in the sender.
func (p *Pair) noteUnsure(key Key) {
	u := *cmp.Or(p.unsure.Load(), &Unsure{})
	u.Counters++
	if key.Day == driver.TotalDay {
		u.Totals = true
	} else {
		u.From = min(cmp.Or(u.From, key.Day), key.Day)
		u.To = max(u.To, key.Day)
	}
	p.unsure.Store(&u)
	p.warn("quota: a counter of the following store may be wrong, and no repair can tell; reconcile the days in the status", "user", key.User, "day", key.Day)
}

// warn logs each message once in a while. Callers' goroutines never log, as a
// log can block.
func (p *Pair) warn(message string, args ...any) {
	if last, logged := p.loggedAt.Load(message); !logged || time.Since(last.(time.Time)) >= logEvery {
		p.loggedAt.Store(message, time.Now())
		p.opts.Logger.Warn(message, args...)
	}
}
