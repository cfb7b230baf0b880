package quota

import (
	"cmp"
	"context"
	"fmt"

	"github.com/quota/quota/internal/driver"
)

// TotalTTL is how long a running total lives from its last write.
const TotalTTL = driver.TotalTTL

// TotalDay returns what stands for the day in the [Key] of a running total. It is no date.
// It lies within no range of days, and as text it is "total".
func TotalDay() Day { return Day{driver.TotalDay} }

// A TotalStore is a [Store] that can keep a running total for each user. All stores of
// this module are one, and package storetest checks it. Ask for it with [As].
//
// A total is a counter whose day is [TotalDay]. Range, Lookup, Correct, Put and the methods
// of a [ShareStore] take it like any other, and Scan passes the totals, and nothing else, if
// both of its days are that one. Each change makes a total last for [TotalTTL], unless it
// names a TTL of its own.
type TotalStore interface {
	Store

	// KeepsTotals is false of a store that depends on another, which cannot.
	KeepsTotals() bool
	// AddWithTotal is Add for a write to a day and to its user's total. Its id covers both,
	// and an error other than [ErrOutcomeUnknown] means that neither has changed.
	AddWithTotal(ctx context.Context, w TotalWrite) TotalResult
	// ApplyWithTotals is the same for Apply.
	ApplyWithTotals(ctx context.Context, writes []TotalWrite) []TotalResult
}

// A TotalWrite adds its Delta to a day, and Running to the user's running total. If Delta
// is zero, it only reads the day's counter, and creates none.
type TotalWrite struct {
	Write
	Running Usage
}

// A TotalResult is what became of a [TotalWrite]. Running is the running total after it.
type TotalResult struct {
	Result
	Running Usage
}

// totalsOf returns nil for a store that cannot keep totals.
func totalsOf(store Store) TotalStore {
	if totals, ok := As[TotalStore](store); ok && totals.KeepsTotals() {
		return totals
	}
	return nil
}

// Total returns all that user has stored, as far as it was counted with
// [Options.KeepTotals] or seeded by a reconciliation.
func (c *Client) Total(ctx context.Context, user string) (total Usage, err error) {
	defer c.opts.Observer.end("total", c.opts.Observer.begin(), &err)
	if err := cmp.Or(Key{user, TotalDay()}.Validate(), ctx.Err()); err != nil {
		return Usage{}, err
	}
	if c.totals == nil {
		return Usage{}, invalidf("the client keeps no totals; set Options.KeepTotals")
	}
	return readTotal(ctx, c.store, user)
}

func readTotal(ctx context.Context, store Store, user string) (Usage, error) {
	values, err := store.Range(ctx, user, TotalDay(), TotalDay())
	if err != nil {
		return Usage{}, err
	}
	return values[0], nil
}

// KeepsTotals reports whether the client has [Options.KeepTotals].
func (c *Client) KeepsTotals() bool { return c.opts.KeepTotals }

// UploadsOnly reports whether the client has [Options.UploadsOnly].
func (c *Client) UploadsOnly() bool { return c.opts.UploadsOnly }

func (c *Client) findTotals() error {
	if !c.opts.KeepTotals {
		return nil
	}
	if c.totals = totalsOf(c.holds); c.totals == nil {
		return fmt.Errorf("%w: KeepTotals needs a TotalStore, and %T is none. If it wraps another store, give it a method Unwrap", ErrInvalid, c.store)
	}
	return nil
}

// dayPart returns what a change adds to its day.
func (c *Client) dayPart(delta Usage) Usage {
	if c.opts.UploadsOnly {
		return Usage{max(delta.Files, 0), max(delta.Bytes, 0)}
	}
	return delta
}

func (c *Client) split(w Write) TotalWrite {
	running := w.Delta
	w.Delta = c.dayPart(running)
	return TotalWrite{w, running}
}

// write counts w, whose Delta is the whole change, as the options say.
func (c *Client) write(ctx context.Context, w Write) TotalResult {
	if c.totals == nil {
		return TotalResult{Result: c.holds.Add(ctx, c.split(w).Write)}
	}
	return c.totals.AddWithTotal(ctx, c.split(w))
}

// writeAll counts the writes at some positions. They have no holds.
func (c *Client) writeAll(ctx context.Context, writes []TotalWrite, positions []int) []Result {
	if c.totals == nil {
		return c.store.Apply(ctx, driver.Map(positions, func(i int) Write { return writes[i].Write }))
	}
	results := c.totals.ApplyWithTotals(ctx, driver.Map(positions, func(i int) TotalWrite { return writes[i] }))
	return driver.Map(results, func(r TotalResult) Result { return r.Result })
}

// plainTotals is plainHolds for a store that keeps totals.
type plainTotals struct {
	plainHolds
	totals TotalStore
}

func (plainTotals) KeepsTotals() bool { return true }

func (s plainTotals) AddWithTotal(ctx context.Context, w TotalWrite) TotalResult {
	result := s.totals.AddWithTotal(ctx, w)
	s.endName(ctx, w.Write, result.Result)
	return result
}

func (s plainTotals) ApplyWithTotals(ctx context.Context, writes []TotalWrite) []TotalResult {
	results := s.totals.ApplyWithTotals(ctx, writes)
	for i, w := range writes {
		s.endName(ctx, w.Write, results[i].Result)
	}
	return results
}

var _ TotalStore = (*RedisStore)(nil)

// KeepsTotals implements [TotalStore].
func (*RedisStore) KeepsTotals() bool { return true }

// AddWithTotal implements [TotalStore], in the round trips of Add.
func (s *RedisStore) AddWithTotal(ctx context.Context, w TotalWrite) TotalResult {
	return totalResultOf(s.store.Add(ctx, w.write()))
}

// ApplyWithTotals implements [TotalStore].
func (s *RedisStore) ApplyWithTotals(ctx context.Context, writes []TotalWrite) []TotalResult {
	return driver.Map(s.store.Apply(ctx, driver.Map(writes, TotalWrite.write)), totalResultOf)
}
