package quota

import (
	"fmt"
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
	Days int   `json:"days"`
}

// MaxFiles allows n files a day.
func MaxFiles(n int64) Limit { return Limit{Files, n, 1} }

// MaxBytes allows n bytes a day.
func MaxBytes(n int64) Limit { return Limit{Bytes, n, 1} }

// Over makes l a limit on the sum of the last days, today included. They
// cannot outlast the store's TTL.
func (l Limit) Over(days int) Limit {
	l.Days = days
	return l
}

// String returns text such as "100 files a day".
func (l Limit) String() string {
	if l.Days == 1 {
		return fmt.Sprintf("%d %s a day", l.Max, l.Unit)
	}
	return fmt.Sprintf("%d %s in %d days", l.Max, l.Unit, l.Days)
}

func (l Limit) validate(ttl time.Duration) error {
	switch {
	case l.Unit != Files && l.Unit != Bytes, l.Max < 0, l.Days < 1, l.Days > maxRangeDays:
		return invalidf("the limit %q needs a unit, a maximum of 0 or more, and 1 to %d days", l, maxRangeDays)
	case l.Days > 1 && time.Duration(l.Days)*24*time.Hour > ttl:
		return invalidf("the limit %q looks back further than counters live (%s)", l, ttl)
	}
	return nil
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
	// and open reservations lapse. It is zero if the request can never fit.
	RetryAt time.Time
}

func (e *LimitError) Error() string {
	if e.RetryAt.IsZero() {
		return fmt.Sprintf("%v of %s: %d can never fit", ErrOverLimit, e.Limit, e.Want)
	}
	return fmt.Sprintf("%v of %s: %d used, %d reserved and %d wanted; there is room again at %s",
		ErrOverLimit, e.Limit, e.Used, e.Held, e.Want, e.RetryAt.Format(time.RFC3339))
}

// Unwrap returns [ErrOverLimit].
func (e *LimitError) Unwrap() error { return ErrOverLimit }
