package quota

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

// Correct implements [Store]. A follower that has no other source gets the
// corrected values.
func (s *Switch) Correct(ctx context.Context, corrections []Correction) (errs []error) {
	err := s.pair.Write(ctx, driver.Map(corrections, Correction.user), func() (err error) {
		errs, err = s.conflictsWithFormerLeader(ctx, corrections)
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

// conflictsWithFormerLeader returns an error or nil for each correction. A store marks the
// counters that it corrects, but its follower gets only their values:
//
//  1. Two jobs read 5, where 7 is right. The first corrects the leader, which adds 2.
//  2. The lead changes.
//  3. The new leader has 7 and no mark, so it would add the second job's 2 as well.
//
// So for [CorrectionMemory] after the other store has made a correction, the Switch refuses
// to correct any counter that has changed since it was read.
func (s *Switch) conflictsWithFormerLeader(ctx context.Context, corrections []Correction) ([]error, error) {
	errs := make([]error, len(corrections))
	last := s.correctedAt[1-s.pair.Mode().Lead].Load()
	if last == nil || time.Since(*last) >= CorrectionMemory {
		return errs, nil
	}
	counters, err := s.leader().Lookup(ctx, driver.Map(corrections, func(c Correction) Key { return c.Key }))
	if err != nil {
		return nil, err
	}
	for i, c := range corrections {
		_, errs[i] = c.Delta(counters[i], true)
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
