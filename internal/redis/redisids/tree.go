package redisids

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
	ids    []int // positions in the lot of those that would be here or below
	size   int64
	millis int64 // left to live
	split  bool  // the ids are passed on
}

// readSets marks the ids that have counted. For a lot with a life it goes on down
// to sets that have room for the others.
func (s *Sets) readSets(ctx context.Context, lots []*lot) {
	level := make(map[*lot][]*set, len(lots))
	for _, l := range lots {
		root := &set{key: l.setKey, ids: make([]int, len(l.hashes))}
		for i := range root.ids {
			root.ids[i] = i
		}
		level[l] = []*set{root}
	}
	for len(lots) > 0 {
		s.readLevel(ctx, lots, level)
		var deeper []*lot
		for _, l := range lots {
			if l.err != nil {
				continue
			}
			l.sets = append(l.sets, level[l]...)
			if level[l] = l.children(level[l]); len(level[l]) > 0 {
				deeper = append(deeper, l)
			}
		}
		lots = deeper
	}
}

func (s *Sets) readLevel(ctx context.Context, lots []*lot, level map[*lot][]*set) {
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range level[l] {
			cmds = append(cmds, command(redispipe.Repeatable, set.key, []any{"scard", &set.key}))
		}
		return cmds
	}, func(l *lot, cmds []*redispipe.Command) {
		for i, set := range level[l] {
			set.size, _ = cmds[i].Reply().(int64)
		}
	})

	var bare []redisexpiry.Expiry // left by a process that died before its PEXPIRE
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range level[l] {
			if set.size > 0 {
				args := append(make([]any, 0, 3+len(set.ids)), "smismember", &set.key, hasChildren)
				cmds = append(cmds, command(redispipe.Repeatable, set.key, l.appendHashes(args, set.ids)),
					command(redispipe.Repeatable, set.key, []any{"pttl", &set.key}))
			}
		}
		return cmds
	}, func(l *lot, cmds []*redispipe.Command) {
		for _, set := range level[l] {
			if set.size == 0 {
				continue
			}
			l.takeMembers(set, cmds[0])
			if set.millis, _ = cmds[1].Reply().(int64); set.millis == -1 && l.life > 0 {
				bare = append(bare, redisexpiry.Expiry{Key: set.key, Millis: max(l.life, s.millis(0))})
			}
			cmds = cmds[2:]
		}
	})
	s.Repair(bare...)
}

func (l *lot) appendHashes(args []any, ids []int) []any {
	for _, i := range ids {
		args = append(args, &l.hashes[i])
	}
	return args
}

func (l *lot) takeMembers(set *set, smismember *redispipe.Command) {
	found, _ := smismember.Reply().([]any)
	if len(found) != 1+len(set.ids) {
		l.err = unexpected(smismember)
		return
	}
	set.split = found[0] == int64(1)
	for n, i := range set.ids {
		if found[1+n] == int64(1) {
			l.states[i] = counted
		}
	}
}

// children returns the sets to read after those of one level.
func (l *lot) children(level []*set) (next []*set) {
	for _, parent := range level {
		open := slices.DeleteFunc(slices.Clone(parent.ids), func(i int) bool { return l.states[i] == counted })
		isFull := l.life > 0 && int(parent.size)+len(open) > capacity
		if parent.split = (parent.split || isFull) && parent.depth < maxDepth; !parent.split {
			continue
		}
		var byBit [2][]int
		for _, i := range open {
			bit := uint64(l.hashes[i]) << parent.depth >> 63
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
func (l *lot) additions(chosen func(i int) bool, add func(set *set, members []any)) {
	var leadsOn map[*set]bool
	for _, s := range slices.Backward(l.sets) {
		var members []any
		if leadsOn[s] {
			members = []any{hasChildren}
		} else if !s.split {
			members = l.appendHashes(make([]any, 0, len(s.ids)), slices.DeleteFunc(slices.Clone(s.ids), func(i int) bool { return !chosen(i) }))
		}
		if len(members) == 0 {
			continue
		}
		if add(s, members); s.parent != nil {
			if leadsOn == nil {
				leadsOn = map[*set]bool{}
			}
			leadsOn[s.parent] = true
		}
	}
}

// appendAdds appends the commands that add the chosen ids. They shorten no expiry.
func (l *lot) appendAdds(cmds []*redispipe.Command, traits redispipe.Trait, chosen func(i int) bool) []*redispipe.Command {
	l.additions(chosen, func(set *set, members []any) {
		cmds = append(cmds,
			command(redispipe.Repeatable|traits, set.key, slices.Concat([]any{"sadd", &set.key}, members)),
			command(redispipe.InSequence|traits, set.key, []any{"pexpire", &set.key, max(l.life, set.millis)}))
	})
	return cmds
}
