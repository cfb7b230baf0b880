package redispipe

import (
	"context"
	"errors"
	"runtime"
	"sync/atomic"
	"time"
)

const (
	// MaxInFlight is how many pipelines are under way to one node: three keep
	// Redis and the callers busy, and the others cover the network's delay.
	MaxInFlight = 5
	maxQueued   = 4096
	// backlog is the length of a queue that counts as overload.
	backlog = 512
)

// ErrOverloaded is the error of a command that was shed.
var ErrOverloaded = errors.New("too many calls are queued to answer before the deadline")

// A nodeQueue is the requests for one node. No timer holds a request back: a
// batch is whatever gathered while the pipelines before it were under way.
type nodeQueue struct {
	pipe     *Pipe
	node     *node
	waits    bool // its pipelines end with WAIT
	waiting  chan *Request
	inFlight atomic.Int32
}

func newNodeQueue(p *Pipe, n *node, waits bool) *nodeQueue {
	return &nodeQueue{pipe: p, node: n, waits: waits, waiting: make(chan *Request, maxQueued)}
}

// submit waits for room in the queue as long as ctx lasts, and then for the
// request to complete.
func (q *nodeQueue) submit(ctx context.Context, r *Request) error {
	if err := ctx.Err(); err != nil || q.sendAlone(r) {
		return err
	}
	if err := q.enqueue(ctx, r); err != nil {
		return err
	}
	<-r.completed
	return nil
}

func (q *nodeQueue) enqueue(ctx context.Context, r *Request) error {
	r.halfTime = time.Time{}
	if deadline, ok := ctx.Deadline(); ok {
		r.halfTime = deadline.Add(-time.Until(deadline) / 2)
	}
	select {
	case q.waiting <- r: // much cheaper than a choice of two
	default:
		select {
		case q.waiting <- r:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	q.dispatch()
	return nil
}

// sendAlone spares a lone caller the switch to another goroutine and back. It
// returns false if the queue is busy.
func (q *nodeQueue) sendAlone(r *Request) bool {
	if !q.inFlight.CompareAndSwap(0, 1) {
		return false
	}
	b := batches.Get().(*batch)
	b.add(q, r)
	q.send(b)
	<-r.completed
	batches.Put(b)
	q.inFlight.Add(-1)
	q.dispatch()
	return true
}

// dispatch starts a pipeline for the queue, unless enough are under way. Each
// of those calls it again when it ends.
func (q *nodeQueue) dispatch() {
	for n := q.inFlight.Load(); n < MaxInFlight && len(q.waiting) > 0; n = q.inFlight.Load() {
		if q.inFlight.CompareAndSwap(n, n+1) {
			q.pipe.Join()
			go q.drain()
			return
		}
	}
}

func (q *nodeQueue) drain() {
	defer q.pipe.Leave()
	b := batches.Get().(*batch)
	for q.yield(); q.fill(b); q.yield() {
		q.send(b)
	}
	batches.Put(b)
	q.inFlight.Add(-1)
	q.dispatch()
}

// yield lets the callers that are ready to run join the next batch, if Redis has
// other work meanwhile. Otherwise the first of them would take a pipeline for itself.
func (q *nodeQueue) yield() {
	if q.inFlight.Load() > 1 && 2*len(q.waiting) < batchWeight {
		runtime.Gosched()
	}
}

// fill sheds, from a long queue, the requests that have waited half their time.
// Otherwise each would reach the front just before its deadline, and be sent
// only for its outcome to be unknown.
func (q *nodeQueue) fill(b *batch) bool {
	var now time.Time
	if len(q.waiting) > backlog {
		now = time.Now()
	}
	for !b.full() {
		switch r := q.take(); {
		case r == nil:
			return len(b.requests) > 0
		case !r.halfTime.IsZero() && r.halfTime.Before(now):
			for _, c := range r.cmds {
				c.end(nil, ErrOverloaded)
			}
			r.completed <- struct{}{}
		default:
			b.add(q, r)
		}
	}
	return true
}

func (q *nodeQueue) take() *Request {
	select {
	case r := <-q.waiting:
		return r
	default:
		return nil
	}
}

func (q *nodeQueue) send(b *batch) {
	if report := q.pipe.opts.OnBatch; report != nil {
		report(len(b.requests), q.pipe.queued())
	}
	if err := b.run(q); err != nil {
		q.failWaiting(err)
	}
}

// failWaiting empties the queue of a node that cannot be reached, so that its
// requests can find the node's successor, or give up in time.
func (q *nodeQueue) failWaiting(err error) {
	for range len(q.waiting) {
		r := q.take()
		if r == nil {
			return
		}
		for _, c := range r.cmds {
			c.unsent(err)
			q.pipe.reroute(q.node, c)
		}
		r.completed <- struct{}{}
	}
}
