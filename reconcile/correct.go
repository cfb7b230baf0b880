package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

var errStale = errors.New("the counters were read too long ago to correct them safely: raise the rate, or split the job into shards")

// carryOut works through the plan, a batch at a time.
func (t *target) carryOut(ctx context.Context) error {
	plan := t.plan.Sorted()
	for {
		var batch []entry
		for _, d := range t.nextBatch(plan) {
			e := entry{Store: t.index, Difference: d, State: found}
			if t.opts.Apply && d.Kind.correctable() {
				e.State = planned
			}
			batch = append(batch, e)
		}
		if len(batch) == 0 {
			return plan.Err()
		}
		if err := t.skipMended(ctx, batch); err != nil {
			return err
		}
		if err := t.correct(ctx, batch); err != nil {
			return err
		}
	}
}

// skipMended is for the follower of a Switch. If that has copied a counter from
// the corrected leader since the scan, a correction would be the second.
func (t *target) skipMended(ctx context.Context, batch []entry) error {
	if t.index == 0 || !t.opts.Apply {
		return nil
	}
	if err := t.flush(ctx); err != nil {
		return err
	}
	leading, errLeading := lookup(ctx, t.targets[0], batch, entry.key)
	following, errFollowing := lookup(ctx, t, batch, entry.key)
	if err := cmp.Or(errLeading, errFollowing); err != nil {
		return err
	}
	for i, now := range following {
		if e := &batch[i]; e.State == planned && now.Usage != e.Old && holds(now, leading[i].Usage) {
			e.State = found
			t.outcome.overtake()
		}
	}
	return nil
}

// correct records a batch, makes its planned changes, and records what came of
// them. A change with an unknown outcome stays planned in the journal.
func (t *target) correct(ctx context.Context, batch []entry) error {
	var corrections []quota.Correction
	var changes []entry
	for _, e := range batch {
		if e.State == planned {
			changes, corrections = append(changes, e), append(corrections, quota.Correction{Key: e.Key, Old: e.Old, New: e.New})
		}
	}
	if err := t.pace(ctx, len(changes)); err != nil {
		return err
	}
	if err := t.journal.write(batch); err != nil || len(changes) == 0 {
		return err
	}
	if err := t.journal.sync(); err != nil {
		return err
	}
	// Past this, a store may have forgotten that another job corrected a counter.
	if t.opts.Now().Sub(t.began) >= quota.CorrectionMemory {
		return errStale
	}

	var failure error
	var settled, conflicts []entry
	before := t.outcome.Corrected
	for i, err := range t.store.Correct(ctx, corrections) {
		e := changes[i]
		e.State = left
		switch {
		case err == nil:
			e.State = made
			t.outcome.Corrected++
			t.outcome.Left--
		case errors.Is(err, quota.ErrConflict):
			conflicts = append(conflicts, e)
		case errors.Is(err, quota.ErrCorrupt), errors.Is(err, quota.ErrOverflow): // faults of this counter alone
		case failure == nil:
			failure = fmt.Errorf("correcting user %s on %s: %w", text.Safe(e.User), e.Day, err)
		}
		if !errors.Is(err, quota.ErrOutcomeUnknown) {
			settled = append(settled, e)
		}
	}
	t.advance(&t.progress.Corrected, int(t.outcome.Corrected-before))
	if err := cmp.Or(failure, t.journal.write(settled)); err != nil {
		return err
	}
	return t.recheck(ctx, conflicts)
}

// recheck finds the counters that another job has put right.
func (t *target) recheck(ctx context.Context, conflicts []entry) error {
	current, err := lookup(ctx, t, conflicts, entry.key)
	for i, c := range current {
		if holds(c, conflicts[i].New) {
			t.outcome.overtake()
		}
	}
	return err
}
