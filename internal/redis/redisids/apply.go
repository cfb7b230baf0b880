package redisids

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// pageSize is how many counters of one call change on a node at a time, and so
	// how many a crash can leave in doubt.
	pageSize = 256
	// These bound the ids of one change, and so the time that a command takes.
	mostPlain, mostScripted = 8192, 256
	// claimWait is how long a write waits for another writer of its id. A claim
	// outlasts that only if its process has died or lost its connection.
	claimWait = 3 * time.Second
)

var errChanged = errors.New("other writers keep changing the user's event ids")

// A Write is a change to a counter, which counts once.
type Write struct {
	driver.Key
	ID     compactid.ID
	Delta  driver.Usage
	Window time.Duration // the least time for which ID is remembered; zero is a counter's life
}

// A queue is one user's writes, as positions in the call.
type queue struct {
	route    string
	pending  []int
	deferred []int // until the other writer has had some time
	most     int   // in one change
}

// A change is the writes at the head of a queue that share a counter and a bucket.
type change struct {
	*lot
	queue   *queue
	writes  []int
	counter string
	sum     driver.Usage // of the writes whose ids are absent
	total   driver.Usage // of the counter afterwards
}

// A call is one Apply.
type call struct {
	*Sets
	writes  []Write
	results []driver.Result
}

// Apply counts writes, of which no two have the same user and id.
func (s *Sets) Apply(ctx context.Context, writes []Write) []driver.Result {
	failAll := func(err error) []driver.Result { return slices.Repeat([]driver.Result{{Err: err}}, len(writes)) }
	if err := s.Pipe.Enter(context.Background()); err != nil {
		return failAll(err)
	}
	defer s.Pipe.Leave()
	if ctx.Err() != nil {
		return failAll(redispipe.Unavailable(ctx.Err()))
	}
	c := call{s, writes, make([]driver.Result, len(writes))}
	if !s.Pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, s.Pipe, c.queues(), func(q *queue) string { return q.route }, func(node []*queue) { c.onNode(ctx, node) })
	}) {
		return failAll(redispipe.Unconfirmed(ctx.Err()))
	}
	return c.results
}

func (c call) queues() (queues []queue) {
	most := mostPlain
	if c.Scripts {
		most = mostScripted
	}
	places, at := map[string]int{}, 0
	for i, w := range c.writes {
		if i == 0 || w.User != c.writes[i-1].User {
			var known bool
			if at, known = places[w.User]; !known {
				at, queues = len(queues), append(queues, queue{route: c.CounterKey(w.Key), most: most})
				places[w.User] = at
			}
		}
		queues[at].pending = append(queues[at].pending, i)
	}
	return queues
}

// onNode counts all that it can before it waits for another writer, who may be
// waiting too. A deferred write has the result that stands if time runs out.
func (c call) onNode(ctx context.Context, queues []*queue) {
	for tries := c.Pipe.Tries(claimWait); ; {
		if !c.drain(ctx, slices.Clone(queues)) {
			return
		}
		queues = slices.DeleteFunc(queues, func(q *queue) bool { return len(q.deferred) == 0 })
		if len(queues) == 0 || !tries.Wait(ctx) {
			return
		}
		for _, q := range queues {
			q.pending, q.deferred = q.deferred, nil
		}
	}
}

// drain returns false after a page that failed whole, which spares each later one
// its own round of retries.
func (c call) drain(ctx context.Context, queues []*queue) bool {
	for len(queues) > 0 {
		for page := range slices.Chunk(queues, pageSize) {
			changes := driver.Map(page, c.nextChange)
			if c.Scripts {
				c.countByScript(ctx, changes)
			} else {
				c.countPlain(ctx, changes)
			}
			for _, ch := range changes {
				c.settle(ch)
			}
			if !slices.ContainsFunc(changes, (*change).wasAnswered) {
				for _, q := range queues {
					c.fail(q.pending, changes[0].err)
				}
				return false
			}
		}
		queues = slices.DeleteFunc(queues, func(q *queue) bool { return len(q.pending) == 0 })
	}
	return true
}

func (c call) nextChange(q *queue) *change {
	first := c.writes[q.pending[0]]
	hashes := make([]int64, 0, min(len(q.pending), q.most))
	for _, i := range q.pending[:cap(hashes)] {
		w := &c.writes[i]
		if w.Day != first.Day || w.ID.Bucket != first.ID.Bucket || w.Window != first.Window {
			break
		}
		hashes = append(hashes, w.ID.Hash)
	}
	ch := &change{lot: c.newLot(Bucket{first.User, first.ID.Bucket}, hashes), queue: q, writes: q.pending[:len(hashes)], counter: c.CounterKey(first.Key)}
	ch.life = c.millis(first.Window)
	return ch
}

func (ch *change) wasAnswered() bool {
	return !errors.Is(ch.err, driver.ErrUnavailable) || errors.Is(ch.err, errChanged)
}

func lotsOf(changes []*change) []*lot {
	return driver.Map(changes, func(ch *change) *lot { return ch.lot })
}

func (l *lot) isAbsent(i int) bool { return l.states[i] == absent }

// sum adds up the writes whose ids are absent, and reports whether the change can go on.
func (c call) sum(ch *change) bool {
	for n, i := range ch.writes {
		if ch.err != nil || !ch.isAbsent(n) {
			continue
		}
		delta, sum := c.writes[i].Delta, ch.sum.Plus(c.writes[i].Delta)
		if (sum.Files > ch.sum.Files) != (delta.Files > 0) || (sum.Bytes > ch.sum.Bytes) != (delta.Bytes > 0) {
			ch.err = driver.ErrOverflow
		}
		ch.sum = sum
	}
	return ch.err == nil
}

// settle gives the writes of a change their results, or another turn.
func (c call) settle(ch *change) {
	q := ch.queue
	if errors.Is(ch.err, driver.ErrOverflow) && !errors.Is(ch.err, driver.ErrOutcomeUnknown) && len(ch.writes) > 1 {
		q.most = len(ch.writes) / 2 // some may still fit
		return
	}
	q.pending = q.pending[len(ch.writes):]
	if errors.Is(ch.err, errChanged) {
		q.deferred = append(q.deferred, ch.writes...)
	}
	total := ch.total.Minus(ch.sum)
	for n, i := range ch.writes {
		switch state := ch.states[n]; {
		case state == claimed && ch.err == nil:
			q.deferred = append(q.deferred, i)
			fallthrough
		case state == claimed, state == unsure:
			c.results[i] = driver.Result{Err: redispipe.Unknown(fmt.Errorf("an earlier try of event %q got no answer", c.writes[i].ID))}
		case ch.err != nil && state == counted && !c.Scripts: // It had no part in what went wrong.
			c.fail(ch.writes[n:n+1], withoutDoubt(ch.err))
		case ch.err != nil:
			c.fail(ch.writes[n:n+1], ch.err)
		case state == counted:
			c.results[i] = driver.Result{Total: total, Duplicate: !redispipe.IsUnconfirmed(c.results[i].Err)} // or it was our own try
		default:
			total = total.Plus(c.writes[i].Delta)
			c.results[i] = driver.Result{Total: total}
		}
	}
}

func withoutDoubt(err error) error {
	if errors.Is(err, driver.ErrOutcomeUnknown) {
		return redispipe.Unavailable(errors.New("the counter could not be read"))
	}
	return err
}

// fail keeps the doubt about an earlier try.
func (c call) fail(writes []int, err error) {
	for _, i := range writes {
		if !errors.Is(c.results[i].Err, driver.ErrOutcomeUnknown) {
			c.results[i] = driver.Result{Err: err}
		}
	}
}
