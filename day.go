package quota

import (
	"cmp"
	"time"

	"github.com/quota/quota/internal/driver"
)

// Day is a calendar date, with no zone. Days compare with ==. The zero Day is
// no date; the others run from 0001-01-01 to 9999-12-31.
type Day struct {
	ordinal driver.Day // 0001-01-01 is 1
}

const lastOrdinal = 3652059 // 9999-12-31

// ParseDay reads a date such as "2026-03-01".
func ParseDay(s string) (Day, error) {
	t, err := time.Parse(time.DateOnly, s)
	day := DayOf(t)
	if err != nil || day.IsZero() {
		return Day{}, invalidf("%q is not a date like 2026-03-01", s)
	}
	return day, nil
}

// DayOf returns the date of t in t's own location, or the zero Day if that is
// outside the years 1 to 9999.
func DayOf(t time.Time) Day {
	_, offset := t.Zone()
	return dayOfUnix(t.Unix() + int64(offset))
}

func dayOfUnix(seconds int64) Day {
	return dayAt((seconds + driver.Epoch*driver.SecondsPerDay) / driver.SecondsPerDay)
}

func dayAt(ordinal int64) Day {
	if ordinal < 1 || ordinal > lastOrdinal {
		return Day{}
	}
	return Day{driver.Day(ordinal)}
}

// IsZero reports whether d is no date.
func (d Day) IsZero() bool { return d.ordinal == 0 }

// AddDays returns the date n days after d, or the zero Day if there is none.
func (d Day) AddDays(n int) Day {
	if d.IsZero() || d == TotalDay() {
		return d
	}
	return dayAt(int64(d.ordinal) + int64(n))
}

// Sub returns the number of days from e to d.
func (d Day) Sub(e Day) int { return int(d.ordinal - e.ordinal) }

// Compare returns -1, 0 or +1 as d is before, equal to or after e.
func (d Day) Compare(e Day) int { return cmp.Compare(d.ordinal, e.ordinal) }

// Before reports whether d is earlier than e.
func (d Day) Before(e Day) bool { return d.ordinal < e.ordinal }

// After reports whether d is later than e.
func (d Day) After(e Day) bool { return d.ordinal > e.ordinal }

// Within reports whether d lies from one day to another, both included. A zero
// bound is open.
func (d Day) Within(from, to Day) bool {
	return !d.Before(from) && (to.IsZero() || !d.After(to))
}

// Start returns the first instant of d in loc. That is not midnight where the
// clocks skip it, and it is the earlier midnight where they repeat it.
func (d Day) Start(loc *time.Location) time.Time {
	year, month, day := d.ordinal.Time().Date()
	t := time.Date(year, month, day, 0, 0, 0, 0, loc)
	zoneStart, zoneEnd := t.ZoneBounds()
	if DayOf(t).Before(d) {
		return zoneEnd
	}
	if before := zoneStart.Add(-time.Second); !zoneStart.IsZero() && DayOf(before) == d {
		_, offset := before.Zone()
		return d.ordinal.Time().Add(-time.Duration(offset) * time.Second).In(loc)
	}
	return t
}

// String returns the date as "2026-03-01", and "" for the zero Day.
func (d Day) String() string {
	if d.IsZero() {
		return ""
	}
	return d.ordinal.String()
}

// MarshalText writes the date as String does.
func (d Day) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (d *Day) UnmarshalText(text []byte) error {
	for _, noDate := range []Day{{}, TotalDay()} {
		if string(text) == noDate.String() {
			*d = noDate
			return nil
		}
	}
	day, err := ParseDay(string(text))
	if err == nil {
		*d = day
	}
	return err
}
