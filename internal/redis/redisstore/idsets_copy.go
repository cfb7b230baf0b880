package redisstore

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// setsRead is how many sets make a page of a scan.
const setsRead = 32

// A gathered is a group, and the position of each of its ids in a call.
type gathered struct {
	*idGroup
	positions []int
}

func groupsOf(node []*gathered) []*idGroup {
	return driver.Map(node, func(g *gathered) *idGroup { return g.idGroup })
}

// eachNode gathers ids into a group for each bucket, and calls work with the groups of
// each node. It reports whether that ended before ctx did.
func (f *idSets) eachNode(ctx context.Context, ids []driver.UserID, work func([]*gathered)) (all []gathered, ended bool) {
	places := map[bucket]int{}
	for i, wanted := range ids {
		id, _ := compactid.Parse(wanted.ID)
		b := bucket{wanted.User, id.Bucket}
		if _, known := places[b]; !known {
			places[b] = len(all)
			all = append(all, gathered{idGroup: f.newGroup(b)})
		}
		g := &all[places[b]]
		g.hashes = append(g.hashes, id.Hash)
		g.states = append(g.states, absent)
		g.positions = append(g.positions, i)
	}
	return all, f.pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, f.pipe, all, func(g *gathered) string { return g.setKey }, work)
	})
}

func (f *idSets) find(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error) {
	all, ended := f.eachNode(ctx, ids, func(node []*gathered) {
		f.readClaims(ctx, groupsOf(node))
		f.readSets(ctx, groupsOf(node))
	})
	if !ended {
		return nil, redispipe.Unavailable(ctx.Err())
	}
	states := make([]driver.IDState, len(ids))
	for _, g := range all {
		if g.err != nil {
			return nil, g.err
		}
		for n, i := range g.positions {
			states[i] = g.states[n].driver()
		}
	}
	return states, nil
}

func userIDs(seen []driver.SeenID) []driver.UserID {
	return driver.Map(seen, func(id driver.SeenID) driver.UserID { return id.UserID })
}

// put has each id live as long as any other of its bucket.
func (f *idSets) put(ctx context.Context, ids []driver.SeenID) error {
	all, ended := f.eachNode(ctx, userIDs(ids), func(node []*gathered) { f.putOnNode(ctx, ids, node) })
	if !ended {
		return redispipe.Unknown(ctx.Err())
	}
	return cmp.Or(driver.Map(all, func(g gathered) error { return g.err })...)
}

func (f *idSets) putOnNode(ctx context.Context, ids []driver.SeenID, node []*gathered) {
	groups, isUnknown := groupsOf(node), map[*idGroup][]bool{}
	for _, g := range node {
		for _, i := range g.positions {
			g.life = max(g.life, f.idMillis(ids[i].TTL))
			isUnknown[g.idGroup] = append(isUnknown[g.idGroup], ids[i].Unknown)
		}
	}
	f.readSets(ctx, groups)

	var written []*redispipe.Command
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		if unknowns := g.hashesWhere(func(i int) bool { return isUnknown[g][i] }); unknowns != nil {
			cmds = f.appendPush(cmds, redispipe.Durable, g, newEntry(entryUnknown, unknowns))
		}
		cmds = g.appendAdds(cmds, redispipe.Durable, redispipe.Origin{}, func(i int) bool { return g.isAbsent(i) && !isUnknown[g][i] })
		written = g.appendRenewals(cmds)
		return written
	}, failUnreplicated)
	if redispipe.FirstFailed(written) != nil { // or a key could be left without its expiry
		f.pipe.Background(func(ctx context.Context) { f.pipe.RunOrLog(ctx, written) })()
	}

	// A set prevails over the list, so an id is unknown only once it has left its set.
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range g.sets {
			leaving := slices.DeleteFunc(slices.Clone(set.ids), func(i int) bool { return !isUnknown[g][i] || g.isAbsent(i) })
			if len(leaving) > 0 {
				cmds = append(cmds, command(redispipe.Repeatable|redispipe.Durable, set.key, g.appendHashes([]any{"srem", &set.key}, leaving)))
			}
		}
		return cmds
	}, failUnreplicated)
}

// appendRenewals appends the commands that give the group's life to the sets that
// have less, for the ids that are in them already.
func (g *idGroup) appendRenewals(cmds []*redispipe.Command) []*redispipe.Command {
	for _, set := range slices.Backward(g.sets) {
		if set.size > 0 && set.millis < g.life {
			cmds = append(cmds, command(redispipe.Repeatable|redispipe.Durable, set.key, []any{"pexpire", &set.key, &g.life}))
		}
	}
	return cmds
}

func failUnreplicated(g *idGroup, cmds []*redispipe.Command) {
	g.err = cmp.Or(driver.Map(cmds, (*redispipe.Command).Failure)...)
}

// scan reads the claims first. An id that leaves them meanwhile is then in its set.
func (f *idSets) scan(ctx context.Context, visit func([]driver.SeenID) error) error {
	err := f.scanKind(ctx, KindClaims, func(claims []driver.SeenID) error {
		states, err := f.find(ctx, userIDs(claims))
		var unknowns []driver.SeenID
		for i, state := range states {
			if state == driver.IDUnknown {
				claims[i].Unknown = true
				unknowns = append(unknowns, claims[i])
			}
		}
		if len(unknowns) == 0 {
			return err
		}
		return visit(unknowns)
	})
	if err != nil {
		return err
	}
	return f.scanKind(ctx, KindIDSet, visit)
}

// scanKind passes visit the ids in all sets, or in all lists of claims.
func (f *idSets) scanKind(ctx context.Context, kind Kind, visit func([]driver.SeenID) error) error {
	read := func(key string) []*redispipe.Command {
		items := redispipe.NewCommand(redispipe.Repeatable, "smembers", key)
		if kind == KindClaims {
			items = redispipe.NewCommand(redispipe.Repeatable, "lrange", key, 0, -1)
		}
		return []*redispipe.Command{items, redisexpiry.ReadTTL(key)}
	}
	parse := func(reads []*redispipe.Command) ([]driver.SeenID, error) {
		return f.parseSeen(kind, reads), redispipe.FirstRefusal(reads...)
	}
	return f.pipe.Scan(ctx, f.keys.Glob(kind, 0), func(keys []string) error {
		keys = slices.DeleteFunc(keys, func(key string) bool {
			_, ok := f.parseBucket(key, kind)
			return !ok
		})
		for some := range slices.Chunk(keys, setsRead) {
			found, err := redispipe.ReadEach(ctx, f.pipe, some, read, parse)
			if page := slices.Concat(found...); len(page) > 0 {
				err = visit(page)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (f *idSets) parseSeen(kind Kind, reads []*redispipe.Command) (ids []driver.SeenID) {
	b, _ := f.parseBucket(reads[0].Key(), kind)
	items, _ := reads[0].Reply().([]any)
	ttl := redisexpiry.TTL(reads[1])
	if ttl == 0 {
		return nil
	}
	for _, item := range items {
		for _, hash := range hashesIn(kind, item) {
			id := compactid.ID{Bucket: b.number, Hash: hash}
			ids = append(ids, driver.SeenID{UserID: driver.UserID{User: b.user, ID: id.String()}, TTL: ttl})
		}
	}
	return ids
}

// hashesIn returns those in a member of a set, or in an entry of the claims.
func hashesIn(kind Kind, item any) []int64 {
	if kind == KindClaims {
		entry, _ := item.(string)
		return hashesOf(entry)
	}
	if hash, ok := redispipe.Integer(item); ok && hash != hasChildren {
		return []int64{hash}
	}
	return nil
}

func (f *idSets) parseBucket(key string, kind Kind) (bucket, bool) {
	user, name, ok := f.keys.ParseNamed(key, kind)
	digits, _, _ := strings.Cut(name, ":")
	number, err := strconv.ParseUint(digits, 10, 32)
	return bucket{user, uint32(number)}, ok && err == nil
}
