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

// A Limit caps a user's net uploads over a run of days that ends today, or all that the
// user stores.
type Limit struct {
	Unit Unit  `json:"unit"`
	Max  int64 `json:"max"`
	Days int   `json:"days"` // a number of days, or a period that a method has set
}

// The values of [Limit.Days] that are no number of days.
const (
	CalendarMonth = -1 // set by [Limit.PerMonth]
	AllDays       = -2 // set by [Limit.Stored]
	RunningTotal  = -3 // set by [Limit.InTotal]

	// monthFrom less a day of the month is set by [Limit.PerMonthFrom].
	monthFrom = -100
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

// PerMonthFrom is PerMonth for a billing month that starts on a day from 1 to 31. In a
// month that is too short for that, it starts on the last day.
func (l Limit) PerMonthFrom(day int) Limit {
	switch {
	case day == 1:
		return l.PerMonth()
	case day < 1 || day > 31:
		return Limit{l.unit(), l.Max, monthFrom} // refused when it is used
	}
	return Limit{l.unit(), l.Max, monthFrom - day}
}

// InTotal makes l a limit on all that a user stores. It needs [Options.KeepTotals].
func (l Limit) InTotal() Limit { return Limit{l.unit(), l.Max, RunningTotal} }

// Stored is InTotal for a store without running totals, and takes more work. It limits
// base, which is your own total at the end of the day through, plus the changes counted
// since. That day must be over. It cannot be used with [Options.UploadsOnly].
//
// The counters of the days after through must not have expired. Once base is older than
// the store's TTL, each of the user's reservations fails with [ErrInvalid], so a job must
// renew it for every user, also for those who upload nothing.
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

// MonthStart returns the day of the month on which a limit per month starts. It is zero for
// any other limit.
func (l Limit) MonthStart() int {
	switch day := monthFrom - l.Days; {
	case l.Days == CalendarMonth:
		return 1
	case day >= 1 && day <= 31:
		return day
	}
	return 0
}

// IsStored reports whether l limits what a user stores, so that only a delete makes room.
func (l Limit) IsStored() bool { return l.Days == AllDays || l.Days == RunningTotal }

// Period returns l's period in words: "day", "7 days", "month", "month from 15" or "stored".
func (l Limit) Period() string {
	switch {
	case l.Days == 1:
		return "day"
	case l.IsStored():
		return "stored"
	case l.MonthStart() == 1:
		return "month"
	case l.MonthStart() > 1:
		return fmt.Sprintf("month from %d", l.MonthStart())
	}
	return fmt.Sprintf("%d days", l.Days)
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
	switch {
	case l.Days == 1, l.MonthStart() > 0:
		return fmt.Sprintf("%d %s a %s", l.Max, l.Unit, l.Period())
	case l.IsStored():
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

// check refuses a limit that counters with this TTL and these options cannot enforce now.
func (l Limit) check(now time.Time, ttl time.Duration, opts *Options) (r rule, err error) {
	r.Limit = l
	var reach time.Duration
	switch {
	case l.Days == RunningTotal:
		if !opts.KeepTotals {
			return r, invalidf("the limit %q needs running totals: set Options.KeepTotals, or run quota settings --set --totals", l)
		}
	case l.Days == AllDays && opts.UploadsOnly:
		return r, invalidf("the limit %q adds up days, which lack the deletes with UploadsOnly: use InTotal", l)
	case l.Days == monthFrom:
		return r, invalidf("a limit per month must start on a day from 1 to 31")
	case l.Days == AllDays:
		if r, err = l.unpack(now); err != nil {
			return r, err
		}
		if now.Sub(r.through.AddDays(1).Start(now.Location())) >= ttl {
			return r, invalidf("the base of the limit %q is from %s, older than the counters, which live %s", l, r.through, ttl)
		}
	case l.MonthStart() > 0:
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
	switch {
	case r.Days == RunningTotal:
		return day, Day{} // The total has the earlier days.
	case r.Days == AllDays:
		return r.through.AddDays(1), Day{}
	case r.MonthStart() == 0:
		return day.AddDays(1 - r.Days), day
	}
	year, month, _ := day.Start(time.UTC).Date()
	start := func(month time.Month) Day {
		length := time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day()
		return DayOf(time.Date(year, month, min(r.MonthStart(), length), 0, 0, 0, 0, time.UTC))
	}
	if day.Before(start(month)) {
		month--
	}
	return start(month), start(month + 1).AddDays(-1)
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
	case e.Limit.IsStored() && e.Want <= e.Limit.Max:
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
