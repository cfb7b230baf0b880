package goredis

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxSilence is the longest wait for a reply, whatever the client's timeouts.
// Without it, a connection that has gone silent would never be replaced.
const maxSilence = 7 * time.Second

// A Link sends pipelines to one server.
type Link struct {
	owner  *Client
	server Server

	prepare  sync.Once
	dials    atomic.Pointer[dialLog]
	failures atomic.Uint32
	// The second is for pipelines that wait for replicas.
	timeouts [2]sharedTimeout
}

// Link returns a new link to server.
func (c *Client) Link(server Server) *Link { return &Link{owner: c, server: server} }

// Server returns what the link was made with.
func (l *Link) Server() Server { return l.server }

// Generation changes whenever the link may have reached another server process, as
// after a restart or a failover. It has changed by the time that a command is
// written to such a process. It also changes if only a connection was lost.
func (l *Link) Generation() uint32 {
	generation := l.failures.Load()
	if dials := l.dials.Load(); dials != nil {
		generation += dials.reconnects.Load()
	}
	return generation
}

// Exec sends p, which WAIT may hold up for replicaWait. That must be zero or always
// the same. No caller's context applies, as a pipeline is everyone's.
func (l *Link) Exec(p *Pipeline, replicaWait time.Duration) error {
	timeout := &l.timeouts[min(replicaWait, 1)]
	err := l.exec(timeout.atLeast(max(maxSilence, replicaWait+time.Second)), p, replicaWait)
	if err != nil && !IsReply(err) && !errors.Is(err, ErrWithdrawn) {
		l.failures.Add(1)
	}
	return err
}

func (l *Link) exec(ctx context.Context, p *Pipeline, replicaWait time.Duration) error {
	front, client := l.owner.front, l.server.client
	if client == nil {
		return execOn(ctx, front, p.cmds)
	}
	l.prepare.Do(l.addHooks)
	p.target = bounded(client, replicaWait)
	isView := p.target != client
	if _, only := l.owner.OnlyServer(); only && isView {
		front = p.target
	}
	err := execOn(ctx, front, p.cmds)
	if err == nil {
		return nil
	}
	if IsTimeout(err) || errors.Is(err, ErrStale) {
		dropIdle(client) // They have most likely met the same fate.
	}
	if IsTimeout(err) && l.owner.cluster != nil && isView {
		// The cluster client's own reload may be waiting for the silent node for good.
		go reloadSlots(l.owner.cluster)
	}
	return err
}

// addHooks waits for the first pipeline, so that the user's own hooks come first.
func (l *Link) addHooks() {
	switch {
	case l.owner.cluster != nil:
		addHookOnce(l.owner.cluster, newRouteHook)
	case l.owner.ring != nil:
		addHookOnce(l.owner.ring, newRouteHook)
	}
	client := l.server.client
	dials, added := addHookOnce(client, func(dials *dialLog) redis.Hook {
		dials.removed = removedConns(client)
		return serverHook{client, dials}
	})
	l.dials.Store(dials)
	if added && client.Options().TLSConfig != nil {
		dropIdle(client) // They were dialed without the hook.
	}
}

// reloadSlots gives up in the end, or each timeout would leave a goroutine waiting.
func reloadSlots(cluster *redis.ClusterClient) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_ = cluster.ForEachMaster(ctx, func(context.Context, *redis.Client) error { return nil }) // it is asked only to reload
}

func execOn(ctx context.Context, rdb redis.UniversalClient, cmds []redis.Cmder) error {
	pipeline := rdb.Pipeline()
	_ = pipeline.BatchProcess(ctx, cmds...) // only appends
	_, err := pipeline.Exec(ctx)
	return err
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
