package quota

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// A SwitchStatus is how a [Switch] stands.
type SwitchStatus struct {
	Mode Mode `json:"mode"`
	// FollowerError is why the follower is taken to be down, or empty.
	FollowerError string `json:"follower_error,omitempty"`

	// Queued counts the writes on their way to the follower.
	Queued int `json:"queued"`
	// Unmended counts the counters and event ids that wait to be copied.
	// Overflowed says that there are more, which are known only by their days.
	Unmended   int  `json:"unmended"`
	Overflowed bool `json:"overflowed"`
	// Doubtful counts the mended counters that are still checked now and then,
	// because a write that got no answer may land late.
	Doubtful int `json:"doubtful"`

	// The sums of the events of [Observer.Mirror], since the Switch was made.
	Mirrored   int64 `json:"mirrored"`
	Missed     int64 `json:"missed"`
	Mended     int64 `json:"mended"`
	Matches    int64 `json:"matches"`
	Mismatches int64 `json:"mismatches"`

	// Sync is how far the latest [Switch.Sync] has come.
	Sync SyncReport `json:"sync"`
}

// Status returns how s stands. It calls neither store.
func (s *Switch) Status() SwitchStatus {
	roles, total := s.roles.Load(), s.stats.total
	status := SwitchStatus{
		Mode:     roles.mode,
		Mirrored: total(mirrorMirrored), Missed: total(mirrorMissed), Mended: total(mirrorMended),
		Matches: total(mirrorMatch), Mismatches: total(mirrorMismatch),
		Sync: orZero(s.stats.sync.Load()),
	}
	if m := roles.mirror; m != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		if outage := m.queue.currentOutage(); outage != nil {
			status.FollowerError = outage.Error()
		}
		m.noteMissed()
		status.Queued, status.Doubtful = m.queue.len(), len(m.doubts)
		status.Unmended = len(m.open.keys) + len(m.open.ids) + len(m.closing.keys) + len(m.closing.ids)
		status.Overflowed = m.open.overflowed() || m.closing.overflowed()
	}
	return status
}

type mirrorEvent int

const (
	mirrorMirrored mirrorEvent = iota
	mirrorMissed
	mirrorMended
	mirrorMatch
	mirrorMismatch
)

var mirrorEventNames = [...]string{"mirrored", "missed", "mended", "match", "mismatch"}

const switchLogEvery = 10 * time.Second

type switchStats struct {
	logger  *slog.Logger
	observe func(event string, n int)

	totals   [len(mirrorEventNames)]atomic.Int64
	sync     atomic.Pointer[SyncReport]
	loggedAt sync.Map // message to time.Time
}

func (s *switchStats) count(event mirrorEvent, n int) {
	if n == 0 {
		return
	}
	s.totals[event].Add(int64(n))
	if s.observe != nil {
		s.observe(mirrorEventNames[event], n)
	}
}

func (s *switchStats) total(event mirrorEvent) int64 { return s.totals[event].Load() }

// log warns with each message once in a while. Callers of the Switch never log,
// as a log can block.
func (s *switchStats) log(message string, args ...any) {
	if last, logged := s.loggedAt.Load(message); !logged || time.Since(last.(time.Time)) >= switchLogEvery {
		s.loggedAt.Store(message, time.Now())
		s.logger.Warn(message, args...)
	}
}
