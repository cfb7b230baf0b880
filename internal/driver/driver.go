// Package driver has the values and errors of package quota in the form that
// the packages below it see, as they cannot import it. Each means what its
// namesake there does.
package driver

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"
)

// These are the very errors that package quota exports.
var (
	ErrInvalid        = errors.New("invalid argument")
	ErrOverflow       = errors.New("counter would overflow")
	ErrUnavailable    = errors.New("store unavailable")
	ErrOutcomeUnknown = errors.New("write may or may not have counted")
	ErrCorrupt        = errors.New("stored data is damaged")
	ErrConflict       = errors.New("counter changed since it was read")
	ErrIDUsed         = errors.New("upload id has been used")
	ErrClosed         = errors.New("store is closed")
)

// Usage is a number of files and their size.
type Usage struct{ Files, Bytes int64 }

// Plus wraps around, so that a sum of deltas is right in whatever order they come.
func (u Usage) Plus(v Usage) Usage { return Usage{u.Files + v.Files, u.Bytes + v.Bytes} }

// Minus undoes Plus.
func (u Usage) Minus(v Usage) Usage { return Usage{u.Files - v.Files, u.Bytes - v.Bytes} }

// A Key names a counter.
type Key struct {
	User string
	Day  Day
}

// A UserID is an event id, which means something only for its user.
type UserID struct{ User, ID string }

// A SeenID is an event id that a store remembers.
type SeenID struct {
	UserID
	TTL time.Duration
	// Unknown is set if its write may or may not have counted.
	Unknown bool
}

// A Write is a change to a counter.
type Write struct {
	Key
	Delta    Usage
	ID       string
	IDWindow time.Duration
	HoldID   string
	// WithTotal says that Running is added to the user's running total.
	WithTotal bool
	Running   Usage
}

// A Part is the change that a write makes to one counter.
type Part struct {
	Key
	Delta Usage
}

// Parts returns those of w. With a total, a day that does not change is not among them.
func (w *Write) Parts() []Part {
	day, total := Part{w.Key, w.Delta}, Part{Key{w.User, TotalDay}, w.Running}
	switch {
	case !w.WithTotal:
		return []Part{day}
	case w.Delta == Usage{}:
		return []Part{total}
	}
	return []Part{day, total}
}

// A Result is what became of a write.
type Result struct {
	Total     Usage
	Running   Usage // of a write with a total
	Duplicate bool
	Err       error
}

// A Value is a counter without its name. Its TTL is zero if it does not exist,
// and negative if it has no expiry.
type Value struct {
	Usage
	TTL time.Duration
	Err error
}

// A Counter is a value with its name.
type Counter struct {
	Key
	Value
}

// An IDState is what a store knows of an event id.
type IDState uint8

// The states.
const (
	IDAbsent IDState = iota
	IDCounted
	IDUnknown
)

// A Hold is reserved room.
type Hold struct {
	ID     string
	Day    Day
	Amount Usage
	Until  time.Time
}

// A Window is the days that a user's limits look at, and the time by which holds lapse.
type Window struct {
	User     string
	From, To Day
	Now      time.Time
}

// A Standing is a value for each day of a window, and the holds that have not lapsed.
type Standing struct {
	Days  []Usage
	Holds []Hold
}

// A Placement asks for room.
type Placement struct {
	Window
	Hold          Hold
	Name, EventID string
	Replaces      string
	WithTotal     bool
	Admit         func(Room) bool
}

// Own returns the name or the id that the reservation's holds are found by.
func (p *Placement) Own() string { return cmp.Or(p.Name, p.Replaces, p.Hold.ID) }

// Kept returns the hold to store for a placement that fits, given the one that it has.
func (p *Placement) Kept(own Hold) Hold {
	h := p.Hold
	if p.Name != "" && own.Until.After(p.Now) {
		h.ID = own.ID
		if own.Until.After(h.Until) {
			h.Until = own.Until
		}
	}
	return h
}

// Counts are the counters that a user's limits look at.
type Counts struct {
	Days    []Usage
	Running Usage
}

// A Room is a standing as one reservation sees it.
type Room struct {
	Standing
	Running Usage
	Summed  bool
	Own     Hold
	Alone   bool
}

// A Day counts from 1 for 0001-01-01. Zero is no day.
type Day int32

// A running total is the counter of TotalDay, which lies before all days.
const (
	TotalDay Day = -1
	TotalTTL     = 3653 * 24 * time.Hour
)

// Unix time starts on the Epoch, and its days are of one length.
const (
	Epoch         = 719163
	SecondsPerDay = 24 * 60 * 60
)

// Time returns the start of d in UTC.
func (d Day) Time() time.Time { return time.Unix(int64(d-Epoch)*SecondsPerDay, 0).UTC() }

func (d Day) String() string {
	if d == TotalDay {
		return "total"
	}
	return d.Time().Format(time.DateOnly)
}

// A RecordStore keeps texts about itself, as a quota.ShareStore does.
type RecordStore interface {
	Records(ctx context.Context) (map[string]string, error)
	PutRecord(ctx context.Context, name, value string, replace bool) error
}

// Map converts each item. It returns nil for none.
func Map[T, U any](items []T, convert func(T) U) []U {
	converted := slices.Grow([]U(nil), len(items))
	for _, item := range items {
		converted = append(converted, convert(item))
	}
	return converted
}
