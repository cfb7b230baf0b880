package redisstore

import (
	"context"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// These bound the ids of one change, and so the time that a command takes.
const mostPlain, mostScripted = 8192, 256

// idSets is the form for compact ids. A user's counted ids of one bucket are integers
// in a tree of small sets, and all their writes to one counter are one change.
// Without scripts, a writer
//  1. appends its ids to the bucket's list of claims;
//  2. reads the claims ahead of its own, and then the sets;
//  3. adds to the counter the writes whose ids are in neither;
//  4. adds those ids to the sets;
//  5. removes its claim.
//
// No step starts before the one above has succeeded. So from before an id counts
// it is always in a claim or a set, where any later writer finds it. A crash leaves
// a claim, whose ids are unknown unless they are in a set, and cannot double a write.
//
// With scripts a writer claims nothing. It reads, and one call does steps 3 and 4
// if nothing that it read has changed.
type idSets struct {
	*Store
	// allowed is set once the server has shown that step 4 is not forbidden.
	allowed atomic.Bool
}

// A bucket is the ids of one user that expire together.
type bucket struct {
	user   string
	number uint32
}

// An idGroup is ids of one bucket that are read and written together.
type idGroup struct {
	setKey, claimsKey string
	hashes            []int64
	life              int64 // of the ids to add, in milliseconds; zero if there are none

	states []idState
	sets   []*set // those that were read, parents first
	claims []any  // the list, if it was read
	claim  string // ours, if it may be in the list
	err    error
}

func (f *idSets) newGroup(b bucket) *idGroup {
	number := strconv.FormatUint(uint64(b.number), 10)
	return &idGroup{setKey: f.keys.Named(b.user, KindIDSet, number), claimsKey: f.keys.Named(b.user, KindClaims, number)}
}

func (g *idGroup) isAbsent(i int) bool { return g.states[i] == absent }

// hashesWhere returns those of the chosen ids.
func (g *idGroup) hashesWhere(chosen func(i int) bool) (hashes []int64) {
	for i, hash := range g.hashes {
		if chosen(i) {
			hashes = append(hashes, hash)
		}
	}
	return hashes
}

// queueUp makes a queue for each user, since two changes of a bucket must not be
// under way together.
func (f *idSets) queueUp(writes []driver.Write, positions []int) (queues []queue) {
	most := mostPlain
	if f.scripts {
		most = mostScripted
	}
	places := map[string]int{}
	for len(positions) > 0 {
		first, n := &writes[positions[0]], 1
		for n < len(positions) && writes[positions[n]].User == first.User {
			n++
		}
		if at, known := places[first.User]; known {
			queues[at].pending = append(queues[at].pending, positions[:n]...)
		} else {
			places[first.User] = len(queues)
			queues = append(queues, queue{counter: f.counterKey(first.Key), pending: positions[:n:n], most: most})
		}
		positions = positions[n:]
	}
	return queues
}

// take takes the writes that share a counter, a bucket and a window with the first.
func (f *idSets) take(ch *change, writes []driver.Write) {
	pending := ch.queue.pending[:min(len(ch.queue.pending), ch.queue.most)]
	first := &writes[pending[0]]
	firstID, _ := compactid.Parse(first.ID)
	g := f.newGroup(bucket{first.User, firstID.Bucket})
	g.life = f.idMillis(first.IDWindow)
	g.hashes = append(make([]int64, 0, len(pending)), firstID.Hash)
	for _, i := range pending[1:] {
		w := &writes[i]
		id, _ := compactid.Parse(w.ID)
		if w.Day != first.Day || id.Bucket != firstID.Bucket || w.IDWindow != first.IDWindow || w.WithTotal != first.WithTotal {
			break
		}
		g.hashes = append(g.hashes, id.Hash)
	}
	ch.group = g
	ch.writes = pending[:len(g.hashes)]
	ch.reset(f.counterKey(first.Key), driver.Usage{})
	f.attachTotal(&ch.increment, first)
}

// learnStates has read set the states of a page's ids, and fails the changes for
// which it could not.
func learnStates(page []*change, read func([]*idGroup)) {
	groups := make([]*idGroup, len(page))
	for i, ch := range page {
		groups[i] = ch.group
		groups[i].states = ch.states
	}
	read(groups)
	for _, ch := range page {
		ch.err = ch.group.err
	}
}

func (f *idSets) claim(ctx context.Context, page []*change) {
	if err := f.checkAllowed(ctx, page[0].user); err != nil {
		for _, ch := range page {
			ch.err = err
		}
		return
	}
	learnStates(page, func(groups []*idGroup) {
		f.pushClaims(ctx, groups)
		f.readSets(ctx, groups)
	})
}

// checkAllowed tries the commands of step 4, which an ACL would otherwise refuse only
// when the writes have counted.
func (f *idSets) checkAllowed(ctx context.Context, user string) error {
	if f.allowed.Load() {
		return nil
	}
	key := f.touchKey(user)
	add := redispipe.NewCommand(redispipe.Repeatable, "sadd", key, 0)
	expire := redispipe.NewCommand(redispipe.InSequence, "pexpire", key, touchMillis)
	f.pipe.Run(ctx, []*redispipe.Command{add, expire, redispipe.NewCommand(redispipe.InSequence, "srem", key, 0)})
	if add.MayHaveRun() && expire.Err() != nil {
		f.expiry.Repair(redisexpiry.Expiry{Key: key, Millis: touchMillis})
	}
	err := expire.Refusal()
	if add.Err() != nil && !add.Got(goredis.WrongType) {
		err = add.Refusal()
	}
	f.allowed.Store(err == nil)
	return err
}

func (*idSets) marks(ch *change, origin redispipe.Origin, _ bool) []*redispipe.Command {
	return ch.group.appendAdds(nil, 0, origin, ch.group.isAbsent)
}

// markUnknown appends an entry to the list, over which any mark that is there prevails.
func (f *idSets) markUnknown(ctx context.Context, page []*change) (marked []*change) {
	var (
		cmds []*redispipe.Command
		bare []redisexpiry.Expiry // A mark can be cut off from its expiry.
	)
	for _, ch := range page {
		cmds = f.appendPush(cmds, 0, ch.group, newEntry(entryUnknown, ch.group.hashesWhere(ch.group.isAbsent)))
		for _, mark := range ch.marks {
			if goredis.IsDenied(mark.Err()) {
				f.allowed.Store(false)
			}
			if mark.Unknown() != nil {
				bare = append(bare, redisexpiry.Expiry{Key: mark.Key(), Millis: max(ch.group.life, f.idMillis(0))})
			}
		}
	}
	f.pipe.RunOrLog(ctx, cmds)
	f.expiry.Repair(bare...)
	for i, push := range slices.Collect(slices.Chunk(cmds, pushCommands)) {
		if redispipe.FirstFailed(push) == nil {
			marked = append(marked, page[i])
		}
	}
	return marked
}

func (f *idSets) release(page []*change) {
	var removals []*redispipe.Command
	for _, ch := range page {
		if g := ch.group; g.claim != "" {
			removals = append(removals, command(redispipe.Repeatable, g.claimsKey, []any{"lrem", &g.claimsKey, 0, &g.claim}))
		}
	}
	f.pipe.RunEventually(removals...)
}

// step runs the commands that load gives for each group that has not failed. If
// they succeed, it passes them to done.
func (f *idSets) step(ctx context.Context, groups []*idGroup, load func(*idGroup, []*redispipe.Command) []*redispipe.Command, done func(*idGroup, []*redispipe.Command)) {
	var cmds []*redispipe.Command
	ends := make([]int, len(groups)+1)
	for i, g := range groups {
		if g.err == nil {
			cmds = load(g, cmds)
		}
		ends[i+1] = len(cmds)
	}
	f.pipe.Run(ctx, cmds)
	for i, g := range groups {
		own := cmds[ends[i]:ends[i+1]]
		if len(own) == 0 {
			continue
		}
		g.err = redispipe.FirstRefusal(own...)
		if g.err == nil {
			done(g, own)
		}
	}
}
