package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"
)

// Spread sorts items by the node of their key, keeping their order, and calls
// work for each node at once, so that a slow node holds up no other.
func Spread[T any](ctx context.Context, p *Pipe, items []T, keyOf func(*T) string, work func([]*T)) {
	groups := map[*lane][]*T{}
	var routeErr error // work meets it again, and can retry
	for i := range items {
		var l *lane
		if p.only == nil && routeErr == nil && len(items) > 1 {
			l, routeErr = p.laneFor(ctx, keyOf(&items[i]))
		}
		groups[l] = append(groups[l], &items[i])
	}
	var wg sync.WaitGroup
	for _, group := range groups {
		if len(groups) == 1 {
			work(group)
		} else {
			wg.Go(func() { work(group) })
		}
	}
	wg.Wait()
}

// RunGroups is Run for groups of commands, each on one slot, whose order among
// each other does not matter.
func (p *Pipe) RunGroups(ctx context.Context, groups [][]*Command) {
	Spread(ctx, p, groups, func(group *[]*Command) string { return (*group)[0].key }, func(node []*[]*Command) {
		var cmds []*Command
		for _, group := range node {
			cmds = append(cmds, *group...)
		}
		p.Run(ctx, cmds)
	})
}

// Primaries returns a client for each primary of a cluster, shard of a ring or
// single server, in order of address. They are closed with rdb.
func Primaries(ctx context.Context, rdb redis.UniversalClient) (nodes []*redis.Client, err error) {
	var mu sync.Mutex
	add := func(_ context.Context, node *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		nodes = append(nodes, node)
		return nil
	}
	switch rdb := rdb.(type) {
	case *redis.Client:
		nodes = append(nodes, rdb)
	case *redis.ClusterClient:
		if err = rdb.ForEachMaster(ctx, add); err == nil {
			nodes = withoutReplaced(ctx, nodes)
		}
	case *redis.Ring:
		err = rdb.ForEachShard(ctx, add)
	default:
		err = fmt.Errorf("cannot list the primaries of a %T", rdb)
	}
	if err == nil && len(nodes) == 0 {
		err = errors.New("no node serves any keys")
	}
	slices.SortFunc(nodes, func(a, b *redis.Client) int { return cmp.Compare(a.Options().Addr, b.Options().Addr) })
	return nodes, err
}

// withoutReplaced drops dead primaries whose slots have passed to others, which
// go-redis still lists. If it cannot account for every slot, it drops none.
func withoutReplaced(ctx context.Context, nodes []*redis.Client) []*redis.Client {
	var live []*redis.Client
	for _, node := range nodes {
		if node.Ping(ctx).Err() == nil {
			live = append(live, node)
		}
	}
	if len(live) == len(nodes) || len(live) == 0 {
		return nodes
	}
	slots, err := live[0].ClusterSlots(ctx).Result() //nolint:staticcheck // its successor needs Redis 7.0
	orphaned := func(slot redis.ClusterSlot) bool {
		return len(slot.Nodes) == 0 || !slices.ContainsFunc(live, func(node *redis.Client) bool {
			return node.NodeAddress() == slot.Nodes[0].Addr || node.Options().Addr == slot.Nodes[0].Addr
		})
	}
	if err != nil || slices.ContainsFunc(slots, orphaned) {
		return nodes
	}
	return live
}

// A Scanner walks the keys of one primary.
type Scanner struct {
	lane   *lane
	match  string
	cursor string
}

// Scanners returns a Scanner for each primary, for the keys that match a glob.
func (p *Pipe) Scanners(ctx context.Context, match string) ([]*Scanner, error) {
	if p.only != nil {
		return []*Scanner{{lane: p.only, match: match}}, nil
	}
	nodes, err := Primaries(ctx, p.rdb)
	scanners := make([]*Scanner, len(nodes))
	for i, node := range nodes {
		scanners[i] = &Scanner{lane: p.laneOf(node), match: match}
	}
	return scanners, err
}

// Done reports whether the last page has been read.
func (s *Scanner) Done() bool { return s.cursor == "0" }

// Next returns a page of keys, which can be empty. Only the first is retried:
// after a failover or restart, the cursor would skip keys without a sign.
func (s *Scanner) Next(ctx context.Context, count int) ([]string, error) {
	c := &Command{traits: Repeatable, via: s.lane, pinned: true, args: []any{"scan", "0", "match", s.match, "count", count}}
	p, try := s.lane.pipe, s.lane.pipe.Run
	if s.cursor != "" {
		c.args[1], try = s.cursor, p.send
	}
	if !p.Detach(ctx, func() { try(ctx, []*Command{c}) }) {
		return nil, ctx.Err()
	}
	if c.err != nil {
		return nil, c.err
	}
	reply, _ := c.reply.([]any)
	if len(reply) != 2 {
		return nil, fmt.Errorf("SCAN answered %v", c.reply)
	}
	s.cursor, _ = reply[0].(string)
	values, _ := reply[1].([]any)
	keys := make([]string, len(values))
	for i, value := range values {
		keys[i], _ = value.(string)
	}
	return keys, nil
}
