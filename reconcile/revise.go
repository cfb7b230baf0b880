package reconcile

import (
	"context"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
)

// A revision changes some differences, which come in order. It clears the Kind of those
// that are none after all.
type revision func(context.Context, []Difference) error

// revise makes the plan and the report anew.
func (t *target) revise(ctx context.Context, change revision) error {
	old := t.plan
	defer old.Close()
	t.plan, t.doubled = newSorter(t.job, differences), map[quota.Day]int64{}
	*t.outcome = StoreReport{Counters: t.outcome.Counters, Largest: []Difference{}}

	planned := old.Sorted()
	for {
		batch := t.nextBatch(planned)
		if len(batch) == 0 {
			return planned.Err()
		}
		if err := change(ctx, batch); err != nil {
			return err
		}
		if err := t.note(slices.DeleteFunc(batch, func(d Difference) bool { return d.Kind == "" })); err != nil {
			return err
		}
	}
}

func (t *target) nextBatch(planned *extsort.Iterator[Difference]) (batch []Difference) {
	for len(batch) < t.batch {
		d, ok := planned.Next()
		if !ok {
			break
		}
		batch = append(batch, d)
	}
	return batch
}

// isOfValue reports whether the counter and the source have different amounts.
func (d Difference) isOfValue() bool { return d.Kind != NoExpiry && d.Kind != Damaged }

// lookAgain is the revision that reads the counters as they are now.
func (t *target) lookAgain(ctx context.Context, batch []Difference) error {
	current, err := lookup(ctx, t, batch, func(d Difference) quota.Key { return d.Key })
	for i, now := range current {
		switch d := &batch[i]; {
		case d.Kind == NoExpiry && now.TTL != quota.NoExpiry:
			d.Kind = "" // A consumer had just created the counter, and has set its expiry since.
		case !d.isOfValue():
		case holds(now, d.New):
			d.Kind = ""
		case now.Usage != d.Old:
			d.Kind, d.Old = Busy, now.Usage
		}
	}
	return err
}

// leave returns the revision that makes some differences busy.
func leave(chosen func(Difference) bool) revision {
	return func(_ context.Context, batch []Difference) error {
		for i := range batch {
			if d := &batch[i]; d.isOfValue() && chosen(*d) {
				d.Kind = Busy
			}
		}
		return nil
	}
}

func compareAgain(totals *cursor) revision {
	return func(_ context.Context, batch []Difference) error {
		for i := range batch {
			d := &batch[i]
			for totals.valid && extsort.Compare(totals.Key, d.Key) < 0 {
				totals.pop()
			}
			var want quota.Usage
			if totals.valid && totals.Key == d.Key {
				want = totals.Usage
			}
			switch {
			case !d.isOfValue():
			case want == d.Old:
				d.Kind = ""
			case want != d.New:
				d.Kind, d.New = Busy, want
			}
		}
		return totals.err
	}
}
