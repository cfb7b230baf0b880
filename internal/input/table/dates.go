package table

import (
	"errors"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
)

// midnights follows a day column that holds instants. Tools without a type for dates
// write 20 December as 2026-12-20T00:00:00Z, which in New York is still the 19th. So
// the instants are dates if all of them are midnight in UTC.
type midnights struct {
	hasTimes bool // some instant is no midnight
	redated  bool // a row has got another day than that of its instant
}

// formOfDay returns how to take what the day column has.
func (r *rowReader) formOfDay(written time.Time, form timeForm) (timeForm, error) {
	days := &r.opts.evidence.days
	isMidnight := written.Truncate(24 * time.Hour).Equal(written)
	switch {
	case form == wallClock && isMidnight:
		return dateOnly, nil
	case form != instant, days.hasTimes:
		return form, nil
	case !isMidnight:
		days.hasTimes = true
		if days.redated {
			return form, contradictionf("has a time of day, but the days before it are midnight in UTC, and were read as dates: give --columns %s",
				r.argument("time=", r.position[Day], ""))
		}
		return form, nil
	case quota.DayOf(written.UTC()) == quota.DayOf(written.In(r.opts.Location)):
		return form, nil
	case days.redated:
		return dateOnly, nil
	case hasTimesAhead(r.opts):
		days.hasTimes = true
		return form, nil
	}
	days.redated = true
	r.opts.Notes.Assume(notes.Times, "days that are all midnight in UTC are dates")
	return dateOnly, nil
}

// hasTimesAhead reads the input a second time, if it can be, as far as its first day
// that is no midnight. A busy log may well start with a row at 00:00:00.
func hasTimesAhead(opts Options) bool {
	if opts.Reread == nil {
		return false
	}
	input := opts.Reread()
	opts.Reread, opts.Notes, opts.evidence = nil, nil, &evidence{}
	r, err := NewReader("", input, opts)
	for goOn := err == nil; goOn && !opts.evidence.days.hasTimes; {
		_, err := r.Next()
		goOn = err == nil || errors.As(err, new(*RowError))
	}
	return opts.evidence.days.hasTimes
}

// epochDate reads a typed number of days from 1970, as ClickHouse and Avro store a date.
// It takes only the years 2000 to 2069. A spreadsheet's count for 2000 starts above those.
func epochDate(c Cell) (time.Time, bool) {
	const first, end = 10957, 36525
	days, ok := shortNumber(c.Text)
	if c.Kind != Number || !ok || days < first || days >= end {
		return time.Time{}, false
	}
	return time.Unix(0, 0).UTC().AddDate(0, 0, int(days)), true
}
