package quota

import (
	"context"
	"fmt"
	"time"

	"github.com/quota/quota/internal/driver"
)

const (
	// DefaultTTL is how long a counter lives from its creation.
	DefaultTTL = 30 * 24 * time.Hour

	// NoExpiry is the [Counter.TTL] of a counter that would live for ever.
	NoExpiry time.Duration = -1

	// CorrectionMemory is how long a store remembers that it corrected a
	// counter, and so how old the read behind a [Correction] may be.
	CorrectionMemory = 24 * time.Hour
)

// A Store keeps counters, event ids and holds. Programs use it through a
// [Client], which validates every argument first. Package storetest checks an
// implementation.
//
// A Store is safe for concurrent use, and expires data by its own clock. A
// write that fails with any error but [ErrOutcomeUnknown] has changed nothing.
// Its errors wrap those of this package where one fits, or that of the context.
// Later releases add no method to it.
//
// # Wrappers
//
// A wrapper that embeds a Store hides what else that store can do. Give it a method
//
//	Unwrap() Store
//
// and [As] finds those abilities again. Callers then reach the inner store around
// the wrapper, so Unwrap is a promise that both hold the same data: the wrapper
// passes every user, day, id and amount on unchanged. Tracing, metrics and retries
// keep the promise. A wrapper that adds a tenant to user names does not, and must
// have no Unwrap. Package storetest checks this. A wrapper that keeps writes back
// must fail Lookup, and a [ShareStore.Shares] of its own, until it has passed them on.
//
// Without Unwrap, counts stay right. Some jobs are slower, and a few refuse a run
// that they could not count right.
type Store interface {
	// Add counts one write. If that creates the counter, it sets the expiry,
	// which later writes leave alone.
	Add(ctx context.Context, w Write) Result
	// Apply counts the writes, those of one user in order, and returns a result
	// for each. One that fails does not fail the others. No two of them have
	// the same user and id.
	Apply(ctx context.Context, writes []Write) []Result
	// Range returns a value for each day from one to another, both included.
	Range(ctx context.Context, user string, from, to Day) ([]Usage, error)

	// Standing returns what counts against a user's limits.
	Standing(ctx context.Context, w Window) (Standing, error)
	// Reserve places h for w.User if admit accepts the standing, which leaves h
	// out. Of two concurrent calls, at least one sees the other's hold or what
	// it was committed as. admit must not call the store, and may be called
	// more than once; its last answer holds. A nil admit places h, or renews
	// the hold with its id, without looking.
	Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error
	// Release removes a hold, if it is there.
	Release(ctx context.Context, user, holdID string) error

	// Scan passes visit the counters whose day is [Day.Within] from and to, a
	// page at a time and in no order. visit may call the store, and must not
	// keep the page. A counter can come twice, and one that is created or
	// moves between shards meanwhile can be missed.
	Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error
	// Lookup returns a Counter for each key, with a zero TTL if there is none.
	Lookup(ctx context.Context, keys []Key) ([]Counter, error)
	// Correct makes each correction as [Correction.Delta] decides, one at a time
	// for any counter, and returns an error or nil for each. A counter keeps
	// its expiry, or gets a full one if it has none.
	Correct(ctx context.Context, corrections []Correction) []error

	// Put overwrites counters with the given values and TTLs, a full TTL for
	// one that is not positive. It copies between stores, and loses a write
	// that it races with.
	Put(ctx context.Context, counters []Counter) error
	// ScanIDs passes visit the remembered event ids, as Scan does counters.
	ScanIDs(ctx context.Context, visit func([]SeenID) error) error
	// PutIDs remembers event ids without counting anything. A TTL that is not
	// positive is a counter's full TTL.
	PutIDs(ctx context.Context, ids []SeenID) error

	// TTL returns the least time that a new counter lives.
	TTL() time.Duration
	// Close waits for the calls under way and frees the store. It is safe to
	// repeat.
	Close() error
}

// An IDFinder is a [Store] that can look event ids up. Package ingest needs that
// to count at full speed. All stores of this module are one, and package storetest
// checks it. Ask for it with [As].
type IDFinder interface {
	Store

	// FindIDs returns the state of each id, and changes nothing. A store that turns
	// out to lack the ability returns [errors.ErrUnsupported].
	FindIDs(ctx context.Context, ids []UserID) ([]IDState, error)
}

// A UserID is an event id, with the user for whom it counts once.
type UserID struct{ User, ID string }

// An IDState is what a store knows of an event id.
type IDState uint8

// The states.
const (
	IDAbsent  = IDState(driver.IDAbsent)
	IDCounted = IDState(driver.IDCounted)
	IDUnsure  = IDState(driver.IDUnknown) // its write may have counted, or is under way
)

// A Key names a counter.
type Key struct {
	User string `json:"user"`
	Day  Day    `json:"day"`
}

// A Write is an [Event] as a Store receives it.
type Write struct {
	Key
	Delta Usage
	// ID, unless empty, makes the write count once for its user.
	ID string
	// IDWindow is how long ID is remembered. Zero is as long as a counter
	// created now can live.
	IDWindow time.Duration
	// HoldID, unless empty, names a hold to release once the write has counted
	// or proved a duplicate, and never before. See also [HoldStore].
	HoldID string
}

// A Counter is a stored value with its remaining life.
type Counter struct {
	Key
	Usage
	// TTL is zero if the counter does not exist, and can be [NoExpiry].
	TTL time.Duration
	// Err wraps [ErrCorrupt] if the key holds something that is no counter.
	Err error
}

// A SeenID is an event id that a store remembers.
type SeenID struct {
	User, ID string
	TTL      time.Duration
	// Unsure marks an id whose write is unknown: it may have counted. Sending it
	// again gives [ErrOutcomeUnknown].
	Unsure bool
}

// A Hold is the stored side of a [Reservation].
type Hold struct {
	ID     string // letters and digits
	Day    Day
	Amount Usage
	Until  time.Time // on the clock of [Window.Now]; kept to the millisecond
}

// A Window is the run of days that a user's limits look at.
type Window struct {
	User     string
	From, To Day
	Now      time.Time // holds that last until then, or less, have lapsed
}

// A Standing is what a user has used and reserved.
type Standing struct {
	Days  []Usage // one for each day of the Window
	Holds []Hold  // all that have not lapsed
}

// A Correction replaces a value that was read earlier. It is made as the
// difference of the two, so that a write that landed since is kept.
type Correction struct {
	Key
	Old, New Usage
}

// Delta returns what a store adds to make the correction, given the counter as
// it is now and whether it was corrected within [CorrectionMemory]. It returns
// [ErrConflict] when a change since the read may be more than plain writes.
func (c Correction) Delta(current Counter, corrected bool) (Usage, error) {
	switch {
	case current.Err != nil:
		return Usage{}, current.Err
	case current.Usage == c.Old:
	case current.TTL == 0:
		return Usage{}, fmt.Errorf("%w: it has expired", ErrConflict)
	case corrected:
		return Usage{}, fmt.Errorf("%w: another job may have corrected it", ErrConflict)
	}
	return c.New.Sub(c.Old)
}
