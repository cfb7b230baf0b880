package quota

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

// A store marks the counters that it corrects, but its follower gets only their values:
//
//  1. Two jobs read 5, where 7 is right. The first corrects the leader, which adds 2.
//  2. The lead changes.
//  3. The new leader has 7 and no mark, so it would add the second job's 2 as well.
//
// A consumer that puts back lost events would do the same. So the marks of both stores count.

// Correct implements [Store]. A follower that has no other source gets the
// corrected values.
func (s *Switch) Correct(ctx context.Context, corrections []Correction) (errs []error) {
	// The follower is asked first, so that a slow one holds up no other write.
	lead, asked := s.pair.Mode().Lead, time.Now()
	marked := s.markedByOther(ctx, lead, driver.Map(corrections, Correction.key), CorrectionMemory)
	err := s.pair.Write(ctx, driver.Map(corrections, Correction.user), func() (err error) {
		if now := s.pair.Mode().Lead; now != lead || s.correctedSince(1-now, asked) {
			// Since the follower was asked, the lead has changed, or has gone there and back.
			// Any counter may now have a mark that we have not seen.
			marked = slices.Repeat([]bool{true}, len(corrections))
		}
		errs, err = s.conflicts(ctx, corrections, marked)
		if err == nil {
			s.correctLeader(ctx, corrections, errs)
		}
		return err
	})
	if err != nil {
		return slices.Repeat([]error{err}, len(corrections))
	}
	return errs
}

func (c Correction) key() Key { return c.Key }

// CorrectedWithin implements [ProgressStore]. A correction counts whichever store led when
// it was made.
func (s *Switch) CorrectedWithin(ctx context.Context, keys []Key, age time.Duration) ([]bool, error) {
	leader, lead, err := s.progressLeader()
	if err != nil {
		return nil, err
	}
	corrected, err := leader.CorrectedWithin(ctx, keys, age)
	if err != nil {
		return nil, err
	}
	for i, marked := range s.markedByOther(ctx, lead, keys, age) {
		corrected[i] = corrected[i] || marked
	}
	return corrected, ctx.Err()
}

// markedByOther reports which counters the store other than lead has corrected within age.
//
// That store may be idle, down or no [ProgressStore]. The Switch then knows when it last made
// a correction there, but not of which counter. If that was within age, it reports every
// counter as corrected, and otherwise none.
func (s *Switch) markedByOther(ctx context.Context, lead int, keys []Key, age time.Duration) []bool {
	status := s.pair.Status()
	if other, ok := As[ProgressStore](s.stores[1-lead]); ok && status.Mode.Mirrors && status.FollowerError == "" {
		ctx, cancel := context.WithTimeout(ctx, s.timeout)
		defer cancel()
		if marked, err := other.CorrectedWithin(ctx, keys, age); err == nil {
			return marked
		}
	}
	return slices.Repeat([]bool{s.correctedSince(1-lead, time.Now().Add(-age))}, len(keys))
}

func (s *Switch) correctedSince(store int, t time.Time) bool {
	last := s.correctedAt[store].Load()
	return last != nil && !last.Before(t)
}

// conflicts returns an error for each marked correction whose counter has changed since it
// was read, and nil for the others.
func (s *Switch) conflicts(ctx context.Context, corrections []Correction, marked []bool) ([]error, error) {
	errs := make([]error, len(corrections))
	if !slices.Contains(marked, true) {
		return errs, nil
	}
	counters, err := s.leader().Lookup(ctx, driver.Map(corrections, Correction.key))
	if err != nil {
		return nil, err
	}
	for i, c := range corrections {
		_, errs[i] = c.Delta(counters[i], marked[i])
	}
	return errs, nil
}

// correctLeader makes the corrections that have no error yet, and sets theirs.
func (s *Switch) correctLeader(ctx context.Context, corrections []Correction, errs []error) {
	var due []int
	for i, err := range errs {
		if err == nil {
			due = append(due, i)
		}
	}
	results := s.leader().Correct(ctx, driver.Map(due, func(i int) Correction { return corrections[i] }))
	for n, i := range due {
		errs[i] = results[n]
		if c := corrections[i]; errs[i] == nil || errors.Is(errs[i], ErrOutcomeUnknown) {
			s.correctedAt[s.pair.Mode().Lead].Store(new(time.Now()))
			s.pair.Corrected(c.driver(), driver.Usage(c.New).Minus(driver.Usage(c.Old)), errs[i])
		}
	}
}
