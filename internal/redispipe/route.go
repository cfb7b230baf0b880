package redispipe

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A router finds the lane for a key. It talks to the nodes of a cluster
// directly, because go-redis's cluster pipeline waits for its slowest node and
// follows redirects in a way that hides what ran.
type router struct {
	pipe *Pipe
	rdb  redis.UniversalClient
	// One of these three is set.
	only    *lane
	cluster *redis.ClusterClient
	ring    *redis.Ring

	fuses  atomic.Bool // whether one script call may touch any keys of a node
	mapped atomic.Bool // whether the cluster client can route without I/O
	lanes  sync.Map    // by the node's *redis.Client

	mu      sync.Mutex
	detours map[string]*redis.Client // our own, for the addresses in redirects
}

func (r *router) connect(p *Pipe, rdb redis.UniversalClient) {
	r.pipe, r.rdb = p, rdb
	switch rdb := rdb.(type) {
	case *redis.ClusterClient:
		r.cluster, r.detours = rdb, map[string]*redis.Client{}
	case *redis.Ring:
		r.ring = rdb
		r.fuses.Store(true)
	default:
		r.only = newLane(p, rdb)
		_, direct := rdb.(*redis.Client)
		r.fuses.Store(direct)
	}
}

func (r *router) disconnect() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	var errs []error
	for _, client := range r.detours {
		errs = append(errs, client.Close())
	}
	clear(r.detours)
	return errors.Join(errs...)
}

// knownLane returns nil where laneFor might block or fail.
func (r *router) knownLane(key string) *lane {
	if r.cluster != nil && !r.mapped.Load() {
		return nil
	}
	l, _ := r.laneFor(context.Background(), key)
	return l
}

func (r *router) laneFor(ctx context.Context, key string) (*lane, error) {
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
	return r.laneOf(node), nil
}

func (r *router) laneOf(node *redis.Client) *lane {
	l, ok := r.lanes.Load(node)
	if !ok {
		l, _ = r.lanes.LoadOrStore(node, newLane(r.pipe, node))
	}
	return l.(*lane)
}

// leg returns the lane of the first command, and how many in a row share it.
func (r *router) leg(ctx context.Context, cmds []*Command) (first *lane, n int, err error) {
	for i, c := range cmds {
		l := c.via
		if l == nil {
			if i > 0 && cmds[i-1].via == nil && cmds[i-1].key == c.key {
				continue
			}
			if l, err = r.laneFor(ctx, c.key); err != nil {
				return nil, 0, err
			}
		}
		if i > 0 && l != first {
			return first, i, nil
		}
		first = l
	}
	return first, len(cmds), nil
}

// reroute picks the next node for a command that failed on a lane.
func (r *router) reroute(from *lane, c *Command) {
	movedTo, moved := redis.IsMovedError(c.err)
	askAt, ask := redis.IsAskError(c.err)
	node, direct := from.client.(*redis.Client)
	switch {
	case !direct && (moved || ask):
		c.doubt = c.err // a wrapped cluster client may have followed it
	case r.cluster == nil || c.pinned:
	case ask:
		c.via, c.asking, c.next = r.detour(node, askAt), true, sendNow
	case moved:
		c.via, c.asking, c.next = r.detour(node, movedTo), false, sendNow
		r.cluster.ReloadState(context.Background())
	case errors.Is(c.err, redis.ErrClosed) && r.mapped.Load() && r.knownLane(c.key) != from:
		c.via, c.asking, c.next = nil, false, sendNow // the node has left the cluster
	case c.next == sendLater || c.doubt != nil:
		c.via, c.asking = nil, false
		r.cluster.ReloadState(context.Background())
	}
}

// detour returns a lane to addr. The cluster client cannot lend one, as it does
// not know a node that is receiving its first slot.
func (r *router) detour(from *redis.Client, addr string) *lane {
	opts := *from.Options()
	if host, port, err := net.SplitHostPort(addr); err == nil && host == "" {
		host, _, _ = net.SplitHostPort(opts.Addr) // an empty host means the same one
		addr = net.JoinHostPort(host, port)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.detours[addr] == nil {
		opts.Addr, opts.NodeAddress, opts.MinIdleConns = addr, addr, 0
		opts.PushNotificationProcessor, opts.MaintNotificationsConfig, opts.ClientSideCacheConfig = nil, nil, nil
		r.detours[addr] = r.cluster.Options().NewClient(&opts)
	}
	return r.laneOf(r.detours[addr])
}

func (r *router) queued() (n int) {
	if r.only != nil {
		return len(r.only.queue)
	}
	for _, l := range r.lanes.Range {
		n += len(l.(*lane).queue)
	}
	return n
}
