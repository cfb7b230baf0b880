package redisstore

import (
	"context"
	"slices"
	"strconv"

	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A bucket starts as one set. One that has no room for more ids gets the member
// hasChildren, and passes them on to the two sets whose keys end in a further bit
// of the hash: with more, a few ids would cost a few commands each. No id ever
// moves, and a parent outlives its children.
const (
	// capacity is below the 512 up to which Redis keeps integers in 8 bytes each.
	capacity    = 500
	hasChildren = 0
	maxDepth    = 63
)

// A set is one key of the tree, as it was read.
type set struct {
	key    string
	parent *set
	depth  int
	ids    []int // positions in the group of those that would be here or below
	size   int64
	millis int64 // left to live
	split  bool  // the ids are passed on
}

// readSets marks the ids that have counted. For a group with a life it goes on down
// to sets that have room for the others.
func (f *idSets) readSets(ctx context.Context, groups []*idGroup) {
	level := make(map[*idGroup][]*set, len(groups))
	for _, g := range groups {
		root := &set{key: g.setKey, ids: make([]int, len(g.hashes))}
		for i := range root.ids {
			root.ids[i] = i
		}
		level[g] = []*set{root}
	}
	for len(groups) > 0 {
		f.readLevel(ctx, groups, level)
		var deeper []*idGroup
		for _, g := range groups {
			if g.err != nil {
				continue
			}
			g.sets = append(g.sets, level[g]...)
			level[g] = g.children(level[g])
			if len(level[g]) > 0 {
				deeper = append(deeper, g)
			}
		}
		groups = deeper
	}
}

func (f *idSets) readLevel(ctx context.Context, groups []*idGroup, level map[*idGroup][]*set) {
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range level[g] {
			cmds = append(cmds, command(redispipe.Repeatable, set.key, []any{"scard", &set.key}))
		}
		return cmds
	}, func(g *idGroup, cmds []*redispipe.Command) {
		for i, set := range level[g] {
			set.size, _ = cmds[i].Reply().(int64)
		}
	})

	var bare []redisexpiry.Expiry // left by a process that died before its PEXPIRE
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range level[g] {
			if set.size > 0 {
				args := append(make([]any, 0, 3+len(set.ids)), "smismember", &set.key, hasChildren)
				cmds = append(cmds, command(redispipe.Repeatable, set.key, g.appendHashes(args, set.ids)),
					command(redispipe.Repeatable, set.key, []any{"pttl", &set.key}))
			}
		}
		return cmds
	}, func(g *idGroup, cmds []*redispipe.Command) {
		for _, set := range level[g] {
			if set.size == 0 {
				continue
			}
			g.takeMembers(set, cmds[0])
			set.millis, _ = cmds[1].Reply().(int64)
			if set.millis == -1 && g.life > 0 {
				bare = append(bare, redisexpiry.Expiry{Key: set.key, Millis: max(g.life, f.idMillis(0))})
			}
			cmds = cmds[2:]
		}
	})
	f.expiry.Repair(bare...)
}

func (g *idGroup) appendHashes(args []any, ids []int) []any {
	for _, i := range ids {
		args = append(args, &g.hashes[i])
	}
	return args
}

func (g *idGroup) takeMembers(set *set, smismember *redispipe.Command) {
	found, _ := smismember.Reply().([]any)
	if len(found) != 1+len(set.ids) {
		g.err = unexpected(smismember)
		return
	}
	set.split = found[0] == int64(1)
	for n, i := range set.ids {
		if found[1+n] == int64(1) {
			g.states[i] = counted
		}
	}
}

// children returns the sets to read after those of one level.
func (g *idGroup) children(level []*set) (next []*set) {
	for _, parent := range level {
		open := slices.DeleteFunc(slices.Clone(parent.ids), func(i int) bool { return g.states[i] == counted })
		isFull := g.life > 0 && int(parent.size)+len(open) > capacity
		parent.split = (parent.split || isFull) && parent.depth < maxDepth
		if !parent.split {
			continue
		}
		var byBit [2][]int
		for _, i := range open {
			bit := uint64(g.hashes[i]) << parent.depth >> 63
			byBit[bit] = append(byBit[bit], i)
		}
		stem := parent.key
		if parent.depth == 0 {
			stem += ":"
		}
		for bit, ids := range byBit {
			if ids != nil {
				next = append(next, &set{key: stem + strconv.Itoa(bit), parent: parent, depth: parent.depth + 1, ids: ids})
			}
		}
	}
	return next
}

// additions calls add, children first, with the members that each set needs for
// the tree to hold the chosen ids.
func (g *idGroup) additions(chosen func(i int) bool, add func(set *set, members []any)) {
	var leadsOn map[*set]bool
	for _, s := range slices.Backward(g.sets) {
		var members []any
		if leadsOn[s] {
			members = []any{hasChildren}
		} else if !s.split {
			members = g.appendHashes(make([]any, 0, len(s.ids)), slices.DeleteFunc(slices.Clone(s.ids), func(i int) bool { return !chosen(i) }))
		}
		if len(members) == 0 {
			continue
		}
		add(s, members)
		if s.parent != nil {
			if leadsOn == nil {
				leadsOn = map[*set]bool{}
			}
			leadsOn[s.parent] = true
		}
	}
}

// appendAdds appends the commands that add the chosen ids. They shorten no expiry.
func (g *idGroup) appendAdds(cmds []*redispipe.Command, traits redispipe.Trait, origin redispipe.Origin, chosen func(i int) bool) []*redispipe.Command {
	g.additions(chosen, func(set *set, members []any) {
		cmds = append(cmds,
			command(redispipe.Repeatable|traits, set.key, slices.Concat([]any{"sadd", &set.key}, members)).OnlyOn(origin),
			command(redispipe.InSequence|traits, set.key, []any{"pexpire", &set.key, max(g.life, set.millis)}))
	})
	return cmds
}
