package redispipe

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// batchWeight is the number of commands at which a batch takes no more
// requests. Smaller batches cost more system calls; larger ones outgrow the
// CPU's cache, and leave Redis idle while the next is gathered.
const batchWeight = 200

// A batch is the requests that share one pipeline.
type batch struct {
	requests []*Request
	attempts []redis.Cmder
	weight   int

	plain []*attempt // for all but merged scripts; those beyond its length are spare
	// incrementsAt has, by key, the place in plain of increments that others can join.
	incrementsAt map[string]int
	mergedCalls  []*mergedCall
	wait         attempt

	target *redis.Client // the node to send it to
	// encoding is set while no hook of the user's reads the arguments.
	encoding bool
	// begun is set once the first command is being written to a connection.
	begun atomic.Bool
}

var batches = sync.Pool{New: func() any { return &batch{incrementsAt: map[string]int{}} }}

func (b *batch) full() bool { return b.weight >= batchWeight || len(b.requests) >= maxQueued }

func (b *batch) add(q *nodeQueue, r *Request) {
	b.requests = append(b.requests, r)
	for cmds := r.cmds; len(cmds) > 0; {
		n := int(cmds[0].summable)
		if cmds[0].summable = 0; n == 0 || n > len(cmds) {
			b.addCommand(q, cmds[0])
			n = 1
		} else {
			b.addIncrements(q, cmds[:n])
		}
		cmds = cmds[n:]
	}
}

func (b *batch) addCommand(q *nodeQueue, c *Command) {
	if c.isCancelled() {
		c.err, c.next = errCancelled, done
		return
	}
	b.weight++
	if c.script != nil {
		b.weight += scriptWeight - 1
		if c.script.mergeable() && q.pipe.merges.Load() {
			b.merge(c)
			return
		}
	}
	if c.asking {
		b.attempts = append(b.attempts, new(attempt).load(b, []any{"asking"}))
	}
	w := b.nextAttempt()
	w.cmds, w.scripted = append(w.cmds[:0], c), c.script != nil
	b.attempts = append(b.attempts, w.load(b, append(w.args[:0], c.finalArgs()...)))
}

func (b *batch) nextAttempt() *attempt {
	n := len(b.plain)
	if b.plain = slices.Grow(b.plain, 1)[:n+1]; b.plain[n] == nil {
		b.plain[n] = new(attempt)
	}
	return b.plain[n]
}

func (b *batch) merge(c *Command) {
	if n := len(b.mergedCalls); n == 0 || !b.mergedCalls[n-1].takes(c) {
		f := mergedCalls.Get().(*mergedCall)
		f.script, f.scripted = c.script, true
		b.mergedCalls, b.attempts = append(b.mergedCalls, f), append(b.attempts, f)
	}
	f := b.mergedCalls[len(b.mergedCalls)-1]
	f.cmds = append(f.cmds, c)
}

// begin ends the time in which callers can take their commands back. Doing that
// for all at once means that only the first can stop the pipeline half written.
func (b *batch) begin() {
	if b.begun.Load() || b.begun.Swap(true) {
		return
	}
	for _, r := range b.requests {
		for _, c := range r.cmds {
			c.sendState.beginSend()
		}
	}
}

// run sends the batch, completes its requests and empties it. It returns an error
// if the node seems out of reach.
func (b *batch) run(q *nodeQueue) error {
	for _, f := range b.mergedCalls {
		f.join(b)
	}
	opts := &q.pipe.opts
	var replicaWait time.Duration
	if q.waits {
		replicaWait = opts.ReplicaTimeout
	}
	waits := q.waits && b.weight > 0
	if waits {
		b.attempts = append(b.attempts, b.wait.load(b, []any{"wait", opts.Replicas, replicaWait.Milliseconds()}))
	}

	// No caller's context applies: the pipeline is everyone's.
	ctx := q.timeout.atLeast(max(maxSilence, replicaWait+time.Second))
	err := q.node.exec(ctx, b, replicaWait)
	connected := b.begun.Load()
	for _, w := range b.plain {
		connected = connected || w.sent
		w.record(err)
	}
	for _, f := range b.mergedCalls {
		f.record(q.pipe, err)
	}
	var unreplicated error
	if waits {
		unreplicated = b.replicationError(opts.Replicas, err)
	}
	b.complete(q, unreplicated)
	if err != nil && (!connected && !isReply(err) || isTimeout(err)) {
		return err
	}
	return nil
}

func (b *batch) replicationError(want int, cause error) error {
	_, reply, err := b.wait.outcome(cause)
	if err != nil {
		return fmt.Errorf("wait for replicas: %w", err)
	}
	if got, _ := reply.(int64); got < int64(want) {
		return fmt.Errorf("%d of %d replicas confirmed it in time", got, want)
	}
	return nil
}

func (b *batch) complete(q *nodeQueue, unreplicated error) {
	for _, r := range b.requests {
		for _, c := range r.cmds {
			if c.err != nil {
				q.pipe.reroute(q.node, c)
			} else if unreplicated != nil && c.traits&Durable != 0 {
				if c.unreplicated = unreplicated; c.traits&Repeatable != 0 {
					c.lost(unreplicated)
				}
			}
		}
		r.completed <- struct{}{}
	}
	b.requests, b.attempts, b.plain, b.mergedCalls = emptied(b.requests), emptied(b.attempts), b.plain[:0], emptied(b.mergedCalls)
	b.weight, b.target = 0, nil
	clear(b.incrementsAt)
	b.begun.Store(false)
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
