package reconcile

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
	"github.com/quota/quota/internal/text"
)

var entries = extsort.Codec[entry]{
	Encode: func(e *extsort.Encoder, v entry) quota.Key {
		e.Text(string(v.State))
		return differences.Encode(e, v.Difference)
	},
	Decode: func(d *extsort.Decoder, key quota.Key) entry {
		return entry{State: state(d.Text()), Difference: differences.Decode(d, key)}
	},
}

// Undo puts back the values that were replaced by the runs recorded in journal,
// a file that was their [Options.Journal]. Like [Run], it only reports unless
// [Options.Apply] is set. The period is the journal's. opts may be nil.
//
// Uploads that came between two of the runs are kept.
//
// A counter that no longer has the value that a run gave it is left as [Busy],
// which makes Undo safe to repeat. [Options.Force] takes the correction off such
// a counter all the same, and keeps the writes since; do that only once.
//
// A counter that a run created becomes zero, and an expiry that it gave stays.
func Undo(ctx context.Context, store quota.Store, opts *Options, journal string) (*Report, error) {
	j, err := newJob(store, opts)
	if err != nil {
		return nil, err
	}
	defer j.close()
	if !j.opts.From.IsZero() || !j.opts.To.IsZero() {
		return nil, fmt.Errorf("%w: an undo takes its period from the report", quota.ErrInvalid)
	}
	if sameFile(journal, j.opts.Journal) {
		return nil, fmt.Errorf("%w: an undo cannot be recorded in the report that it undoes", quota.ErrInvalid)
	}
	recorded := make([]*extsort.Sorter[entry], len(j.targets))
	for i := range recorded {
		recorded[i] = newSorter(j, entries)
		defer recorded[i].Close()
	}
	if err := j.load(ctx, journal, recorded); err != nil {
		return nil, err
	}
	if j.journal, err = openJournal(j.opts.Journal, j.header()); err != nil {
		return nil, err
	}
	if err := j.flush(ctx); err != nil {
		return nil, err
	}
	for i, t := range j.targets {
		if err := t.planUndo(ctx, recorded[i].Sorted()); err != nil {
			return nil, err
		}
	}
	return j.report, j.finish(ctx)
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

// load sorts the changes in a journal by store and key.
func (j *job) load(ctx context.Context, path string, recorded []*extsort.Sorter[entry]) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	h, err := readHeader(lines)
	if err == nil && h.Stores != len(recorded) {
		err = fmt.Errorf("it is the report of %s, and the undo has %d", text.Plural(h.Stores, "store"), len(recorded))
	}
	if err == nil {
		j.report.From, j.report.To = h.From, h.To
		err = readEntries(lines, h, func(e entry) error {
			if e.State == found || !j.owns(e.User) {
				return nil
			}
			return cmp.Or(ctx.Err(), recorded[e.Store].Add(e))
		})
	}
	if err != nil {
		return fmt.Errorf("%s: %w", text.Safe(path), err)
	}
	return nil
}

// A history is the changes to one counter that were made or may have been, in
// order.
type history []entry

func (h history) with(e entry) history {
	if e.State != planned {
		for i, earlier := range slices.Backward(h) {
			if earlier.State == planned && earlier.Difference == e.Difference {
				h = slices.Delete(h, i, i+1)
				break
			}
		}
	}
	if e.State == left {
		return h
	}
	return append(h, e)
}

func (t *target) planUndo(ctx context.Context, recorded *extsort.Iterator[entry]) error {
	var batch []history
	for e, more := recorded.Next(); more; {
		var h history
		for key := e.Key; more && e.Key == key; e, more = recorded.Next() {
			h = h.with(e)
		}
		if len(h) > 0 {
			batch = append(batch, h)
		}
		if len(batch) == t.batch || !more {
			if err := t.reverse(ctx, batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	return recorded.Err()
}

func (t *target) reverse(ctx context.Context, batch []history) error {
	current, err := lookup(ctx, t, batch, func(h history) quota.Key { return h[0].Key })
	if err != nil {
		return err
	}
	var reversals []Difference
	for i, now := range current {
		if !exists(now) {
			continue
		}
		t.outcome.Counters++
		if d := batch[i].reversal(now, t.opts.Force); d.Old != d.New || d.Kind == Damaged {
			reversals = append(reversals, d)
		}
	}
	return t.note(reversals)
}

// reversal returns what takes the changes off a counter.
func (h history) reversal(now quota.Counter, force bool) Difference {
	last := h[len(h)-1]
	original, certain := h.original()
	d := Difference{Key: now.Key, Kind: Wrong, Old: now.Usage, New: original}
	switch {
	case now.Err != nil:
		d.Kind = Damaged
	case original == last.New:
		d.New = d.Old
	case now.Usage == last.New && (certain || force):
	case force && last.State == made && now.Usage != original:
		var ok bool
		if d.New, ok = withWrites(original, last.New, now.Usage); !ok {
			d.Kind = Busy
		}
	default:
		d.Kind = Busy
	}
	return d
}

// original returns the value from before the first change, plus the uploads that
// came between the changes. It is not certain after a change that may not have been
// made, or a fall that may have been an undo.
func (h history) original() (value quota.Usage, certain bool) {
	value, certain = h[0].Old, true
	for i, next := range h[1:] {
		previous := h[i]
		if next.Old == previous.New || next.Old == value || next.Old == previous.Old && previous.State == planned {
			continue
		}
		var ok bool
		value, ok = withWrites(value, previous.New, next.Old)
		certain = certain && ok && previous.State == made && excess(previous.New, next.Old) == quota.Usage{}
	}
	return value, certain
}

// withWrites adds to value what was written between two readings, unless it overflows.
func withWrites(value, earlier, later quota.Usage) (quota.Usage, bool) {
	written, err := later.Sub(earlier)
	if sum, overflow := value.Add(written); err == nil && overflow == nil {
		return sum, true
	}
	return value, false
}
