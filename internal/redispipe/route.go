package redispipe

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A router finds the queue for a key. It talks to the nodes of a cluster
// directly, because go-redis's cluster pipeline waits for its slowest node and
// follows redirects in a way that hides what ran.
type router struct {
	pipe *Pipe
	rdb  redis.UniversalClient
	// One of these three is set.
	only    *nodeQueue
	cluster *redis.ClusterClient
	ring    *redis.Ring

	merges atomic.Bool // whether one script call may touch any keys of a node
	mapped atomic.Bool // whether the cluster client can route without I/O
	queues sync.Map    // by the node's *redis.Client

	mu        sync.Mutex
	redirects map[string]*redis.Client // our own, for the addresses in redirects
}

func (r *router) connect(p *Pipe, rdb redis.UniversalClient) {
	r.pipe, r.rdb = p, rdb
	switch rdb := rdb.(type) {
	case *redis.ClusterClient:
		r.cluster, r.redirects = rdb, map[string]*redis.Client{}
	case *redis.Ring:
		r.ring = rdb
		r.merges.Store(true)
	default:
		r.only = newNodeQueue(p, rdb)
		_, direct := rdb.(*redis.Client)
		r.merges.Store(direct)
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

// knownQueue returns nil where queueFor might block or fail.
func (r *router) knownQueue(key string) *nodeQueue {
	if r.cluster != nil && !r.mapped.Load() {
		return nil
	}
	q, _ := r.queueFor(context.Background(), key)
	return q
}

func (r *router) queueFor(ctx context.Context, key string) (*nodeQueue, error) {
	var (
		node *redis.Client
		err  error
	)
	switch {
	case r.only != nil:
		return r.only, nil
	case r.ring != nil:
		node, err = r.ring.GetShardClientForKey(key)
	default:
		if node, err = r.cluster.MasterForKey(ctx, key); r.mapped.Load() != (err == nil) {
			r.mapped.Store(err == nil)
		}
	}
	if err != nil {
		return nil, err
	}
	return r.queueOf(node), nil
}

func (r *router) queueOf(node *redis.Client) *nodeQueue {
	q, ok := r.queues.Load(node)
	if !ok {
		q, _ = r.queues.LoadOrStore(node, newNodeQueue(r.pipe, node))
	}
	return q.(*nodeQueue)
}

// sameNodeRun returns the queue of the first command, and how many in a row share it.
func (r *router) sameNodeRun(ctx context.Context, cmds []*Command) (first *nodeQueue, n int, err error) {
	for i, c := range cmds {
		q := c.via
		if q == nil {
			if i > 0 && cmds[i-1].via == nil && cmds[i-1].key == c.key {
				continue
			}
			if q, err = r.queueFor(ctx, c.key); err != nil {
				return nil, 0, err
			}
		}
		if i > 0 && q != first {
			return first, i, nil
		}
		first = q
	}
	return first, len(cmds), nil
}

// reroute picks the next node for a command that failed on a queue.
func (r *router) reroute(from *nodeQueue, c *Command) {
	movedTo, moved := redis.IsMovedError(c.err)
	askAt, ask := redis.IsAskError(c.err)
	node, direct := from.client.(*redis.Client)
	switch {
	case !direct && (moved || ask):
		c.doubt = c.err // a wrapped cluster client may have followed it
	case r.cluster == nil || c.pinned:
	case ask:
		c.via, c.asking, c.next = r.redirectTo(node, askAt), true, sendNow
	case moved:
		c.via, c.asking, c.next = r.redirectTo(node, movedTo), false, sendNow
		r.cluster.ReloadState(context.Background())
	case errors.Is(c.err, redis.ErrClosed) && r.mapped.Load() && r.knownQueue(c.key) != from:
		c.via, c.asking, c.next = nil, false, sendNow // the node has left the cluster
	case c.next == sendLater || c.doubt != nil:
		c.via, c.asking = nil, false
		r.cluster.ReloadState(context.Background())
	}
}

// redirectTo returns a queue to addr. The cluster client cannot lend one, as it does
// not know a node that is receiving its first slot.
func (r *router) redirectTo(from *redis.Client, addr string) *nodeQueue {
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
	return r.queueOf(r.redirects[addr])
}

func (r *router) queued() (n int) {
	if r.only != nil {
		return len(r.only.waiting)
	}
	for _, q := range r.queues.Range {
		n += len(q.(*nodeQueue).waiting)
	}
	return n
}
