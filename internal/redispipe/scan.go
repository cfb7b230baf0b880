package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/driver"
)

// scanCount is how many keys one SCAN looks at, which takes Redis about a
// millisecond. Fewer would cost many round trips when one day in thirty matches.
const scanCount = 1000

// Scan passes visit the keys that match a glob, from every primary, in pages
// that can be empty.
func (p *Pipe) Scan(ctx context.Context, match string, visit func(keys []string) error) error {
	if err := p.Enter(ctx); err != nil {
		return err
	}
	defer p.Leave()
	queues := []*nodeQueue{p.only}
	if p.only == nil {
		nodes, err := Primaries(ctx, p.rdb)
		if err != nil {
			return Unavailable(err)
		}
		queues = driver.Map(nodes, p.queueOf)
	}
	for _, q := range queues {
		for cursor := ""; cursor != "0"; {
			if p.Closed() {
				return driver.ErrClosed
			}
			keys, err := p.scanPage(ctx, q, &cursor, match)
			if err != nil {
				return Unavailable(fmt.Errorf("scan: %w", err))
			}
			if err := visit(keys); err != nil {
				return err
			}
		}
	}
	return nil
}

// scanPage retries only the first page: after a failover or restart, the cursor
// would skip keys without a sign.
func (p *Pipe) scanPage(ctx context.Context, q *nodeQueue, cursor *string, match string) ([]string, error) {
	c := &Command{traits: Repeatable, via: q, pinned: true, args: []any{"scan", "0", "match", match, "count", scanCount}}
	try := p.Run
	if *cursor != "" {
		c.args[1], try = *cursor, p.send
	}
	if !p.Detach(ctx, func() { try(ctx, []*Command{c}) }) {
		return nil, ctx.Err()
	}
	reply, _ := c.reply.([]any)
	if len(reply) != 2 {
		return nil, cmp.Or(c.err, fmt.Errorf("SCAN answered %v", c.reply))
	}
	*cursor, _ = reply[0].(string)
	keys, _ := reply[1].([]any)
	return driver.Map(keys, func(key any) string { name, _ := key.(string); return name }), nil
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
