// Package goredis has everything that relies on how go-redis works inside, so that
// an upgrade of it needs a look in one place. It offers what go-redis does not:
//
//   - A [Cmd] knows whether it was sent, and is never sent again behind our back.
//   - A pipeline goes to one [Server] of a cluster, through the user's wrapper and hooks.
//   - A [Link] replaces connections that are silent or closed, and notices when it may
//     have reached another server.
//   - [Classify] says what an error means for the command that got it.
//
// contract_test.go has a test for each assumption, and names the one that broke.
package goredis

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A Client finds the server for a key. The servers of a cluster are then used
// directly, because go-redis's cluster pipeline waits for its slowest node, sends
// WAIT to any of them, and follows redirects in a way that hides what ran.
type Client struct {
	inner redis.UniversalClient // as [Unwrap] gives it
	// front is where pipelines start, so that the user's wrapper and hooks see them.
	front redis.UniversalClient
	// With neither of these, there is one server.
	cluster *redis.ClusterClient
	ring    *redis.Ring
	// mixesKeys is whether one command may have any keys of a server.
	mixesKeys bool

	// hasSlots is set while the cluster client can route without I/O.
	hasSlots atomic.Bool

	mu        sync.Mutex
	redirects map[string]*redis.Client // our own, by the addresses in redirects
}

// A Server is one Redis that a [Client] reaches. It can be a map key.
type Server struct {
	client *redis.Client // nil if the user's client hides its servers
}

// IsHidden reports whether the user's client does the routing out of our sight.
func (s Server) IsHidden() bool { return s.client == nil }

// Wrap returns a Client over rdb, which stays the caller's to close.
func Wrap(rdb redis.UniversalClient) *Client {
	c := &Client{redirects: map[string]*redis.Client{}}
	c.inner, c.front = unwrap(rdb)
	c.cluster, _ = c.inner.(*redis.ClusterClient)
	c.ring, _ = c.inner.(*redis.Ring)
	switch rdb.(type) { // A wrapper may look at a script's keys.
	case *redis.Client, *redis.Ring:
		c.mixesKeys = true
	}
	return c
}

// Close closes the clients that were made for redirects.
func (c *Client) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var errs []error
	for _, client := range c.redirects {
		errs = append(errs, client.Close())
	}
	clear(c.redirects)
	return errors.Join(errs...)
}

// Inner returns the user's client, as [Unwrap] gives it.
func (c *Client) Inner() redis.UniversalClient { return c.inner }

// IsCluster reports whether keys can move between the servers.
func (c *Client) IsCluster() bool { return c.cluster != nil }

// MixesKeys reports whether one command may have keys of several slots.
func (c *Client) MixesKeys() bool { return c.mixesKeys }

// OnlyServer returns the server for all keys, if there is just one.
func (c *Client) OnlyServer() (Server, bool) {
	client, _ := c.inner.(*redis.Client)
	return Server{client}, c.cluster == nil && c.ring == nil
}

// RoutesAtOnce reports whether ServerFor needs no I/O.
func (c *Client) RoutesAtOnce() bool { return c.cluster == nil || c.hasSlots.Load() }

// ServerFor returns the primary that has key.
func (c *Client) ServerFor(ctx context.Context, key string) (Server, error) {
	switch {
	case c.ring != nil:
		client, err := c.ring.GetShardClientForKey(key)
		return Server{client}, err
	case c.cluster == nil:
		only, _ := c.OnlyServer()
		return only, nil
	case c.hasSlots.Load():
		return c.primaryFor(ctx, key)
	}
	return withinSilence(ctx, func(ctx context.Context) (Server, error) { return c.primaryFor(ctx, key) })
}

func (c *Client) primaryFor(ctx context.Context, key string) (Server, error) {
	client, err := c.cluster.MasterForKey(ctx, key)
	hasSlots := err == nil || IsFailedShard(err)
	if hasSlots != c.hasSlots.Load() {
		c.hasSlots.Store(hasSlots)
	}
	return Server{client}, err
}

// IsFailedShard reports whether a key has no server because its own primary is
// marked as failed, which says nothing about other keys.
func IsFailedShard(err error) bool { return errors.Is(err, redis.ErrClusterTopologyUnhealthy) }

// ReloadSlots has the cluster client read its map of slots again, in the background.
func (c *Client) ReloadSlots() { c.cluster.ReloadState(context.Background()) }

// ServerAt returns the server that another has redirected to. The cluster client
// cannot lend it, as it does not know a node that is receiving its first slot.
func (c *Client) ServerAt(addr string, from Server) Server {
	opts := *from.client.Options()
	if host, port, err := net.SplitHostPort(addr); err == nil && host == "" {
		host, _, _ = net.SplitHostPort(opts.Addr) // An empty host means the same one.
		addr = net.JoinHostPort(host, port)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.redirects[addr] == nil {
		opts.Addr = addr
		opts.NodeAddress = addr
		opts.MinIdleConns = 0
		// These belong to the client that they were made for.
		opts.PushNotificationProcessor = nil
		opts.MaintNotificationsConfig = nil
		opts.ClientSideCacheConfig = nil
		c.redirects[addr] = c.cluster.Options().NewClient(&opts)
	}
	return Server{c.redirects[addr]}
}
