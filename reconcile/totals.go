package reconcile

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota"
)

// A running total is never closed, as a day is. Last night's inventory lacks this morning's
// uploads, and to make the total equal to it would take them away. So a source that is not
// live is true as of some moment, and a total that has been written since is left alone.
// So is that of a user with a reservation, whose file the source may have before its commit.

var errNoMoment = fmt.Errorf("%w: to correct totals from a source that is no file and no database, say when it was true, with --as-of", quota.ErrInvalid)

func (j *job) chooseTotals() error {
	if !j.opts.From.IsZero() || !j.opts.To.IsZero() {
		return fmt.Errorf("%w: totals have no period", quota.ErrInvalid)
	}
	if j.opts.AsOf.After(j.began.Add(clockSlack)) {
		return fmt.Errorf("%w: the source cannot be true as of %s, which has not come", quota.ErrInvalid, j.opts.AsOf.Format(time.RFC3339))
	}
	if totals, ok := quota.As[quota.TotalStore](j.store); !ok || !totals.KeepsTotals() {
		return fmt.Errorf("%w: %T keeps no totals. If it wraps another store, give it a method Unwrap", quota.ErrInvalid, j.store)
	}
	j.report.From, j.report.To = quota.TotalDay(), quota.TotalDay()
	return nil
}

// dateSource takes in when a source that has just been read was true. written is zero if it
// is not known.
func (t *truth) dateSource(source Source, written time.Time) error {
	switch {
	case !t.opts.Totals:
	case !t.opts.AsOf.IsZero():
		t.report.AsOf = t.opts.AsOf
	case source.Live:
	case written.IsZero():
		return errNoMoment
	default:
		t.report.AsOf = slices.MinFunc([]time.Time{written, t.began, orElse(t.report.AsOf, written)}, time.Time.Compare)
	}
	return nil
}

func orElse(t, fallback time.Time) time.Time {
	if t.IsZero() {
		return fallback
	}
	return t
}

// writtenSinceSource reports whether a total was changed after the source was true. Each
// change gives it a full life, so what it had left at readAt tells when that was.
func (j *job) writtenSinceSource(total quota.Counter, readAt time.Time) bool {
	return !j.report.AsOf.IsZero() && total.TTL > 0 && readAt.Add(total.TTL-quota.TotalTTL).After(j.report.AsOf)
}

// findHolders notes who has reservations. It comes after the sources have been read and before
// the totals are read again, so an upload that a source has shows as a hold or as a write.
func (j *job) findHolders(ctx context.Context) error {
	if !j.opts.Totals {
		return nil
	}
	j.holding = map[string]bool{}
	err := quota.WithHolds(j.store).ScanHolders(ctx, func(users []string) error {
		for _, user := range users {
			if err := j.noteIfHolding(ctx, user); err != nil {
				return err
			}
		}
		return nil
	})
	if j.unlisted = errors.Is(err, errors.ErrUnsupported); j.unlisted || err == nil {
		return nil
	}
	return fmt.Errorf("looking for uploads under way: %w", err)
}

// askForHolds stands in for findHolders, where the store cannot list them.
func (j *job) askForHolds(ctx context.Context, suspects []suspect) error {
	for i := 0; j.unlisted && i < len(suspects); i++ {
		if err := j.noteIfHolding(ctx, suspects[i].scanned.User); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) noteIfHolding(ctx context.Context, user string) error {
	now := j.opts.Now()
	standing, err := j.store.Standing(ctx, quota.Window{User: user, From: quota.DayOf(now), To: quota.DayOf(now), Now: now})
	if len(standing.Holds) > 0 {
		j.holding[user] = true
	}
	if errors.Is(err, quota.ErrCorrupt) { // That is for the doctor, and no reason to stop.
		return nil
	}
	return err
}
