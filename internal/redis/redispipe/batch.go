package redispipe

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota/internal/redis/goredis"
)

// batchWeight is the number of commands at which a batch takes no more
// requests. Smaller batches cost more system calls; larger ones outgrow the
// CPU's cache, and leave Redis idle while the next is gathered.
const batchWeight = 200

// A batch is the requests that share one pipeline.
type batch struct {
	requests []*Request
	pipeline goredis.Pipeline
	weight   int
	origin   Origin
	traits   Trait // of all its commands

	plain []*attempt // for all but merged scripts; those beyond its length are spare
	// incrementsAt has, by key, the place in plain of increments that others can join.
	incrementsAt map[string]int
	mergedCalls  []*mergedCall
	wait, info   goredis.Cmd
}

var batches = sync.Pool{New: func() any {
	b := &batch{incrementsAt: map[string]int{}}
	b.pipeline.OnBegin = b.begin
	return b
}}

func (b *batch) full() bool { return b.weight >= batchWeight || len(b.requests) >= maxQueued }

func (b *batch) add(q *nodeQueue, r *Request) {
	b.requests = append(b.requests, r)
	for cmds := r.cmds; len(cmds) > 0; {
		n := int(cmds[0].summable)
		cmds[0].summable = 0
		if n == 0 || n > len(cmds) {
			b.addCommand(q, cmds[0])
			n = 1
		} else {
			b.addIncrements(q, cmds[:n])
		}
		cmds = cmds[n:]
	}
}

func (b *batch) addCommand(q *nodeQueue, c *Command) {
	if c.isWithdrawn() {
		c.record(false, nil, nil)
		return
	}
	b.weight++
	b.traits |= c.traits
	if c.script != nil {
		b.weight += scriptWeight - 1
		if c.script.mergeable() && q.pipe.merges.Load() {
			b.merge(c)
			return
		}
	}
	if c.asking {
		asking := new(goredis.Cmd)
		asking.Load(nil, []any{"asking"})
		b.pipeline.Add(asking)
	}
	a := b.nextAttempt()
	a.load(c)
	b.pipeline.Add(&a.wire)
}

func (b *batch) nextAttempt() *attempt {
	n := len(b.plain)
	b.plain = slices.Grow(b.plain, 1)[:n+1]
	if b.plain[n] == nil {
		b.plain[n] = new(attempt)
	}
	return b.plain[n]
}

func (b *batch) merge(c *Command) {
	if n := len(b.mergedCalls); n == 0 || !b.mergedCalls[n-1].takes(c) {
		call := mergedCalls.Get().(*mergedCall)
		call.script = c.script
		b.mergedCalls = append(b.mergedCalls, call)
		b.pipeline.Add(&call.wire)
	}
	call := b.mergedCalls[len(b.mergedCalls)-1]
	call.cmds = append(call.cmds, c)
}

// begin ends the time in which callers can take their commands back. Doing that
// for all at once means that only the first can stop the pipeline half written.
func (b *batch) begin() {
	b.origin.generation = b.origin.node.link.Generation() // now that it has its connection
	for _, r := range b.requests {
		for _, c := range r.cmds {
			c.sendState.beginSend()
		}
	}
}

// run sends the batch, completes its requests and empties it. It returns an error
// if the node seems out of reach.
func (b *batch) run(q *nodeQueue) error {
	for _, call := range b.mergedCalls {
		call.join()
	}
	identifies := b.traits&Identifies != 0 && !q.node.isIdentified()
	if identifies {
		b.info.Load(nil, []any{"info", "server"})
		b.pipeline.Add(&b.info)
	}
	opts := &q.pipe.opts
	waits := q.waits && b.weight > 0
	var replicaWait time.Duration
	if waits {
		replicaWait = opts.ReplicaTimeout
		b.wait.Load(nil, []any{"wait", opts.Replicas, replicaWait.Milliseconds()})
		b.pipeline.Add(&b.wait)
	}

	b.origin = Origin{q.node, q.node.link.Generation()}
	err := q.node.link.Exec(&b.pipeline, replicaWait)
	if identifies {
		b.identify(err)
	}
	connected := b.pipeline.Begun()
	for _, a := range b.plain {
		if sent := a.record(err); sent {
			connected = true
		}
	}
	for _, call := range b.mergedCalls {
		call.record(q.pipe, err)
	}
	var unreplicated error
	if waits {
		unreplicated = b.replicationError(opts.Replicas, err)
	}
	b.complete(q, unreplicated)
	b.reset()
	if err != nil && (!connected && !goredis.IsReply(err) || goredis.IsTimeout(err)) {
		return err
	}
	return nil
}

func (b *batch) identify(cause error) {
	_, reply, err := b.info.Outcome(cause)
	if err == nil || goredis.IsReply(err) {
		b.origin.node.identify(b.origin.generation, reply)
	}
}

func (b *batch) replicationError(want int, cause error) error {
	_, reply, err := b.wait.Outcome(cause)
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
			c.origin = b.origin
			c.confirmed = q.waits && unreplicated == nil
			switch {
			case c.err != nil:
				q.pipe.reroute(q.node, c)
			case unreplicated != nil && c.traits&Durable != 0:
				c.unreplicated = unreplicated
				if c.traits&Repeatable != 0 {
					c.lost(unreplicated)
				}
			}
		}
		r.completed <- struct{}{}
	}
}

func (b *batch) reset() {
	b.requests = emptied(b.requests)
	b.mergedCalls = emptied(b.mergedCalls)
	b.plain = b.plain[:0]
	b.weight = 0
	b.traits = 0
	b.pipeline.Reset()
	clear(b.incrementsAt)
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
