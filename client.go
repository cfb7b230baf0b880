package quota

import (
	"cmp"
	"context"
	"log/slog"
	"time"
	"unicode/utf8"
)

const (
	maxUserBytes = 256
	maxIDBytes   = 256
	maxRangeDays = 3660

	defaultIDWindow = 24 * time.Hour
	defaultLease    = 5 * time.Minute
)

// Options configure a [Client]. The zero value works.
type Options struct {
	// Location is the zone whose calendar days are counted. Default UTC.
	Location *time.Location
	// Now is the clock for days and leases. Default [time.Now].
	Now func() time.Time
	// IDWindow is how long an event id is remembered. Default 24 hours.
	IDWindow time.Duration

	// KeepTotals makes each write also move the user's running total, which outlives the
	// days. It is what [Limit.InTotal] limits. The store must be a [TotalStore].
	KeepTotals bool
	// UploadsOnly makes a delete or a shrink leave the day's counter alone, so that it
	// brings no more uploads for the day. It still lowers the running total.
	//
	// All processes of a store must agree on these two, which [Client.Check] sees to.
	UploadsOnly bool

	// Limits returns a user's limits each time that they are needed. Default
	// none.
	Limits func(ctx context.Context, user string) ([]Limit, error)
	// Lease is how long a reservation lasts unless it is extended. Default 5
	// minutes. The clocks of all processes must agree to well within it.
	Lease time.Duration
	// CachePastDays is how stale the days before today may be in a limit on a
	// [RedisStore]. A change by this process is seen at once, and one by another up
	// to this much later. A day on which a reservation can be open is always read.
	// The cache takes about 64 MiB at most. Default none.
	CachePastDays time.Duration
	// Shadow grants every reservation, and only reports those that do not fit,
	// to Logger and Observer.
	Shadow bool
	// WarnAt lists percentages, such as 80 and 100. A commit that takes a user
	// to or past that share of a limit calls OnWarning before it returns, at no
	// cost in round trips. Without OnWarning it tells Logger.
	WarnAt    []int
	OnWarning func(ctx context.Context, w Warning)

	// Logger defaults to [slog.Default].
	Logger   *slog.Logger
	Observer Observer
}

// A Client counts and limits uploads in a [Store]. It is safe for concurrent
// use.
type Client struct {
	store  Store
	holds  HoldStore  // the store again
	totals TotalStore // likewise, and nil unless totals are kept
	opts   Options
}

// New returns a Client that owns store. opts may be nil.
func New(store Store, opts *Options) (*Client, error) {
	o := orZero(opts)
	switch {
	case store == nil:
		return nil, invalidf("the store is nil")
	case o.IDWindow < 0 || o.Lease < 0 || o.CachePastDays < 0:
		return nil, invalidf("IDWindow, Lease and CachePastDays cannot be negative")
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	o.Location = cmp.Or(o.Location, time.UTC)
	o.IDWindow = cmp.Or(o.IDWindow, defaultIDWindow)
	o.Lease = cmp.Or(o.Lease, defaultLease)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	c := &Client{store: store, holds: withHolds(store, o.Logger), opts: o}
	if err := c.findTotals(); err != nil {
		return nil, err
	}
	return c, nil
}

func orZero[T any](p *T) (v T) {
	if p != nil {
		v = *p
	}
	return v
}

// Now returns the time on the client's clock, in its zone.
func (c *Client) Now() time.Time { return c.opts.Now().In(c.opts.Location) }

// Today returns the current day in the client's zone.
func (c *Client) Today() Day {
	if c.opts.Location == time.UTC {
		return dayOfUnix(c.opts.Now().Unix()) // spares the hot path a look at the zone
	}
	return DayOf(c.Now())
}

// Complete reports whether day is recent enough that none of its counters can
// have expired. The value of an older day may lack some or all of its events.
func (c *Client) Complete(day Day) bool {
	return day == TotalDay() || c.Now().Sub(day.Start(c.opts.Location)) < c.store.TTL()
}

// Add counts delta for user today, whatever the limits, and returns today's
// new total. If ctx ends after the write was sent, the error is
// [ErrOutcomeUnknown].
func (c *Client) Add(ctx context.Context, user string, delta Usage) (total Usage, err error) {
	if c.opts.Observer.Call != nil {
		defer c.opts.Observer.end("add", time.Now(), &err)
	}
	key := Key{user, c.Today()}
	if err := key.Validate(); err != nil {
		return Usage{}, err
	}
	if err := ctx.Err(); err != nil {
		return Usage{}, err
	}
	if c.opts.KeepTotals || c.opts.UploadsOnly {
		result := c.write(ctx, Write{Key: key, Delta: delta})
		return result.Total, result.Err
	}
	result := c.store.Add(ctx, Write{Key: key, Delta: delta})
	return result.Total, result.Err
}

// Get returns user's value for a day, which is zero if nothing was counted.
func (c *Client) Get(ctx context.Context, user string, day Day) (usage Usage, err error) {
	defer c.opts.Observer.end("get", c.opts.Observer.begin(), &err)
	values, err := c.read(ctx, user, day, day)
	if err != nil {
		return Usage{}, err
	}
	return values[0], nil
}

// Range returns user's value for every day from one to another, both included,
// up to 3,660 days.
func (c *Client) Range(ctx context.Context, user string, from, to Day) (days []DayUsage, err error) {
	defer c.opts.Observer.end("range", c.opts.Observer.begin(), &err)
	values, err := c.read(ctx, user, from, to)
	if err != nil {
		return nil, err
	}
	days = make([]DayUsage, len(values))
	for i, usage := range values {
		days[i] = DayUsage{from.AddDays(i), usage}
	}
	return days, nil
}

func (c *Client) read(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	if err := cmp.Or(Key{user, from}.Validate(), Key{user, to}.Validate(), ctx.Err()); err != nil {
		return nil, err
	}
	switch days := to.Sub(from) + 1; {
	case from == TotalDay() || to == TotalDay():
		return nil, invalidf("the running total is no day")
	case days < 1:
		return nil, invalidf("the range starts on %s, after its end on %s", from, to)
	case days > maxRangeDays:
		return nil, invalidf("the range has %d days, and the most is %d", days, maxRangeDays)
	}
	return c.store.Range(ctx, user, from, to)
}

// Close waits for the calls under way and closes the store. It leaves open the
// Redis client that a [RedisStore] was given.
func (c *Client) Close() error { return c.store.Close() }

// Validate returns [ErrInvalid] unless k has a day, and a user of 1 to 256
// bytes of UTF-8.
func (k Key) Validate() error {
	switch {
	case k.User == "":
		return invalidf("the user is empty")
	case len(k.User) > maxUserBytes:
		return invalidf("the user has %d bytes, and the most is %d", len(k.User), maxUserBytes)
	case !utf8.ValidString(k.User):
		return invalidf("the user %q is not UTF-8", k.User)
	case k.Day.IsZero():
		return invalidf("the day is missing, or outside the years 1 to 9999")
	}
	return nil
}

func validateID(id string) error {
	if len(id) > maxIDBytes {
		return invalidf("the event id has %d bytes, and the most is %d", len(id), maxIDBytes)
	}
	return nil
}
