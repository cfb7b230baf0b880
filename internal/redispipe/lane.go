package redispipe

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// maxFlying is how many pipelines are under way to one node: one for Redis
	// to work on while the other is written or read.
	maxFlying = 2
	maxQueued = 4096
	// backlog is the length of a queue that counts as overload.
	backlog = 512
)

// ErrOverloaded is the error of a command that was shed.
var ErrOverloaded = errors.New("too many calls are queued to answer before the deadline")

// A lane is the queue for one node. No timer holds a request back: a batch is
// whatever gathered while the pipelines before it were under way.
type lane struct {
	pipe   *Pipe
	client redis.UniversalClient
	queue  chan *Request
	flying atomic.Int32
}

func newLane(p *Pipe, client redis.UniversalClient) *lane {
	return &lane{pipe: p, client: client, queue: make(chan *Request, maxQueued)}
}

// carry waits for room in the queue as long as ctx lasts, and then for the
// request to land.
func (l *lane) carry(ctx context.Context, r *Request) error {
	if err := ctx.Err(); err != nil || l.carryAlone(r) {
		return err
	}
	if err := l.enqueue(ctx, r); err != nil {
		return err
	}
	<-r.landed
	return nil
}

func (l *lane) enqueue(ctx context.Context, r *Request) error {
	r.halfTime = time.Time{}
	if deadline, ok := ctx.Deadline(); ok {
		r.halfTime = deadline.Add(-time.Until(deadline) / 2)
	}
	select {
	case l.queue <- r: // much cheaper than a choice of two
	default:
		select {
		case l.queue <- r:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	l.dispatch()
	return nil
}

// carryAlone spares a lone caller the switch to another goroutine and back. It
// returns false if the lane is busy.
func (l *lane) carryAlone(r *Request) bool {
	if !l.flying.CompareAndSwap(0, 1) {
		return false
	}
	b := batches.Get().(*batch)
	b.add(l, r)
	l.fly(b)
	<-r.landed
	batches.Put(b)
	l.flying.Add(-1)
	l.dispatch()
	return true
}

// dispatch starts a pipeline for the queue, unless enough are under way. Each
// of those calls it again when it ends.
func (l *lane) dispatch() {
	for n := l.flying.Load(); n < maxFlying && len(l.queue) > 0; n = l.flying.Load() {
		if l.flying.CompareAndSwap(n, n+1) {
			l.pipe.calls.Join()
			go l.drain()
			return
		}
	}
}

func (l *lane) drain() {
	defer l.pipe.calls.Leave()
	b := batches.Get().(*batch)
	for l.fill(b) {
		l.fly(b)
	}
	batches.Put(b)
	l.flying.Add(-1)
	l.dispatch()
}

// fill sheds, from a long queue, the requests that have waited half their time.
// Otherwise each would reach the front just before its deadline, and be sent
// only to end in doubt.
func (l *lane) fill(b *batch) bool {
	var now time.Time
	if len(l.queue) > backlog {
		now = time.Now()
	}
	for !b.full() {
		switch r := l.take(); {
		case r == nil:
			return len(b.requests) > 0
		case !r.halfTime.IsZero() && r.halfTime.Before(now):
			for _, c := range r.cmds {
				c.reply, c.err, c.unreplicated, c.next = nil, ErrOverloaded, nil, done
			}
			r.landed <- struct{}{}
		default:
			b.add(l, r)
		}
	}
	return true
}

func (l *lane) take() *Request {
	select {
	case r := <-l.queue:
		return r
	default:
		return nil
	}
}

func (l *lane) fly(b *batch) {
	if report := l.pipe.opts.OnBatch; report != nil {
		report(len(b.requests), l.pipe.queued())
	}
	if err := b.run(l); err != nil {
		l.turnBack(err)
	}
}

// turnBack empties the queue of a node that cannot be reached, so that its
// requests can find the node's successor, or give up in time.
func (l *lane) turnBack(err error) {
	for range len(l.queue) {
		r := l.take()
		if r == nil {
			return
		}
		for _, c := range r.cmds {
			c.unsent(err)
			l.pipe.reroute(l, c)
		}
		r.landed <- struct{}{}
	}
}
