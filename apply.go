package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// An Event is a change to a user's files: an upload, or with a negative Delta
// a delete.
type Event struct {
	User  string
	At    time.Time // picks the day; zero is now
	Delta Usage
	ID    string // optional, up to 256 bytes; counts once for User
}

// A Result is what became of an [Event].
type Result struct {
	Total     Usage // the value of the event's day after it
	Duplicate bool  // its id had counted already, so nothing changed
	Err       error
}

// Apply counts events, whatever the limits, and returns a result for each. One
// that fails does not fail the others. The error is that of the first failed
// event, or of the first whose outcome is unknown if there is one.
func (c *Client) Apply(ctx context.Context, events []Event) ([]Result, error) {
	return c.apply(ctx, len(events), c.splitEach(events), c.opts.IDWindow)
}

// Import is Apply for events that may come again after a long time, like the
// rows of a file. Their ids are remembered as long as their counters live.
func (c *Client) Import(ctx context.Context, events []Event) ([]Result, error) {
	return c.apply(ctx, len(events), c.splitEach(events), 0)
}

// A SplitEvent adds its Delta to its day, and Running to the user's running total. It is
// for a caller who knows more than [Options.UploadsOnly] can tell from the sign: that a file
// was restored and not uploaded, or which part of a sum was deletes.
type SplitEvent struct {
	Event
	Running Usage // ignored without [Options.KeepTotals]
}

// ApplySplit is Apply for events that say what goes to the day, and what to the total.
func (c *Client) ApplySplit(ctx context.Context, events []SplitEvent) ([]Result, error) {
	return c.apply(ctx, len(events), func(i int) SplitEvent { return events[i] }, c.opts.IDWindow)
}

// ImportSplit is the same for Import.
func (c *Client) ImportSplit(ctx context.Context, events []SplitEvent) ([]Result, error) {
	return c.apply(ctx, len(events), func(i int) SplitEvent { return events[i] }, 0)
}

func (c *Client) splitEach(events []Event) func(i int) SplitEvent {
	return func(i int) SplitEvent { return SplitEvent{events[i], events[i].Delta} }
}

// Store returns the store that the client was made with.
func (c *Client) Store() Store { return c.store }

func (c *Client) apply(ctx context.Context, n int, event func(i int) SplitEvent, idWindow time.Duration) (results []Result, err error) {
	defer c.opts.Observer.end("apply", c.opts.Observer.begin(), &err)
	results = make([]Result, n)
	writes := make([]TotalWrite, n)
	pending := make([]int, 0, n)
	today, ended := c.Today(), ctx.Err()
	for i := range n {
		e := event(i)
		w := TotalWrite{Write{Key: Key{e.User, today}, Delta: c.dayPart(e.Delta), ID: e.ID, IDWindow: idWindow}, e.Running}
		if !e.At.IsZero() {
			w.Day = DayOf(e.At.In(c.opts.Location))
		}
		if results[i].Err = cmp.Or(w.Validate(), validateID(w.ID), ended); results[i].Err == nil {
			writes[i] = w
			pending = append(pending, i)
		}
	}
	for len(pending) > 0 {
		pending = c.applyRound(ctx, writes, results, pending)
	}
	return results, firstFailure(results)
}

// applyRound sends the first pending write with each id. It returns the repeats
// that differ from that write in a way that its result does not answer.
func (c *Client) applyRound(ctx context.Context, writes []TotalWrite, results []Result, pending []int) (again []int) {
	var (
		batch    = make([]int, 0, len(pending)) // positions in writes
		position = make([]int, len(pending))
		firsts   map[UserID]int
	)
	for n, i := range pending {
		w := writes[i]
		if w.ID != "" && len(pending) > 1 {
			if at, repeat := firsts[UserID{w.User, w.ID}]; repeat {
				position[n] = at
				continue
			}
			if firsts == nil {
				firsts = make(map[UserID]int, len(pending))
			}
			firsts[UserID{w.User, w.ID}] = len(batch)
		}
		position[n] = len(batch)
		batch = append(batch, i)
	}

	outcome, next := c.writeAll(ctx, writes, batch), 0
	for n, i := range pending {
		result, first := outcome[position[n]], writes[batch[position[n]]]
		switch {
		case position[n] == next:
			next++
		case result.Err == nil && first.Day == writes[i].Day:
			result.Duplicate = true
		case result.Err == nil, first != writes[i] && !errors.Is(result.Err, ErrOutcomeUnknown):
			again = append(again, i)
		}
		results[i] = result
	}
	return again
}

func firstFailure(results []Result) error {
	failed, first := 0, -1
	for i, r := range results {
		if r.Err == nil {
			continue
		}
		failed++
		if first < 0 || errors.Is(r.Err, ErrOutcomeUnknown) && !errors.Is(results[first].Err, ErrOutcomeUnknown) {
			first = i
		}
	}
	if failed == 0 {
		return nil
	}
	return fmt.Errorf("%d of %d events failed: event %d: %w", failed, len(results), first, results[first].Err)
}
