package redisstore

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// pageSize is how many counters of one call change on a node at a time, and so
	// how many a crash can leave unknown.
	pageSize = 256
	// claimWait is how long a write waits for another writer of its id. A claim
	// outlasts that only if its process has died or lost its connection.
	claimWait = 3 * time.Second
)

// A queue is writes that must take turns, as positions in the call. A page has at
// most one change from each queue.
type queue struct {
	counter  string // that of its first write, which picks the node
	pending  []int
	deferred []int // until another writer of their ids has had some time
	most     int   // writes in one change
}

// A change is writes from the head of a queue that become one increment.
type change struct {
	increment
	changeSpec
	keyClaim
}

// A changeSpec is the part of a change that starts anew with each use.
type changeSpec struct {
	queue    *queue
	user     string
	writes   []int
	deltas   []driver.Usage // of each write
	runnings []driver.Usage // likewise, if they have a total
	states   []idState      // of each write's id
	// err is set by the first step that fails. No later step touches the change.
	err error
	// incremented is set if it came as far as its plain increments.
	incremented bool

	// lookup, unless nil, reads the id of the only write along with the counter.
	lookup *redispipe.Command
	group  *idGroup // nil unless the ids are in sets
	// holds are the commands that release the holds of writes that have succeeded.
	holds []*redispipe.Command
	names []committedName
	marks []*redispipe.Command
}

var changes = sync.Pool{New: func() any { return new(change) }}

// A call is one Apply.
type call struct {
	*Store
	writes []driver.Write

	// The caller can leave at any time, and then reads these.
	mu      sync.Mutex
	results []driver.Result
	sending []*redispipe.SendState // of the writes that are in a page
}

// Apply counts writes, those of one slot and form in order. A slow node holds up no
// other. If ctx ends, it goes on reading writes after it has returned.
func (s *Store) Apply(ctx context.Context, writes []driver.Write) []driver.Result {
	if err := s.pipe.Enter(context.Background()); err != nil {
		return slices.Repeat([]driver.Result{{Err: err}}, len(writes))
	}
	defer s.pipe.Leave()
	defer forgetAll(writes, func(w driver.Write) driver.Key { return w.Key })
	c := &call{
		Store:   s,
		writes:  writes,
		results: slices.Repeat([]driver.Result{{Err: errNotBegun}}, len(writes)),
		sending: make([]*redispipe.SendState, len(writes)),
	}
	if !s.pipe.Detach(ctx, func() { c.countAll(ctx) }) {
		return c.abandon(ctx)
	}
	return c.results
}

func (c *call) countAll(ctx context.Context) {
	if err := c.adoptOlderCommits(ctx, c.writes); err != nil {
		c.failPending([]*queue{{pending: indexes(c.writes)}}, err)
		return
	}
	for i, positions := range byForm(c.writes, func(w *driver.Write) string { return w.ID }) {
		if len(positions) == 0 {
			continue
		}
		form := c.forms[i]
		redispipe.ByNode(ctx, c.pipe, form.queueUp(c.writes, positions),
			func(q *queue) string { return q.counter },
			func(queues []*queue) { c.countOnNode(ctx, form, queues) })
	}
}

func indexes[T any](items []T) (all []int) {
	for i := range items {
		all = append(all, i)
	}
	return all
}

// countOnNode counts all that it can before it waits for another writer. Waiting any
// sooner could deadlock two callers, who each hold a claim that the other needs.
func (c *call) countOnNode(ctx context.Context, form idForm, queues []*queue) {
	tries := c.pipe.Tries(claimWait)
	for c.drain(ctx, form, queues) {
		queues = where(queues, func(q *queue) bool { return len(q.deferred) > 0 })
		if len(queues) == 0 {
			return
		}
		if !tries.Wait(ctx) {
			c.giveUp(ctx, queues)
			return
		}
		for _, q := range queues {
			q.pending = q.deferred
			q.deferred = nil
		}
	}
}

// where returns the items that are chosen. It allocates nothing if that is all or none.
func where[T any](items []T, chosen func(T) bool) (kept []T) {
	if !slices.ContainsFunc(items, func(item T) bool { return !chosen(item) }) {
		return items
	}
	for _, item := range items {
		if chosen(item) {
			kept = append(kept, item)
		}
	}
	return kept
}

// giveUp is for writes whose ids have stayed claimed. They already have their result.
// The other writer has most likely died, and may have left a counter without an expiry.
func (c *call) giveUp(ctx context.Context, queues []*queue) {
	if ctx.Err() != nil {
		return
	}
	suspects := map[driver.Key]redisexpiry.Expiry{}
	for _, q := range queues {
		for _, i := range q.deferred {
			for _, part := range c.writes[i].Parts() {
				suspects[part.Key] = c.fullLife(part.Key)
			}
		}
	}
	c.expiry.SetMissing(ctx, slices.Collect(maps.Values(suspects))...)
}

// drain takes the queues' pending writes, a page at a time. It returns false after a
// page that could not reach the server, which spares each later one its own retries.
func (c *call) drain(ctx context.Context, form idForm, queues []*queue) bool {
	for len(queues) > 0 {
		for some := range slices.Chunk(queues, pageSize) {
			if outage := c.countPage(ctx, form, some); outage != nil {
				c.failPending(queues, outage)
				return false
			}
		}
		queues = where(queues, func(q *queue) bool { return len(q.pending) > 0 })
	}
	return true
}

// countPage makes the next change of each queue. It returns an error if the server
// was unavailable for all of them.
func (c *call) countPage(ctx context.Context, form idForm, queues []*queue) (outage error) {
	page := make([]*change, len(queues))
	for i, q := range queues {
		page[i] = c.nextChange(form, q)
	}
	c.begin(page)
	if c.scripts {
		form.countByScript(ctx, page)
		outage = c.settle(page)
	} else {
		c.countPlain(ctx, form, page, func() { outage = c.settle(page) })
	}
	c.record(form, page)
	return outage
}

func (c *call) nextChange(form idForm, q *queue) *change {
	ch := changes.Get().(*change)
	ch.changeSpec = changeSpec{queue: q, user: c.writes[q.pending[0]].User, deltas: ch.deltas[:0], runnings: ch.runnings[:0], states: ch.states[:0]}
	form.take(ch, c.writes)
	for _, i := range ch.writes {
		ch.deltas = append(ch.deltas, c.writes[i].Delta)
		ch.states = append(ch.states, absent)
		if c.writes[i].WithTotal {
			ch.runnings = append(ch.runnings, c.writes[i].Running)
		}
	}
	return ch
}

// countPlain claims the ids, and adds the writes of those that are new. A change that
// has none only reads its counter, for the total of its duplicates.
func (c *call) countPlain(ctx context.Context, form idForm, page []*change, decided func()) {
	form.claim(ctx, page)
	going := withSums(page)
	for _, ch := range going {
		ch.incremented = slices.Contains(ch.states, absent)
		if !ch.incremented {
			ch.reads = c.readsFor(ch)
		}
	}
	c.run(ctx, incrementsOf(going), func() {
		for _, ch := range going {
			ch.takeResult()
		}
		decided()
	})
}

func incrementsOf(page []*change) []*increment {
	return driver.Map(page, func(ch *change) *increment { return &ch.increment })
}

// withSums adds up, for each change, the writes whose ids are absent. It returns the
// changes that can go on.
func withSums(page []*change) []*change {
	for _, ch := range page {
		if ch.err == nil {
			ch.delta, ch.err = ch.sum(ch.deltas)
		}
		if ch.err == nil {
			ch.running, ch.err = ch.sum(ch.runnings)
		}
	}
	return where(page, func(ch *change) bool { return ch.err == nil })
}

func (ch *change) sum(deltas []driver.Usage) (sum driver.Usage, err error) {
	for n, delta := range deltas {
		if ch.states[n] != absent {
			continue
		}
		next := sum.Plus(delta)
		if (next.Files > sum.Files) != (delta.Files > 0) || (next.Bytes > sum.Bytes) != (delta.Bytes > 0) {
			return sum, driver.ErrOverflow
		}
		sum = next
	}
	return sum, nil
}

// readsFor reads the id before the counter, so that the total includes a write that
// is found to have counted.
func (c *call) readsFor(ch *change) (reads []*redispipe.Command) {
	if ch.lookup != nil {
		reads = append(reads, ch.lookup)
	}
	reads = append(reads, readCounters(redispipe.InSequence, ch.key)...)
	if ch.totalKey != "" {
		reads = append(reads, readCounters(redispipe.InSequence, ch.totalKey)...)
	}
	if c.pipe.WaitsForReplicas() {
		// The first try may not have reached the replicas. WAIT covers only what
		// came before this connection's last write, so make one that is harmless.
		reads = append(reads, redispipe.NewCommand(redispipe.InSequence|redispipe.Durable, "set", c.touchKey(ch.user), 1, "px", touchMillis))
	}
	return reads
}

const touchMillis = 1000

func (s *Store) touchKey(user string) string { return s.keys.Named(user, KindTouch, "") }

// takeResult is for a change whose increment or reads have completed.
func (ch *change) takeResult() {
	ch.err = ch.result.Err
	if ch.incremented {
		return
	}
	if err := redispipe.FirstRefusal(ch.reads...); err != nil {
		ch.err = err
		if ch.lookup != nil {
			ch.states[0] = absent // Nothing is known of it, and nothing has counted.
		}
		return
	}
	if ch.lookup != nil {
		ch.states[0] = max(claimed, stateOfKey(ch.lookup.Reply())) // One that has gone is tried again.
	}
	if ch.err == nil && slices.Contains(ch.states, counted) {
		ch.err = ch.reads[len(ch.reads)-1].Failure()
	}
}
