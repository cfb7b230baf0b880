package reconcile

import (
	"cmp"
	"context"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile/internal/rows"
)

const rowsPerCheck = 1 << 13 // between looks at the context

// byUserAndID puts the repeats of a record side by side, the first one first.
var byUserAndID = extsort.Codec[Record]{
	Encode: func(e *extsort.Encoder, r Record) quota.Key {
		e.Int(int64(len(r.User)))
		e.Day(r.Day)
		e.Usage(r.Usage)
		return quota.Key{User: r.User + "\xff" + r.ID} // No user has that byte.
	},
	Decode: func(d *extsort.Decoder, key quota.Key) Record {
		end := d.Int()
		return Record{Key: quota.Key{User: key.User[:end], Day: d.Day()}, Usage: d.Usage(), ID: key.User[end+1:]}
	},
}

// truth is what the sources say.
type truth struct {
	*job
	run        rows.Run
	identified *extsort.Sorter[Record]
	amounts    *extsort.Sorter[quota.Counter] // those of the period and the shard

	// These take in every shard, so that an empty one is no empty source.
	days        map[quota.Day]bool // of the period, that have a row
	first, last quota.Day          // of all rows
}

func newTruth(j *job) *truth {
	return &truth{
		job: j, run: rows.Run{Totals: j.opts.Totals}, days: map[quota.Day]bool{},
		identified: newSorter(j, byUserAndID), amounts: newSorter(j, extsort.Counters),
	}
}

func (t *truth) close() { _, _ = t.identified.Close(), t.amounts.Close() }

func (t *truth) read(ctx context.Context, sources []Source) error {
	period := Period{t.report.From, t.report.To, t.opts.Location}
	for _, source := range sources {
		var failed error // kept here too, in case the source drops it
		err := source.Read(rows.WithRun(ctx, &t.run), period, func(r Record) error {
			if failed == nil {
				failed = t.take(ctx, r)
			}
			return failed
		})
		if err := cmp.Or(err, failed, ctx.Err(), t.dateSource(source, t.run.TakeWritten())); err != nil {
			return err
		}
	}
	t.advance(&t.progress.Rows, int(t.report.Rows%rowsPerCheck))
	t.report.Skipped, t.report.Assumptions, t.report.Warnings = t.run.Skipped(), t.run.Notes.Assumptions(), t.run.Notes.Warnings()
	if len(t.days) == 0 && !t.opts.Force {
		return t.refuseEmpty()
	}
	return t.dropRepeats(ctx)
}

func (t *truth) refuseEmpty() error {
	if t.report.Rows == 0 && t.report.Skipped > 0 {
		return fmt.Errorf("%w: the source is empty, since --where or --uploads-only left out its %s", ErrRefused, text.Plural(t.report.Skipped, "row"))
	} else if t.report.Rows == 0 {
		return fmt.Errorf("%w: the source is empty", ErrRefused)
	}
	return fmt.Errorf("%w: the source is empty for %s; its rows are for %s",
		ErrRefused, span(t.report.From, t.report.To), span(t.first, t.last))
}

func span(from, to quota.Day) string {
	if from == to {
		return from.String()
	}
	return fmt.Sprintf("%s to %s", from, to)
}

func (t *truth) take(ctx context.Context, r Record) error {
	if t.opts.Totals {
		r.Day = quota.TotalDay()
	}
	if err := r.Validate(); err != nil {
		return fmt.Errorf("record %d of the source: %w", t.report.Rows+1, err)
	}
	if t.report.Rows++; t.report.Rows%rowsPerCheck == 0 {
		t.advance(&t.progress.Rows, rowsPerCheck)
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if t.first.IsZero() || r.Day.Before(t.first) {
		t.first = r.Day
	}
	if r.Day.After(t.last) {
		t.last = r.Day
	}
	if t.inPeriod(r.Day) {
		t.days[r.Day] = true
	} else {
		t.report.OtherDays++
	}
	switch {
	case !t.owns(r.User):
		return nil
	case r.ID != "": // Even on another day, it makes a later one a repeat.
		return t.identified.Add(r)
	}
	return t.count(r)
}

func (t *truth) inPeriod(day quota.Day) bool { return day.Within(t.report.From, t.report.To) }

func (t *truth) count(r Record) error {
	if !t.inPeriod(r.Day) {
		return nil
	}
	return t.amounts.Add(quota.Counter{Key: r.Key, Usage: r.Usage})
}

func (t *truth) dropRepeats(ctx context.Context) error {
	var first Record // with the current id
	records := t.identified.Sorted()
	for r, ok := records.Next(); ok; r, ok = records.Next() {
		switch {
		case r.ID != first.ID || r.User != first.User:
			first = r
			if err := cmp.Or(ctx.Err(), t.count(r)); err != nil {
				return err
			}
		case r.Usage != first.Usage && t.run.HasTables() && (t.inPeriod(first.Day) || t.inPeriod(r.Day)):
			return errTwoValues(first, r)
		default:
			t.report.Repeats++
		}
	}
	return cmp.Or(records.Err(), t.identified.Close())
}

func errTwoValues(a, b Record) error {
	value := func(r Record) string { return text.Plural(r.Files, "file") + " of " + text.Plural(r.Bytes, "byte") }
	return fmt.Errorf("the id %q of user %q has two values, %s and %s: keep only the latest version of each row, "+
		"or if each row is an event, give --columns id=", a.ID, a.User, value(a), value(b))
}

// totals returns the sum for each key, in order.
func (t *truth) totals() *cursor {
	return newCursor(t.amounts, func(sum, next quota.Counter) (_ quota.Counter, err error) {
		if sum.Usage, err = sum.Add(next.Usage); err != nil {
			err = fmt.Errorf("summing the source for user %s on %s: %w", text.Safe(sum.User), sum.Day, err)
		}
		return sum, err
	})
}

// A cursor steps through sorted counters, and folds those with one key into one.
type cursor struct {
	quota.Counter
	valid bool // false at the end and after an error
	err   error

	sorted *extsort.Iterator[quota.Counter]
	fold   func(earlier, later quota.Counter) (quota.Counter, error)
	ahead  quota.Counter
	more   bool
}

func newCursor(s *extsort.Sorter[quota.Counter], fold func(earlier, later quota.Counter) (quota.Counter, error)) *cursor {
	c := &cursor{sorted: s.Sorted(), fold: fold}
	c.ahead, c.more = c.sorted.Next()
	c.pop()
	return c
}

// pop returns the current counter, and moves to the next.
func (c *cursor) pop() quota.Counter {
	current := c.Counter
	c.Counter, c.valid = c.ahead, c.more
	for c.more && c.err == nil {
		if c.ahead, c.more = c.sorted.Next(); !c.more || c.ahead.Key != c.Key {
			break
		}
		c.Counter, c.err = c.fold(c.Counter, c.ahead)
	}
	if c.err == nil {
		c.err = c.sorted.Err()
	}
	c.valid = c.valid && c.err == nil
	return current
}
