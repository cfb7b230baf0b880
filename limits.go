package quota

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// A Unit is what a [Limit] measures.
type Unit string

// The units of a [Usage].
const (
	Files Unit = "files"
	Bytes Unit = "bytes"
)

func (u Unit) of(usage Usage) int64 {
	if u == Files {
		return usage.Files
	}
	return usage.Bytes
}

// A Limit caps a user's net uploads over a run of days that ends today.
type Limit struct {
	Unit Unit  `json:"unit"`
	Max  int64 `json:"max"`
	Days int   `json:"days"` // a number of days, [CalendarMonth] or [AllDays]
}

// The values of [Limit.Days] that are no number of days.
const (
	CalendarMonth = -1 // set by [Limit.PerMonth]
	AllDays       = -2 // set by [Limit.Stored]
)

// MaxFiles allows n files a day.
func MaxFiles(n int64) Limit { return Limit{Files, n, 1} }

// MaxBytes allows n bytes a day.
func MaxBytes(n int64) Limit { return Limit{Bytes, n, 1} }

// Over makes l a limit on the sum of the last days, today included. They
// cannot outlast the store's TTL.
func (l Limit) Over(days int) Limit { return Limit{l.unit(), l.Max, max(days, 0)} }

// PerMonth makes l a limit on the calendar month in the client's zone. The
// store's TTL must cover the longest month, which the default does not: 32 days
// do in every zone.
func (l Limit) PerMonth() Limit { return Limit{l.unit(), l.Max, CalendarMonth} }

// Stored makes l a limit on all that a user keeps: base, which is the total at
// the end of the day through, plus the changes counted since. That day must be
// over, and the counters of the days after it must not have expired.
//
// The result carries base and through in its Unit. An [Allowance] reports the
// limit with its plain unit, and base as a part of Used.
func (l Limit) Stored(base int64, through Day) Limit {
	// Limit cannot gain fields, since programs may write it without their names.
	return Limit{Unit(fmt.Sprintf("%s %d %s", l.unit(), base, through)), l.Max, AllDays}
}

func (l Limit) unit() Unit {
	unit, _, _ := strings.Cut(string(l.Unit), " ")
	return Unit(unit)
}

// ResetsAt returns when the period that has now ends, in now's zone. For a limit
// over several days that is the next midnight, when its oldest day drops out. It is
// zero for a limit on what is stored.
func (l Limit) ResetsAt(now time.Time) time.Time {
	_, last := rule{Limit: l}.period(DayOf(now))
	if last.IsZero() {
		return time.Time{}
	}
	return last.AddDays(1).Start(now.Location())
}

// String returns text such as "100 files a day".
func (l Limit) String() string {
	switch l.Days {
	case 1:
		return fmt.Sprintf("%d %s a day", l.Max, l.Unit)
	case CalendarMonth:
		return fmt.Sprintf("%d %s a month", l.Max, l.Unit)
	case AllDays:
		return fmt.Sprintf("%d %s stored", l.Max, l.unit())
	}
	return fmt.Sprintf("%d %s in %d days", l.Max, l.Unit, l.Days)
}

// A rule is a Limit that has been checked, with the base of a stored one
// unpacked.
type rule struct {
	Limit
	base    int64
	through Day
}

// check refuses a limit that counters with this TTL cannot enforce now.
func (l Limit) check(now time.Time, ttl time.Duration) (r rule, err error) {
	r.Limit = l
	var reach time.Duration
	switch {
	case l.Days == AllDays:
		if r, err = l.unpack(now); err != nil {
			return r, err
		}
		if now.Sub(r.through.AddDays(1).Start(now.Location())) >= ttl {
			return r, invalidf("the base of the limit %q is from %s, older than the counters, which live %s", l, r.through, ttl)
		}
	case l.Days == CalendarMonth:
		reach = 31 * 24 * time.Hour
		if _, clocksChange := now.ZoneBounds(); !clocksChange.IsZero() {
			reach += time.Hour
		}
	case l.Days < 1 || l.Days > maxRangeDays:
		return r, invalidf("the limit %q needs 1 to %d days", l, maxRangeDays)
	default:
		reach = time.Duration(l.Days) * 24 * time.Hour
	}
	switch {
	case r.Unit != Files && r.Unit != Bytes, r.Max < 0:
		return r, invalidf("the limit %q needs a unit, and a maximum of 0 or more", l)
	case reach > ttl:
		return r, invalidf("the limit %q looks back further than counters live: the store's TTL is %s, and must be %s or more", l, ttl, reach)
	}
	return r, nil
}

// unpack undoes Stored.
func (l Limit) unpack(now time.Time) (r rule, err error) {
	r.Limit = Limit{l.unit(), l.Max, l.Days}
	if parts := strings.Fields(string(l.Unit)); len(parts) == 3 {
		if r.base, err = strconv.ParseInt(parts[1], 10, 64); err == nil {
			r.through, err = ParseDay(parts[2])
		}
	}
	switch {
	case err != nil || r.base < 0 || r.through.IsZero():
		return r, invalidf("the limit %q needs a base of 0 or more, and its day", l)
	case !r.through.Before(DayOf(now)):
		return r, invalidf("the base of the limit %q is for the end of %s, which has not come", l, r.through)
	}
	return r, nil
}

// period returns the days that r adds up on day. A zero last is open.
func (r rule) period(day Day) (first, last Day) {
	switch r.Days {
	case CalendarMonth:
		first = day.AddDays(1 - day.Start(time.UTC).Day())
		return first, DayOf(first.Start(time.UTC).AddDate(0, 1, -1))
	case AllDays:
		return r.through.AddDays(1), Day{}
	}
	return day.AddDays(1 - r.Days), day
}

// An Allowance is how a user stands against one limit.
type Allowance struct {
	Limit Limit `json:"limit"`
	Used  int64 `json:"used"` // counted in the limit's days; zero if deletes outweigh uploads
	Held  int64 `json:"held"` // reserved, and not yet committed
	Left  int64 `json:"left"` // what a reservation can still take
}

// A LimitError is a refused reservation. It matches [ErrOverLimit].
type LimitError struct {
	Allowance
	// Want is what was asked for, in the limit's unit.
	Want int64
	// RetryAt is when the request fits every limit, if nothing more is counted
	// and open reservations lapse. It is zero if waiting cannot help.
	RetryAt time.Time
}

func (e *LimitError) Error() string {
	outlook := "there is room again at " + e.RetryAt.Format(time.RFC3339)
	switch {
	case !e.RetryAt.IsZero():
	case e.Limit.Days == AllDays && e.Want <= e.Limit.Max:
		outlook = "only deleting makes room"
	default:
		return fmt.Sprintf("%v of %s: %d can never fit", ErrOverLimit, e.Limit, e.Want)
	}
	return fmt.Sprintf("%v of %s: %d used, %d reserved and %d wanted; %s", ErrOverLimit, e.Limit, e.Used, e.Held, e.Want, outlook)
}

// Unwrap returns [ErrOverLimit].
func (e *LimitError) Unwrap() error { return ErrOverLimit }

// A Warning says that a commit took a user to or past one of the shares in
// [Options.WarnAt].
type Warning struct {
	User    string
	Limit   Limit
	Percent int
	Used    int64 // with the commit
}
