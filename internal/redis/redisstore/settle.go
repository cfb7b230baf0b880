package redisstore

import (
	"context"
	"errors"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
)

var (
	// errNotBegun is the result of a write until it has another. No caller sees it.
	errNotBegun = errors.New("the write has not begun")
	// errChanged is for a script that found the ids other than they were read.
	errChanged = errors.New("other writers keep changing the user's event ids")
	errNoTotal = redispipe.Unavailable(errors.New("the counter could not be read"))
)

// begin lets a caller who leaves take the writes of a page back.
func (c *call) begin(page []*change) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ch := range page {
		for _, i := range ch.writes {
			c.sending[i] = &ch.state
		}
	}
}

// abandon returns what is known when ctx has ended. A write that has not been sent by
// then never is: one in a page is taken back, and no later page starts a try.
func (c *call) abandon(ctx context.Context) []driver.Result {
	c.mu.Lock()
	defer c.mu.Unlock()
	results := slices.Clone(c.results)
	notSent := redispipe.Unavailable(ctx.Err())
	for i, state := range c.sending {
		switch {
		case state != nil:
			fail(&results[i], state.Interrupt(ctx))
		case errors.Is(results[i].Err, errNotBegun):
			fail(&results[i], notSent)
		}
	}
	return results
}

// fail keeps a result that is unknown, since a later failure says nothing about the
// earlier try.
func fail(result *driver.Result, err error) {
	if !errors.Is(result.Err, driver.ErrOutcomeUnknown) {
		*result = driver.Result{Err: err}
	}
}

func (c *call) failPending(queues []*queue, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, q := range queues {
		for _, i := range q.pending {
			fail(&c.results[i], err)
		}
	}
}

// settle gives the writes of a page their results, or another turn. It returns an
// error if the server was unavailable for all of them.
func (c *call) settle(page []*change) (outage error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	outage = page[0].err
	for _, ch := range page {
		for _, i := range ch.writes {
			c.sending[i] = nil
		}
		c.settleChange(ch)
		if !errors.Is(ch.err, driver.ErrUnavailable) || errors.Is(ch.err, errChanged) {
			outage = nil
		}
	}
	return outage
}

func (c *call) settleChange(ch *change) {
	q := ch.queue
	if len(ch.writes) > 1 && errors.Is(ch.err, driver.ErrOverflow) && !errors.Is(ch.err, driver.ErrOutcomeUnknown) {
		q.most = len(ch.writes) / 2 // Some of them may still fit.
		return
	}
	q.pending = q.pending[len(ch.writes):]
	total, running := ch.result.Total.Minus(ch.delta), ch.result.Running.Minus(ch.running) // before the change
	for n, i := range ch.writes {
		state, result := ch.states[n], &c.results[i]
		if state == claimed && ch.err == nil || errors.Is(ch.err, errChanged) {
			q.deferred = append(q.deferred, i)
		}
		switch {
		case state == claimed, state == unknown:
			*result = driver.Result{Err: earlierTryUnknown(c.writes[i].ID)}
		case state == counted && ch.incremented && errors.Is(ch.err, driver.ErrOutcomeUnknown):
			fail(result, errNoTotal) // It had no part in the increment.
		case ch.err != nil:
			fail(result, ch.err)
		case state == counted:
			// After a try that got no answer, it is that try which has counted.
			*result = driver.Result{Total: total, Running: running, Duplicate: !redispipe.IsUnknownForNow(result.Err)}
		default:
			total = total.Plus(ch.deltas[n])
			running = running.Plus(c.writes[i].Running)
			*result = driver.Result{Total: total, Running: running}
		}
		if w := &c.writes[i]; w.HoldID != "" && ch.holdID == "" {
			c.endHold(ch, w, result.Err)
		}
	}
}
