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
	wires    []redis.Cmder
	weight   int
	durable  bool

	alone   []*Command // those with a wire of their own
	spare   []*wire    // spare[i] carries alone[i]
	fusions []*fusion
	wait    wire
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (b *batch) full() bool { return b.weight >= batchWeight }

func (b *batch) add(l *lane, r *Request) {
	b.requests = append(b.requests, r)
	for _, c := range r.cmds {
		if c.ticket.isWithdrawn() {
			c.err, c.next = errWithdrawn, done
			continue
		}
		b.weight++
		b.durable = b.durable || c.traits&Durable != 0
		if c.script != nil {
			b.weight += scriptWeight - 1
			if c.script.fusable() && l.pipe.fuses.Load() {
				b.fuse(c)
				continue
			}
		}
		if c.asking {
			b.wires = append(b.wires, new(wire).reset(nil, []any{"asking"}))
		}
		if len(b.alone) == len(b.spare) {
			b.spare = append(b.spare, new(wire))
		}
		b.wires = append(b.wires, b.spare[len(b.alone)].reset(c.ticket, c.wireArgs()))
		b.alone = append(b.alone, c)
	}
}

func (b *batch) fuse(c *Command) {
	if n := len(b.fusions); n == 0 || !b.fusions[n-1].takes(c) {
		f := newFusion(c.script)
		b.fusions, b.wires = append(b.fusions, f), append(b.wires, f)
	}
	f := b.fusions[len(b.fusions)-1]
	f.members = append(f.members, c)
}

// run sends the batch, lands its requests and empties it. It returns an error
// if the node seems out of reach.
func (b *batch) run(l *lane) error {
	opts := &l.pipe.opts
	waits := b.durable && opts.Replicas > 0
	if waits {
		b.wires = append(b.wires, b.wait.reset(nil, []any{"wait", opts.Replicas, opts.ReplicaTimeout.Milliseconds()}))
	}

	// No caller's context applies: the pipeline is everyone's.
	pipeline := l.client.Pipeline()
	_ = pipeline.BatchProcess(context.Background(), b.wires...) // only appends
	_, err := pipeline.Exec(context.Background())

	connected := false
	for i, c := range b.alone {
		w := b.spare[i]
		connected = connected || w.sent || w.skipped
		c.record(w, w.Val(), err)
	}
	for _, f := range b.fusions {
		connected = connected || f.sent
		f.record(l.pipe, err)
	}
	var unreplicated error
	if waits {
		unreplicated = b.replicationError(opts.Replicas)
	}
	b.land(l, unreplicated)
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

func (b *batch) land(l *lane, unreplicated error) {
	for _, r := range b.requests {
		for _, c := range r.cmds {
			if c.err != nil {
				l.pipe.reroute(l, c)
			} else if unreplicated != nil && c.traits&Durable != 0 {
				if c.unreplicated = unreplicated; c.traits&Repeatable != 0 {
					c.lost(unreplicated)
				}
			}
		}
		r.landed <- struct{}{}
	}
	b.requests, b.wires, b.alone, b.fusions = emptied(b.requests), emptied(b.wires), emptied(b.alone), emptied(b.fusions)
	b.weight, b.durable = 0, false
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
