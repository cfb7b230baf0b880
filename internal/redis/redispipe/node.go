package redispipe

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxSilence is the longest wait for a reply, whatever the client's timeouts.
// Without it, a connection that has gone silent would never be replaced.
const maxSilence = 7 * time.Second

// A node is one server, and the queues to it.
type node struct {
	pipe *Pipe
	// client is nil if the user's client hides its servers.
	client  *redis.Client
	prepare sync.Once
	// Writes that wait for replicas have a queue of their own, so that nothing
	// else waits with them. durable is nil if none do.
	queue, durable *nodeQueue
}

func newNode(p *Pipe, client *redis.Client) *node {
	n := &node{pipe: p, client: client}
	if n.queue = newNodeQueue(p, n, false); p.opts.Replicas > 0 {
		n.durable = newNodeQueue(p, n, true)
	}
	return n
}

func (n *node) queueFor(cmds []*Command) *nodeQueue {
	if n.durable != nil && slices.ContainsFunc(cmds, func(c *Command) bool { return c.traits&Durable != 0 }) {
		return n.durable
	}
	return n.queue
}

func (n *node) queued() int {
	if n.durable != nil {
		return len(n.queue.waiting) + len(n.durable.waiting)
	}
	return len(n.queue.waiting)
}

// exec sends the attempts of b as one pipeline, which WAIT may hold up for replicaWait.
func (n *node) exec(ctx context.Context, b *batch, replicaWait time.Duration) error {
	if n.client == nil {
		return execOn(ctx, n.pipe.front, b.attempts)
	}
	n.prepare.Do(n.addHooks)
	front := n.pipe.front
	if b.target = bounded(n.client, replicaWait); b.target != n.client && n.pipe.only != nil {
		front = b.target
	}
	err := execOn(ctx, front, b.attempts)
	if err != nil && (isTimeout(err) || errors.Is(err, errStale)) {
		dropIdle(n.client) // they have most likely met the same fate
	}
	if err != nil && isTimeout(err) && n.pipe.cluster != nil && b.target != n.client {
		// The cluster client's own reload may be waiting for the silent node for good.
		go reloadSlots(n.pipe.cluster)
	}
	return err
}

// reloadSlots gives up in the end, or each timeout would leave a goroutine waiting.
func reloadSlots(cluster *redis.ClusterClient) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_ = cluster.ForEachMaster(ctx, func(context.Context, *redis.Client) error { return nil }) // it is asked only to reload
}

// A sharedTimeout is one context for all the pipelines that start within a second,
// which spares a lone caller a timer for each.
type sharedTimeout struct {
	current atomic.Pointer[timeoutContext]
}

type timeoutContext struct {
	context.Context
	stop    context.CancelFunc // never called: a pipeline may be using it until it ends
	renewAt time.Time
}

// atLeast returns a context that ends within a second after d, which must not vary.
func (s *sharedTimeout) atLeast(d time.Duration) context.Context {
	c, now := s.current.Load(), time.Now()
	if c == nil || now.After(c.renewAt) {
		c = &timeoutContext{renewAt: now.Add(time.Second)}
		c.Context, c.stop = context.WithDeadline(context.Background(), c.renewAt.Add(d))
		s.current.Store(c)
	}
	return c.Context
}

func execOn(ctx context.Context, rdb redis.UniversalClient, cmds []redis.Cmder) error {
	pipeline := rdb.Pipeline()
	_ = pipeline.BatchProcess(ctx, cmds...) // only appends
	_, err := pipeline.Exec(ctx)
	return err
}

// addHooks waits for the first pipeline, so that the user's own hooks come first.
func (n *node) addHooks() {
	if r := &n.pipe.router; r.cluster != nil {
		addHookOnce(r.cluster, routeHook{})
	} else if r.ring != nil {
		addHookOnce(r.ring, routeHook{})
	}
	if addHookOnce(n.client, nodeHook{}) && n.client.Options().TLSConfig != nil {
		dropIdle(n.client) // they were dialed without the hook
	}
}

// bounded returns client, or a view of it whose timeouts are neither beyond
// maxSilence nor too short for replicaWait.
func bounded(client *redis.Client, replicaWait time.Duration) *redis.Client {
	limit := func(timeout time.Duration) time.Duration {
		if timeout <= 0 {
			return maxSilence
		}
		return min(timeout, maxSilence)
	}
	o := client.Options()
	read := limit(o.ReadTimeout)
	if read <= replicaWait {
		read = replicaWait + time.Second
	}
	if read == o.ReadTimeout && limit(o.WriteTimeout) == o.WriteTimeout {
		return client
	}
	return client.WithTimeout(read)
}

// withinSilence gives up on a call of go-redis that does not heed its context.
// That call ends when its connection or its client is closed.
func withinSilence[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, maxSilence)
	defer cancel()
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := call(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

// dropIdle closes the idle connections of both pools: a pipeline that cannot dial
// takes one from the main pool.
func dropIdle(client *redis.Client) {
	view := client.WithTimeout(dropPatience)
	if client.PoolStats().PipelineStats != nil {
		dropEach(func() uint32 { return client.PoolStats().PipelineStats.IdleConns },
			func(ctx context.Context, cmd redis.Cmder) error { return execOn(ctx, view, []redis.Cmder{cmd}) })
	}
	dropEach(func() uint32 { return client.PoolStats().IdleConns }, view.Process)
}

// dropPatience is the wait for a new connection, if another caller takes the idle one.
const dropPatience = 100 * time.Millisecond

// dropEach empties one pool. go-redis has no call for that, but gives up a
// connection on which it fails to encode a command.
func dropEach(idle func() uint32, send func(context.Context, redis.Cmder) error) {
	for left := idle(); left > 0 && idle() > 0; left-- {
		ctx, cancel := context.WithTimeout(context.Background(), dropPatience)
		err := send(ctx, redis.NewCmd(ctx, "ping", dropConnection{}))
		if cancel(); !errors.Is(err, errDropped) {
			return
		}
	}
}

var errDropped = errors.New("quota closed an idle connection")

type dropConnection struct{}

func (dropConnection) MarshalBinary() ([]byte, error) { return nil, errDropped }
