// Package rediscounter keeps counters and event ids in Redis, under the key
// names that it is given.
//
// A counter is a hash of two integers. With scripts, a write is one atomic call.
// Without, it is two increments and mostly no more: an expiry guard follows unless
// the counter was lately seen with an expiry. These hold:
//   - An increment that may have run is never sent again.
//   - If Redis refuses one increment, the other is undone.
//   - An event id is claimed before its write and marked after it, so a crash
//     can leave a write in doubt, and cannot double one.
package rediscounter

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// The fields of a counter's hash.
const (
	FilesField = "RealTimeFileNum"
	BytesField = "RealTimeFileQuota"
)

// pageSize is how many writes of one call go to a node at a time.
const pageSize = 256

// Counters reads and writes the counters behind one pipe.
type Counters struct {
	pipe    *redispipe.Pipe
	expiry  *redisexpiry.Keeper
	ttl     time.Duration
	scripts bool
	tokens  atomic.Int64 // tell our own claims and locks from anyone else's
}

// New returns Counters that live for ttl from their creation.
func New(expiry *redisexpiry.Keeper, ttl time.Duration, scripts bool) *Counters {
	c := &Counters{pipe: expiry.Pipe, expiry: expiry, ttl: ttl, scripts: scripts}
	c.tokens.Store(1<<60 + rand.Int64N(1<<62))
	return c
}

// A Write is a change to one counter. All of its keys share a slot.
type Write struct {
	Key   string
	Delta driver.Usage
	// ID, unless empty, is remembered under IDKey. Without an IDWindow, that is
	// as long as a counter can live.
	ID, IDKey string
	IDWindow  time.Duration
	// TouchKey, unless empty, is written for a duplicate, so that WAIT covers it.
	TouchKey string
	// HoldID, unless empty, is a field of HoldsKey to delete once it has counted.
	HoldID, HoldsKey string
}

// errOverloaded is made once, as it is needed most when time is shortest.
var errOverloaded = redispipe.Unavailable(redispipe.ErrOverloaded)

// Add counts one write.
func (c *Counters) Add(ctx context.Context, w Write) driver.Result {
	if !c.scripts && w.ID != "" {
		return c.Apply(ctx, []Write{w})[0]
	}
	if err := c.pipe.Enter(context.Background()); err != nil {
		return driver.Result{Err: err}
	}
	defer c.pipe.Leave()

	inc := increments.Get().(*increment)
	inc.own = call{Write: w}
	if c.load(inc, &inc.own); c.summable(inc) {
		inc.files.AllowSum(2)
	}
	switch completed := c.pipe.Try(ctx, &inc.request); {
	case !completed && ctx.Err() != nil && inc.state.Cancel():
		return driver.Result{Err: redispipe.Unavailable(ctx.Err())}
	case !completed:
	case inc.request.Shed():
		increments.Put(inc)
		return driver.Result{Err: errOverloaded}
	default:
		if result, ok := c.success(inc); ok {
			if w.HoldID == "" || c.scripts || c.deleteHold(ctx, inc) {
				increments.Put(inc)
			}
			return result
		}
	}
	c.pipe.Detach(ctx, func() {
		c.pipe.Finish(ctx, &inc.request)
		c.finish([]*increment{inc})
	})
	return inc.own.outcome(ctx)
}

// deleteHold reports whether it is done with inc. It cannot share the round trip
// of the increments, which Redis may refuse while it accepts a removal.
func (c *Counters) deleteHold(ctx context.Context, inc *increment) bool {
	key, id := inc.HoldsKey, inc.HoldID
	inc.release.Load(redispipe.Repeatable, nil, key, append(inc.args[:0], "hdel", &inc.HoldsKey, &inc.HoldID))
	return c.pipe.Do(ctx, append(inc.cmds[:0], &inc.release), func() {
		c.pipe.RunEventually(redispipe.NewCommand(redispipe.Repeatable, "hdel", key, id))
	}) == nil
}

// Apply counts writes, those of one slot in order.
func (c *Counters) Apply(ctx context.Context, writes []Write) []driver.Result {
	if err := c.pipe.Enter(context.Background()); err != nil {
		return slices.Repeat([]driver.Result{{Err: err}}, len(writes))
	}
	defer c.pipe.Leave()
	calls, results := make([]call, len(writes)), make([]driver.Result, len(writes))
	for i, w := range writes {
		calls[i].Write = w
	}
	c.pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, c.pipe, calls, func(w *call) string { return w.Key }, func(node []*call) { c.applyOnNode(ctx, node) })
	})
	for i := range calls {
		results[i] = calls[i].outcome(ctx)
	}
	return results
}

func (c *Counters) applyOnNode(ctx context.Context, calls []*call) {
	var outage error // spares each later page its own round of retries
	for page := range slices.Chunk(calls, pageSize) {
		if outage != nil {
			for _, w := range page {
				w.setResult(driver.Result{Err: outage})
			}
			continue
		}
		c.applyPage(ctx, page)
		if !slices.ContainsFunc(page, func(w *call) bool { return !errors.Is(w.result.Err, driver.ErrUnavailable) }) {
			outage = page[0].result.Err
		}
	}
}

// applyPage counts writes whose id is not being counted elsewhere, and then
// comes back to the rest. Waiting any sooner could deadlock two callers.
func (c *Counters) applyPage(ctx context.Context, page []*call) {
	open := make([]*increment, len(page))
	for i, w := range page {
		open[i] = increments.Get().(*increment)
		defer increments.Put(open[i])
		c.load(open[i], w)
	}
	for tries := c.pipe.Tries(claimWait); len(open) > 0; {
		open = c.claim(ctx, open)
		c.allowSums(open)
		cmds := make([]*redispipe.Command, 0, 3*len(open))
		for _, inc := range open {
			cmds = append(cmds, inc.commands()...)
		}
		c.pipe.Run(ctx, cmds)
		if open = c.finish(open); len(open) > 0 && !tries.Wait(ctx) {
			c.giveUp(open)
			return
		}
	}
}

// A call is a write and its result, which the caller can ask for at any time.
type call struct {
	Write
	corrects bool // and so must give the counter an expiry if it has none
	state    redispipe.SendState
	done     atomic.Bool
	result   driver.Result
}

func (w *call) setResult(result driver.Result) {
	w.result = result
	w.done.Store(true)
}

// outcome returns the result or, if ctx has ended first, what is known so far.
func (w *call) outcome(ctx context.Context) driver.Result {
	if w.done.Load() {
		return w.result
	}
	return driver.Result{Err: w.state.Interrupt(ctx)}
}
