package reconcile

import (
	"cmp"
	"context"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
)

// A target is one store of a job, with what is known of it.
type target struct {
	*job
	index   int
	store   quota.Store
	outcome *StoreReport

	scanned *extsort.Sorter[quota.Counter]
	perDay  map[quota.Day]int64 // counters that are not zero
	doubled map[quota.Day]int64 // those of them that the plan multiplies
	plan    *extsort.Sorter[Difference]
	lastDay quota.Day // the last one with a difference that a consumer may yet remove
}

var differences = extsort.Codec[Difference]{
	Encode: func(e *extsort.Encoder, d Difference) quota.Key {
		e.Text(string(d.Kind))
		e.Usage(d.Old)
		e.Usage(d.New)
		return d.Key
	},
	Decode: func(d *extsort.Decoder, key quota.Key) Difference {
		return Difference{Key: key, Kind: Kind(d.Text()), Old: d.Usage(), New: d.Usage()}
	},
}

func newTarget(j *job, index int, store quota.Store) *target {
	j.report.Stores[index].Largest = []Difference{} // a list in JSON, never null
	return &target{
		job: j, index: index, store: store, outcome: &j.report.Stores[index],
		perDay: map[quota.Day]int64{}, doubled: map[quota.Day]int64{},
		scanned: newSorter(j, extsort.Counters), plan: newSorter(j, differences),
	}
}

func (t *target) close() { _, _ = t.scanned.Close(), t.plan.Close() }

func (t *target) scan(ctx context.Context) error {
	err := t.store.Scan(ctx, t.report.From, t.report.To, func(page []quota.Counter) error {
		for _, c := range page {
			if !t.owns(c.User) {
				continue
			}
			if err := t.scanned.Add(c); err != nil {
				return err
			}
		}
		t.advance(&t.progress.Scanned, len(page))
		return t.pace(ctx, len(page))
	})
	if err != nil {
		return fmt.Errorf("scanning the store: %w", err)
	}
	return nil
}

// A suspect is a counter that the scan showed to differ, or did not show.
type suspect struct {
	scanned quota.Counter
	want    quota.Usage
	listed  bool // whether the source has it
}

// compare walks the scan and the source's totals side by side, and plans the
// corrections.
func (t *target) compare(ctx context.Context, totals *cursor, live bool) error {
	stored := newCursor(t.scanned, func(first, _ quota.Counter) (quota.Counter, error) { return first, nil })
	suspects := make([]suspect, 0, t.batch)
	for (stored.valid || totals.valid) && stored.err == nil && totals.err == nil {
		s := pair(stored, totals)
		if exists(s.scanned) {
			t.outcome.Counters++
		}
		if s.scanned.Usage != (quota.Usage{}) {
			t.perDay[s.scanned.Day]++
		}
		if holds(s.scanned, s.want) {
			continue
		}
		if suspects = append(suspects, s); len(suspects) == t.batch {
			if err := t.confirm(ctx, suspects, live); err != nil {
				return err
			}
			suspects = suspects[:0]
		}
	}
	if err := cmp.Or(stored.err, totals.err); err != nil {
		return err
	}
	return cmp.Or(t.confirm(ctx, suspects, live), t.scanned.Close())
}

// pair takes the least key from one cursor or both.
func pair(stored, totals *cursor) suspect {
	switch {
	case stored.valid && totals.valid && stored.Key == totals.Key:
		return suspect{stored.pop(), totals.pop().Usage, true}
	case !totals.valid, stored.valid && extsort.Compare(stored.Key, totals.Key) < 0:
		return suspect{scanned: stored.pop()}
	}
	total := totals.pop()
	return suspect{quota.Counter{Key: total.Key}, total.Usage, true}
}

func exists(c quota.Counter) bool { return c.TTL != 0 || c.Err != nil }

// holds reports whether c needs no correction to be want.
func holds(c quota.Counter, want quota.Usage) bool {
	return c.Usage == want && c.Err == nil && c.TTL != quota.NoExpiry
}

// confirm reads the suspects again, since a scan can miss a counter and writes
// go on.
func (t *target) confirm(ctx context.Context, suspects []suspect, live bool) error {
	if err := t.askForHolds(ctx, suspects); err != nil {
		return err
	}
	readAt := t.opts.Now()
	current, err := lookup(ctx, t, suspects, func(s suspect) quota.Key { return s.scanned.Key })
	if err != nil {
		return err
	}
	var found []Difference
	for i, s := range suspects {
		d := s.judge(current[i], live)
		if d.Kind == "" {
			continue
		}
		if d.isOfValue() && (t.holding[d.User] || t.writtenSinceSource(current[i], readAt)) {
			d.Kind, d.Old = Busy, current[i].Usage
		}
		found = append(found, d)
	}
	t.advance(&t.progress.Differences, len(found))
	return t.note(found)
}

// judge names the difference, if there is one, given the counter as it is now.
func (s suspect) judge(now quota.Counter, live bool) Difference {
	// Correcting from the scanned value keeps every write since the scan. That is
	// right only if the source cannot have those writes too.
	d := Difference{Key: s.scanned.Key, Old: s.scanned.Usage, New: s.want}
	right := now.Usage == s.want || s.scanned.Usage == s.want && s.scanned.Err == nil
	switch changed := now.Usage != s.scanned.Usage; {
	case now.Err != nil:
		d.Kind = Damaged
	case right && now.TTL == quota.NoExpiry:
		d.Kind, d.Old, d.New = NoExpiry, now.Usage, now.Usage
	case right:
	case changed && (live || s.scanned.Err != nil || exists(now) != exists(s.scanned)):
		d.Kind, d.Old = Busy, now.Usage
	case !exists(now):
		d.Kind = Missing
	case !s.listed:
		d.Kind = Extra
	default:
		d.Kind = Wrong
	}
	return d
}

func lookup[T any](ctx context.Context, t *target, items []T, key func(T) quota.Key) ([]quota.Counter, error) {
	if err := t.pace(ctx, len(items)); err != nil || len(items) == 0 {
		return nil, err
	}
	keys := make([]quota.Key, len(items))
	for i, item := range items {
		keys[i] = key(item)
	}
	counters, err := t.store.Lookup(ctx, keys)
	if err != nil {
		return nil, fmt.Errorf("reading the store: %w", err)
	}
	return counters, nil
}

// note adds differences to the report and the plan.
func (t *target) note(found []Difference) error {
	for _, d := range found {
		if t.outcome.add(d); d.multiplies() {
			t.doubled[d.Day]++
		}
		if d.Kind != Damaged {
			t.lastDay = later(t.lastDay, d.Day)
		}
		if err := t.plan.Add(d); err != nil {
			return err
		}
	}
	return nil
}

// later takes the zero Day for none.
func later(a, b quota.Day) quota.Day {
	if a.IsZero() || !b.IsZero() && b.After(a) {
		return b
	}
	return a
}
