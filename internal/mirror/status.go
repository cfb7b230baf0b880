package mirror

import (
	"cmp"
	"sync"
	"sync/atomic"
	"time"
)

// A Status has the fields of quota.SwitchStatus.
type Status struct {
	Mode                                          Mode
	FollowerError                                 string
	Queued, Unmended, Doubtful                    int
	Overflowed                                    bool
	Mirrored, Missed, Mended, Matches, Mismatches int64
	Sync                                          Report
}

// Status calls neither store.
func (p *Pair) Status() Status {
	r := p.roles.Load()
	s := Status{
		Mode: r.Mode, Mirrored: p.mirrored.Load(), Missed: p.missed.Load(), Mended: p.mended.Load(),
		Matches: p.matches.Load(), Mismatches: p.mismatches.Load(), Sync: *cmp.Or(p.lastSync.Load(), &Report{}),
	}
	if m := r.mirror; m != nil {
		m.lock()
		defer m.mu.Unlock()
		if err := m.outage.Err(); err != nil {
			s.FollowerError = err.Error()
		}
		s.Queued, s.Doubtful = m.queue.Len(), len(m.doubts)
		s.Unmended = len(m.open.keys) + len(m.open.ids) + len(m.closing.keys) + len(m.closing.ids)
		s.Overflowed = m.open.overflowed() || m.closing.overflowed()
	}
	return s
}

const logEvery = 10 * time.Second

type stats struct {
	mirrored, missed, mended, matches, mismatches atomic.Int64
	lastSync                                      atomic.Pointer[Report]
	loggedAt                                      sync.Map // message to time.Time
}

func (p *Pair) count(total *atomic.Int64, event string, n int) {
	if total.Add(int64(n)); n > 0 && p.opts.Observe != nil {
		p.opts.Observe(event, n)
	}
}

// warn logs each message once in a while. Callers' goroutines never log, as a
// log can block.
func (p *Pair) warn(message string, args ...any) {
	if last, logged := p.loggedAt.Load(message); !logged || time.Since(last.(time.Time)) >= logEvery {
		p.loggedAt.Store(message, time.Now())
		p.opts.Logger.Warn(message, args...)
	}
}
