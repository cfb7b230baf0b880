package redispipe

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A router finds the node for a key. It talks to the nodes of a cluster
// directly, because go-redis's cluster pipeline waits for its slowest node,
// sends WAIT to any, and follows redirects in a way that hides what ran.
type router struct {
	pipe *Pipe
	rdb  redis.UniversalClient // as [Unwrap] gives it
	// front is where pipelines start, so that the user's wrapper and hooks see them.
	front redis.UniversalClient
	// One of these three is set.
	only    *node
	cluster *redis.ClusterClient
	ring    *redis.Ring

	merges atomic.Bool // whether one script call may touch any keys of a node
	mapped atomic.Bool // whether the cluster client can route without I/O
	nodes  sync.Map    // by their *redis.Client

	mu        sync.Mutex
	redirects map[string]*redis.Client // our own, for the addresses in redirects
}

func (r *router) connect(p *Pipe, rdb redis.UniversalClient) {
	r.pipe = p
	r.rdb, r.front = unwrap(rdb)
	switch inner := r.rdb.(type) {
	case *redis.ClusterClient:
		r.cluster, r.redirects = inner, map[string]*redis.Client{}
	case *redis.Ring:
		r.ring = inner
	default:
		client, _ := inner.(*redis.Client)
		r.only = r.nodeOf(client)
	}
	switch rdb.(type) { // a wrapper may look at a script's keys
	case *redis.Client, *redis.Ring:
		r.merges.Store(true)
	}
}

func (r *router) disconnect() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var errs []error
	for _, client := range r.redirects {
		errs = append(errs, client.Close())
	}
	clear(r.redirects)
	return errors.Join(errs...)
}

// knownNode returns nil where nodeFor might block or fail.
func (r *router) knownNode(key string) *node {
	if r.cluster != nil && !r.mapped.Load() {
		return nil
	}
	n, _ := r.nodeFor(context.Background(), key)
	return n
}

func (r *router) nodeFor(ctx context.Context, key string) (*node, error) {
	var (
		client *redis.Client
		err    error
	)
	switch {
	case r.only != nil:
		return r.only, nil
	case r.ring != nil:
		client, err = r.ring.GetShardClientForKey(key)
	case r.mapped.Load():
		client, err = r.masterFor(ctx, key)
	default:
		client, err = withinSilence(ctx, func(ctx context.Context) (*redis.Client, error) { return r.masterFor(ctx, key) })
	}
	if err != nil {
		return nil, err
	}
	return r.nodeOf(client), nil
}

func (r *router) masterFor(ctx context.Context, key string) (*redis.Client, error) {
	client, err := r.cluster.MasterForKey(ctx, key)
	if mapped := err == nil || isFailedShard(err); mapped != r.mapped.Load() {
		r.mapped.Store(mapped)
	}
	return client, err
}

// isFailedShard reports whether a key has no node because its own primary is
// marked as failed, which says nothing about other keys.
func isFailedShard(err error) bool { return errors.Is(err, redis.ErrClusterTopologyUnhealthy) }

func (r *router) nodeOf(client *redis.Client) *node {
	n, ok := r.nodes.Load(client)
	if !ok {
		n, _ = r.nodes.LoadOrStore(client, newNode(r.pipe, client))
	}
	return n.(*node)
}

// sameNodeRun returns the node of the first command, or why it has none, and how
// many in a row share that.
func (r *router) sameNodeRun(ctx context.Context, cmds []*Command) (first *node, n int, firstErr error) {
	for i, c := range cmds {
		to, err := c.via, error(nil)
		if to == nil {
			if i > 0 && cmds[i-1].via == nil && cmds[i-1].key == c.key {
				continue
			}
			to, err = r.nodeFor(ctx, c.key)
		}
		switch {
		case i > 0 && to != first:
			return first, i, firstErr
		case err != nil && !isFailedShard(err):
			return nil, len(cmds), err
		}
		first, firstErr = to, err
	}
	return first, len(cmds), firstErr
}

// reroute picks the next node for a command that failed on one.
func (r *router) reroute(from *node, c *Command) {
	movedTo, moved := redis.IsMovedError(c.err)
	askAt, ask := redis.IsAskError(c.err)
	switch {
	case from.client == nil && (moved || ask):
		c.next = sendLater // a hidden cluster client could not follow it yet
	case r.cluster == nil:
	case ask:
		c.via, c.asking, c.next = r.redirectTo(from.client, askAt), true, sendNow
	case moved:
		c.via, c.asking, c.next = r.redirectTo(from.client, movedTo), false, sendNow
		r.cluster.ReloadState(context.Background())
	case errors.Is(c.err, redis.ErrClosed) && r.mapped.Load() && r.knownNode(c.key) != from:
		c.via, c.asking, c.next = nil, false, sendNow // the node has left the cluster
	case c.next == sendLater || c.doubt != nil:
		c.via, c.asking = nil, false
		r.cluster.ReloadState(context.Background())
	}
}

// redirectTo returns the node at addr. The cluster client cannot lend one, as it does
// not know a node that is receiving its first slot.
func (r *router) redirectTo(from *redis.Client, addr string) *node {
	opts := *from.Options()
	if host, port, err := net.SplitHostPort(addr); err == nil && host == "" {
		host, _, _ = net.SplitHostPort(opts.Addr) // an empty host means the same one
		addr = net.JoinHostPort(host, port)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.redirects[addr] == nil {
		opts.Addr, opts.NodeAddress, opts.MinIdleConns = addr, addr, 0
		opts.PushNotificationProcessor, opts.MaintNotificationsConfig, opts.ClientSideCacheConfig = nil, nil, nil
		r.redirects[addr] = r.cluster.Options().NewClient(&opts)
	}
	return r.nodeOf(r.redirects[addr])
}

func (r *router) queued() (total int) {
	if r.only != nil {
		return r.only.queued()
	}
	for _, n := range r.nodes.Range {
		total += n.(*node).queued()
	}
	return total
}
