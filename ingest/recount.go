package ingest

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota"
)

// Recount is [Ingester.Messages] for those that have been dealt with before, and that the
// store may have lost since the time when it was last known to be whole. Their ids must
// still be in their window. The store must be a [quota.ProgressStore].
//
// A correction since that time may have put a lost event back, and has left no id to
// show it. So an event does not count in such a counter, and goes to [Summary.Lost].
// Bad messages are not reported again.
func (in *Ingester) Recount(ctx context.Context, messages []Delivery, whole time.Time) error {
	store, ok := quota.As[quota.ProgressStore](in.client.Store())
	if !ok {
		return errors.ErrUnsupported
	}
	g, err := in.decodeAll(ctx, messages)
	if err != nil {
		return err
	}
	g.tally, g.rejects = tally{}, nil
	r := recounter{in, store, whole}
	return (&sender{Ingester: in, write: r.write}).count(ctx, g)
}

type recounter struct {
	*Ingester
	store quota.ProgressStore
	whole time.Time
}

// write sends an event of a corrected counter with no amount. That tells whether the
// store had lost it, and leaves its id, so that no later delivery counts either.
func (r recounter) write(ctx context.Context, events []quota.SplitEvent) ([]quota.Result, error) {
	// Each event has two counters: its day, and its user's total.
	keys := make([]quota.Key, 0, 2*len(events))
	for _, e := range events {
		keys = append(keys, quota.Key{User: e.User, Day: quota.DayOf(e.At)}, quota.Key{User: e.User, Day: quota.TotalDay()})
	}
	corrected, err := r.store.CorrectedWithin(ctx, keys, min(time.Since(r.whole), quota.CorrectionMemory))
	if err != nil {
		return slices.Repeat([]quota.Result{{Err: err}}, len(events)), err
	}
	withheld := make([]bool, len(events))
	for i := range events {
		e, whole := &events[i], events[i]
		if corrected[2*i] {
			e.Delta = quota.Usage{}
		}
		if corrected[2*i+1] {
			e.Running = quota.Usage{}
		}
		withheld[i] = *e != whole
	}
	results, err := r.client.ApplySplit(ctx, events)
	for i := range results {
		if withheld[i] && results[i].Err == nil && !results[i].Duplicate {
			results[i].Duplicate = events[i].Delta == quota.Usage{} // as it has added nothing to its day
			r.ReportStoreLoss("their counters have been corrected since, which may or may not have put them back", 1, events[i].At, events[i].At)
		}
	}
	return results, err
}
