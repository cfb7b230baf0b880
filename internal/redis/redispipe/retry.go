package redispipe

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/goredis"
)

const (
	defaultRetryFor = 5 * time.Second
	firstPause      = time.Millisecond
	longestPause    = 200 * time.Millisecond
	// maxHops is how many redirects in a row are followed without a pause.
	maxHops = 5
)

// A Request is commands that travel together and in order. It can be used
// again once they have completed.
type Request struct {
	cmds      []*Command
	completed chan struct{}
	inFlight  bool
	// halfTime is when half of the caller's time is up, if it has a deadline.
	halfTime time.Time
}

// NewRequest returns a request for cmds.
func NewRequest(cmds ...*Command) *Request {
	r := new(Request)
	r.Load(cmds)
	return r
}

var requests = sync.Pool{New: func() any { return new(Request) }}

// Load makes r a request for cmds.
func (r *Request) Load(cmds []*Command) {
	r.cmds = cmds
	if r.completed == nil {
		r.completed = make(chan struct{}, 1)
	}
}

// Commands returns what the request was made with.
func (r *Request) Commands() []*Command { return r.cmds }

// Shed reports whether a request that has completed was turned away unsent, because
// its node is overloaded.
func (r *Request) Shed() bool { return errors.Is(r.cmds[0].err, ErrOverloaded) }

// Try is the fast path for commands on one slot. It makes one try, if it can do
// so without blocking past the end of ctx, and reports whether that has completed.
// Otherwise the commands must not be read before Finish.
func (p *Pipe) Try(ctx context.Context, r *Request) bool {
	n := p.knownNode(r.cmds[0].key)
	if n == nil {
		return false
	}
	q, ended := n.queueFor(r.cmds), ctx.Done()
	if ended == nil {
		return q.submit(ctx, r) == nil
	}
	if q.enqueue(ctx, r) != nil {
		return false
	}
	select {
	case <-r.completed:
		return true
	case <-ended:
		r.inFlight = true
		return false
	}
}

// Finish is Run for a request that has been given to Try.
func (p *Pipe) Finish(ctx context.Context, r *Request) {
	if r.inFlight {
		<-r.completed
		r.inFlight = false
	}
	p.Run(ctx, r.cmds)
}

// Run sends cmds in order, follows redirects, and retries what is safe to. It
// starts no try after ctx has ended, but waits for one that is under way.
func (p *Pipe) Run(ctx context.Context, cmds []*Command) {
	tries := p.Tries(p.retryBudget(ctx))
	_, isBackground := ctx.(backgroundContext)
	for hops := 0; ; hops++ {
		if isBackground {
			retryWhenFull(cmds)
		}
		p.retryOnSameServer(ctx, cmds)
		due, pause := dueCommands(cmds)
		if len(due) == 0 {
			return
		}
		if pause || hops > maxHops {
			hops = 0
			if !tries.Wait(ctx) {
				return
			}
		}
		p.send(ctx, due)
	}
}

func (p *Pipe) retryBudget(ctx context.Context) time.Duration {
	_, isBackground := ctx.(backgroundContext)
	_, hasDeadline := ctx.Deadline()
	switch {
	case isBackground, hasDeadline && p.opts.RetryFor == 0:
		return math.MaxInt64
	case p.opts.RetryFor == 0:
		return defaultRetryFor
	}
	return p.opts.RetryFor
}

// retryWhenFull gives another try to what a full server has refused. A caller would
// rather hear of that at once, but nobody waits for a background task.
func retryWhenFull(cmds []*Command) {
	for _, c := range cmds {
		if c.Got(goredis.Full) {
			c.next = sendLater
		}
	}
}

// dueCommands returns those that need a try, and whether to pause before it.
func dueCommands(cmds []*Command) (due []*Command, pause bool) {
	for _, c := range cmds {
		if c.sendState != nil && (c.unknown != nil || c.next == done && c.err == nil) {
			c.sendState.mayHaveRun = true
		}
	}
	previousIsDue := false
	for i, c := range cmds {
		previousIsDue = c.next != done || previousIsDue && c.traits&Follows != 0
		if !previousIsDue {
			continue
		}
		if len(due) == i { // As on the first try, all are due so far and need no copy.
			due = cmds[: i+1 : i+1]
		} else {
			due = append(due, c)
		}
		pause = pause || c.next == sendLater
		if c.sendState != nil && !c.sendState.mayHaveRun {
			c.sendState.state.CompareAndSwap(sending, waiting)
		}
	}
	return due, pause
}

// send makes one try. Where the commands change nodes it waits for those
// before, which keeps their order.
func (p *Pipe) send(ctx context.Context, cmds []*Command) {
	for len(cmds) > 0 {
		to, n, err := p.sameNodeRun(ctx, cmds)
		if err == nil {
			r := requests.Get().(*Request)
			r.Load(cmds[:n])
			err = to.queueFor(cmds[:n]).submit(ctx, r)
			requests.Put(r)
		}
		if err != nil {
			for _, c := range cmds[:n] {
				c.unsent(err)
			}
		}
		cmds = cmds[n:]
	}
}

// Tries paces the tries of something that is expected to pass, within a budget of time.
type Tries struct {
	pipe    *Pipe
	backoff pace.Backoff
	budget  time.Duration
	began   time.Time
	lastTry bool
}

// Tries allows tries for up to budget from the first pause.
func (p *Pipe) Tries(budget time.Duration) Tries {
	return Tries{pipe: p, budget: budget, backoff: pace.Backoff{First: firstPause, Longest: longestPause}}
}

// Wait pauses, and reports whether there is time for another try.
func (t *Tries) Wait(ctx context.Context) bool {
	if t.began.IsZero() {
		t.began = time.Now()
	}
	// Callers that failed together must not all try again together.
	half := t.backoff.Next() / 2
	pause := half + rand.N(half)
	// Stopping short of the deadline lets the caller report the real cause.
	deadline, hasDeadline := ctx.Deadline()
	if t.lastTry || time.Since(t.began)+pause > t.budget || hasDeadline && time.Until(deadline) < pause {
		return false
	}
	t.lastTry = !t.pipe.Pause(ctx, pause)
	return ctx.Err() == nil
}

// Pause waits for d, and returns false at once if ctx ends or the pipe closes.
func (p *Pipe) Pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
	case <-p.closing:
	}
	return false
}
