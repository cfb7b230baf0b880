package quota

import (
	"context"
	"errors"

	"github.com/quota/quota/internal/mirror"
)

// A SyncReport counts what [Switch.Sync] has done.
type SyncReport struct {
	// Counters is how many of the leader's were compared. Copied is how many the
	// follower lacked, or had with another value or expiry.
	Counters int `json:"counters"`
	Copied   int `json:"copied"`
	// Extra counts those that only the follower had. They are zero now, unless
	// [SwitchOptions.KeepExtra] is set.
	Extra int `json:"extra"`
	// Damaged counts the leader's keys that hold no counter. They are skipped.
	Damaged int `json:"damaged"`
	// IDs counts the event ids that were copied.
	IDs int `json:"ids"`
}

// Sync makes the following store equal to the leading one under live writes:
// counters with their remaining expiries, and event ids. It needs the mode
// [Both] or [BothRedisFirst], and stops if the mode changes. It is safe to
// interrupt and to repeat; with an error, the report says how far it came.
func (s *Switch) Sync(ctx context.Context) (SyncReport, error) {
	report, err := s.pair.Sync(ctx)
	if errors.Is(err, mirror.ErrNoFollower) {
		err = invalidf("no store follows in the mode %s, so there is none to sync", s.Mode())
	}
	return SyncReport(report), err
}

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
	p := s.pair.Status()
	return SwitchStatus{
		Mode: modeOf(p.Mode), FollowerError: p.FollowerError, Queued: p.Queued, Unmended: p.Unmended, Overflowed: p.Overflowed, Doubtful: p.Doubtful,
		Mirrored: p.Mirrored, Missed: p.Missed, Mended: p.Mended, Matches: p.Matches, Mismatches: p.Mismatches, Sync: SyncReport(p.Sync),
	}
}
