package redispipe

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
)

// ByNode sorts items by the node of their key, keeping their order, and calls
// work for each node at once, so that a slow node holds up no other.
func ByNode[T any](ctx context.Context, p *Pipe, items []T, keyOf func(*T) string, work func([]*T)) {
	if len(items) == 0 {
		return
	}
	if p.only != nil || len(items) == 1 {
		all := make([]*T, len(items))
		for i := range items {
			all[i] = &items[i]
		}
		work(all)
		return
	}
	groups := map[*node][]*T{} // under nil are those without one, for work to retry
	routable := true
	for i := range items {
		var n *node
		if routable {
			var err error
			n, err = p.nodeFor(ctx, keyOf(&items[i]))
			routable = err == nil || goredis.IsFailedShard(err)
		}
		groups[n] = append(groups[n], &items[i])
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

// runGroups is Run for groups of commands, each on one slot, whose order among
// each other does not matter.
func (p *Pipe) runGroups(ctx context.Context, groups [][]*Command) {
	ByNode(ctx, p, groups, func(group *[]*Command) string { return (*group)[0].key }, func(node []*[]*Command) {
		var cmds []*Command
		for _, group := range node {
			cmds = append(cmds, *group...)
		}
		p.Run(ctx, cmds)
	})
}

// ReadEach runs a group of reads for each item, and parses their replies.
func ReadEach[T, V any](ctx context.Context, p *Pipe, items []T, read func(T) []*Command, parse func([]*Command) (V, error)) (values []V, err error) {
	if err := p.Enter(ctx); err != nil {
		return nil, err
	}
	defer p.Leave()
	groups, values := driver.Map(items, read), make([]V, len(items))
	if !p.Detach(ctx, func() { p.runGroups(ctx, groups) }) {
		return nil, Unavailable(ctx.Err())
	}
	for i, group := range groups {
		if values[i], err = parse(group); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// WriteEach runs groups of writes and then after, even if ctx ends first. It
// returns the first failure.
func (p *Pipe) WriteEach(ctx context.Context, groups [][]*Command, after func()) error {
	if err := p.Enter(ctx); err != nil {
		return err
	}
	defer p.Leave()
	ended := p.Detach(ctx, func() {
		p.runGroups(ctx, groups)
		after()
	})
	if !ended {
		return Unknown(ctx.Err())
	}
	return cmp.Or(driver.Map(slices.Concat(groups...), (*Command).Failure)...)
}

// FirstOfEachNode returns the positions of those keys that are the first on their node.
func (p *Pipe) FirstOfEachNode(ctx context.Context, keys []string) (positions []int, err error) {
	if err := p.Enter(ctx); err != nil {
		return nil, err
	}
	defer p.Leave()
	if p.only != nil {
		return []int{0}, nil
	}
	seen := map[*node]bool{}
	for i, key := range keys {
		n, err := p.nodeFor(ctx, key)
		if err != nil {
			if p.client.IsCluster() {
				p.client.ReloadSlots()
			}
			return nil, Unavailable(err)
		}
		if !seen[n] {
			seen[n] = true
			positions = append(positions, i)
		}
	}
	return positions, nil
}
