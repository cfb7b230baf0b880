package quota

import (
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota/internal/migrate/mirror"
	"github.com/quota/quota/internal/migrate/share"
)

// A SyncReport counts what [Switch.Sync] has done.
type SyncReport struct {
	// Counters is how many of the leader's were compared. Copied is how many the
	// follower lacked, or had with another value or expiry.
	Counters int `json:"counters"`
	Copied   int `json:"copied"`
	// Extra counts those that only the follower had. They are left alone, but for
	// [Overwrite].
	Extra int `json:"extra"`
	// Damaged counts the leader's keys that hold no counter. They are skipped.
	Damaged int `json:"damaged"`
	// IDs counts the event ids that were copied.
	IDs int `json:"ids"`
	// Shared counts those that also hold others' counts, and so still differ.
	Shared int `json:"shared"`
	// Adopted counts those whose counts were taken for the leader's own.
	Adopted int `json:"adopted"`
	// Refused counts those that were left for a [Resolution].
	Refused int `json:"refused"`
	// Unsure counts those that may be wrong in a way that only a reconciliation
	// can tell.
	Unsure int `json:"unsure"`
}

// A Resolution is the operator's word on counts in the following store that no
// source's share explains, such as those of older code or of the first release.
type Resolution int

const (
	// Refuse leaves such a counter alone, unless it is plainly an earlier copy.
	Refuse Resolution = iota
	// Adopt says that they include the leader's counts, which were mirrored or
	// copied before. The follower gets only what they lack.
	Adopt
	// AddOnTop says that they are someone else's. The follower gets all of the
	// leader's counts besides.
	AddOnTop
	// Overwrite makes the follower equal to the leader. That destroys the counts
	// of every other source, and zeroes the counters that only the follower has.
	Overwrite
)

// ErrUnknownCounts is returned by a sync that has left counters alone, because
// it needs a [Resolution]. It has done all the rest.
var ErrUnknownCounts = mirror.ErrUnknownCounts

// Sync is [Switch.SyncWith] for [Refuse].
func (s *Switch) Sync(ctx context.Context) (SyncReport, error) { return s.SyncWith(ctx, Refuse) }

// SyncWith gives the following store all that it lacks of the leading one, under
// live writes: counters with their remaining expiries, event ids, holds and the positions of
// consumers. It needs the mode [Both] or [BothRedisFirst], and stops if the mode changes. It is safe
// to interrupt and to repeat; with an error, the report says how far it came.
func (s *Switch) SyncWith(ctx context.Context, resolution Resolution) (SyncReport, error) {
	if resolution < Refuse || resolution > Overwrite {
		return SyncReport{}, invalidf("there is no resolution %d", resolution)
	}
	var report mirror.Report
	err := s.withProgress(ctx, func() (err error) {
		report, err = s.pair.Sync(ctx, share.Resolution(resolution))
		return err
	})
	switch {
	case errors.Is(err, mirror.ErrNoFollower):
		err = invalidf("no store follows in the mode %s, so there is none to sync", s.Mode())
	case errors.Is(err, ErrUnknownCounts):
		err = fmt.Errorf("%w. Sync again and choose: adopt, if they include the leader's counts; add, if they are someone else's; or overwrite, to give them up", err)
	}
	return SyncReport(report), err
}

// Finish ends this process's migration, in the mode [RedisOnly]: it frees the
// memory that its shares take in Redis, which otherwise expire with their
// counters. It returns [ErrBehind] while [SwitchStatus.Stale] is set. It is safe
// to interrupt and to repeat.
func (s *Switch) Finish(ctx context.Context) error {
	err := s.pair.Finish(ctx)
	if errors.Is(err, mirror.ErrNotOver) {
		return invalidf("%v in the mode %s", err, s.Mode())
	}
	return err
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

	// Stale says why the leader may lack writes that the other store has, and what
	// to do, or is empty. The Switch takes writes all the same, and loses none.
	Stale string `json:"stale,omitempty"`
	// Unsynced says that the follower may lack more than the above: no sync has
	// passed since the start, a refusal or a loss of data. It is false unless both
	// stores are a [ShareStore].
	Unsynced bool `json:"unsynced"`
	// Refused and Unsure are as in a [SyncReport], for all repairs since the Switch
	// was made. The days from UnsureFrom to UnsureTo should be reconciled.
	Refused    int64 `json:"refused"`
	Unsure     int64 `json:"unsure"`
	UnsureFrom Day   `json:"unsure_from,omitzero"`
	UnsureTo   Day   `json:"unsure_to,omitzero"`
	// UnsureTotals says that the running totals should be reconciled too.
	UnsureTotals bool `json:"unsure_totals,omitzero"`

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
		Stale: p.Stale, Unsynced: p.Unsynced, Refused: p.Refused,
		Unsure: p.Unsure.Counters, UnsureFrom: Day{p.Unsure.From}, UnsureTo: Day{p.Unsure.To}, UnsureTotals: p.Unsure.Totals,
	}
}
