package redispipe

import (
	"context"
	"fmt"
	"sync"

	"github.com/redis/go-redis/v9"
)

// batchWeight is the number of commands at which a batch takes no more
// requests. Smaller batches cost more system calls; larger ones leave Redis
// idle while the next is gathered.
const batchWeight = 510

// A batch is the requests that share one pipeline.
type batch struct {
	requests []*Request
	attempts []redis.Cmder
	weight   int
	durable  bool

	alone       []*Command // those with an attempt of their own
	spare       []*attempt // spare[i] carries alone[i]
	mergedCalls []*mergedCall
	wait        attempt
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (b *batch) full() bool { return b.weight >= batchWeight }

func (b *batch) add(q *nodeQueue, r *Request) {
	b.requests = append(b.requests, r)
	for _, c := range r.cmds {
		if c.sendState.isCancelled() {
			c.err, c.next = errCancelled, done
			continue
		}
		b.weight++
		b.durable = b.durable || c.traits&Durable != 0
		if c.script != nil {
			b.weight += scriptWeight - 1
			if c.script.mergeable() && q.pipe.merges.Load() {
				b.merge(c)
				continue
			}
		}
		if c.asking {
			b.attempts = append(b.attempts, new(attempt).reset(nil, []any{"asking"}))
		}
		if len(b.alone) == len(b.spare) {
			b.spare = append(b.spare, new(attempt))
		}
		b.attempts = append(b.attempts, b.spare[len(b.alone)].reset(c.sendState, c.finalArgs()))
		b.alone = append(b.alone, c)
	}
}

func (b *batch) merge(c *Command) {
	if n := len(b.mergedCalls); n == 0 || !b.mergedCalls[n-1].takes(c) {
		f := newMergedCall(c.script)
		b.mergedCalls, b.attempts = append(b.mergedCalls, f), append(b.attempts, f)
	}
	f := b.mergedCalls[len(b.mergedCalls)-1]
	f.members = append(f.members, c)
}

// run sends the batch, completes its requests and empties it. It returns an error
// if the node seems out of reach.
func (b *batch) run(q *nodeQueue) error {
	opts := &q.pipe.opts
	waits := b.durable && opts.Replicas > 0
	if waits {
		b.attempts = append(b.attempts, b.wait.reset(nil, []any{"wait", opts.Replicas, opts.ReplicaTimeout.Milliseconds()}))
	}

	// No caller's context applies: the pipeline is everyone's.
	pipeline := q.client.Pipeline()
	_ = pipeline.BatchProcess(context.Background(), b.attempts...) // only appends
	_, err := pipeline.Exec(context.Background())

	connected := false
	for i, c := range b.alone {
		w := b.spare[i]
		connected = connected || w.sent || w.skipped
		c.record(w, w.Val(), err)
	}
	for _, f := range b.mergedCalls {
		connected = connected || f.sent
		f.record(q.pipe, err)
	}
	var unreplicated error
	if waits {
		unreplicated = b.replicationError(opts.Replicas)
	}
	b.complete(q, unreplicated)
	if err != nil && (!connected || isDialError(err) || isTimeout(err)) {
		return err
	}
	return nil
}

func (b *batch) replicationError(want int) error {
	if b.wait.err != nil {
		return fmt.Errorf("wait for replicas: %w", b.wait.err)
	}
	if got, _ := b.wait.Val().(int64); got < int64(want) {
		return fmt.Errorf("%d of %d replicas confirmed it in time", got, want)
	}
	return nil
}

func (b *batch) complete(q *nodeQueue, unreplicated error) {
	for _, r := range b.requests {
		for _, c := range r.cmds {
			if c.err != nil {
				q.pipe.reroute(q, c)
			} else if unreplicated != nil && c.traits&Durable != 0 {
				if c.unreplicated = unreplicated; c.traits&Repeatable != 0 {
					c.lost(unreplicated)
				}
			}
		}
		r.completed <- struct{}{}
	}
	b.requests, b.attempts, b.alone, b.mergedCalls = emptied(b.requests), emptied(b.attempts), emptied(b.alone), emptied(b.mergedCalls)
	b.weight, b.durable = 0, false
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
