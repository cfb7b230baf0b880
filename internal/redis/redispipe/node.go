package redispipe

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/quota/quota/internal/redis/goredis"
)

// A node is one server, and the queues to it.
type node struct {
	link     *goredis.Link
	identity atomic.Pointer[identity]
	// Writes that wait for replicas have a queue of their own, so that nothing
	// else waits with them. durable is nil if none do.
	queue, durable *nodeQueue
}

func (p *Pipe) nodeOf(server goredis.Server) *node {
	if known, ok := p.nodes.Load(server); ok {
		return known.(*node)
	}
	n := &node{link: p.client.Link(server)}
	n.queue = newNodeQueue(p, n, false)
	if p.opts.Replicas > 0 {
		n.durable = newNodeQueue(p, n, true)
	}
	first, _ := p.nodes.LoadOrStore(server, n)
	return first.(*node)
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

func (p *Pipe) queued() (total int) {
	if p.only != nil {
		return p.only.queued()
	}
	for _, n := range p.nodes.Range {
		total += n.(*node).queued()
	}
	return total
}

// knownNode returns nil where nodeFor might block or fail.
func (p *Pipe) knownNode(key string) *node {
	if !p.client.RoutesAtOnce() {
		return nil
	}
	n, _ := p.nodeFor(context.Background(), key)
	return n
}

func (p *Pipe) nodeFor(ctx context.Context, key string) (*node, error) {
	if p.only != nil {
		return p.only, nil
	}
	server, err := p.client.ServerFor(ctx, key)
	if err != nil {
		return nil, err
	}
	return p.nodeOf(server), nil
}

// sameNodeRun returns the node of the first command, or why it has none, and how
// many in a row share that.
func (p *Pipe) sameNodeRun(ctx context.Context, cmds []*Command) (first *node, n int, firstErr error) {
	for i, c := range cmds {
		to, err := c.via, error(nil)
		if to == nil {
			if i > 0 && cmds[i-1].via == nil && cmds[i-1].key == c.key {
				continue
			}
			to, err = p.nodeFor(ctx, c.key)
		}
		switch {
		case i > 0 && to != first:
			return first, i, firstErr
		case err != nil && !goredis.IsFailedShard(err):
			return nil, len(cmds), err
		}
		first, firstErr = to, err
	}
	return first, len(cmds), firstErr
}

// reroute picks the next node for a command that failed on one.
func (p *Pipe) reroute(from *node, c *Command) {
	server := from.link.Server()
	addr, redirected := goredis.RedirectAddr(c.err)
	switch {
	case redirected && server.IsHidden():
		c.next = sendLater // A hidden cluster client could not follow it yet.
	case !p.client.IsCluster():
	case redirected:
		c.via = p.nodeOf(p.client.ServerAt(addr, server))
		c.asking = goredis.Classify(c.err) == goredis.Asked
		c.next = sendNow
		if !c.asking {
			p.client.ReloadSlots()
		}
	case goredis.IsClosed(c.err) && p.client.RoutesAtOnce() && p.knownNode(c.key) != from:
		c.forgetRedirect() // The node has left the cluster.
		c.next = sendNow
	case c.next == sendLater || c.unknown != nil:
		c.forgetRedirect()
		p.client.ReloadSlots()
	}
}

// forgetRedirect routes the command as for its first try.
func (c *Command) forgetRedirect() {
	c.via = c.onlyOn.node
	c.asking = false
}
