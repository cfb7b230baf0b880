package redisids

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// keysRead is how many sets make a page of a scan.
const keysRead = 32

// A Seen is an id that is remembered.
type Seen struct {
	Ref
	TTL    time.Duration
	Unsure bool
}

// A Stored is a key that a scan found: a set, or a list of claims.
type Stored struct {
	Key string
	Bucket
}

// A gathered is a lot, and the position of each of its ids in a call.
type gathered struct {
	*lot
	positions []int
}

// eachNode gathers ids into a lot for each bucket, and calls work with the lots of
// each node. It reports whether that ended before ctx did.
func (s *Sets) eachNode(ctx context.Context, ids []Ref, work func([]*gathered)) (all []gathered, ended bool) {
	places := map[Bucket]int{}
	for i, ref := range ids {
		bucket := Bucket{ref.User, ref.ID.Bucket}
		if _, known := places[bucket]; !known {
			places[bucket], all = len(all), append(all, gathered{lot: s.newLot(bucket, nil)})
		}
		g := &all[places[bucket]]
		g.hashes, g.states, g.positions = append(g.hashes, ref.ID.Hash), append(g.states, absent), append(g.positions, i)
	}
	return all, s.Pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, s.Pipe, all, func(g *gathered) string { return g.setKey }, work)
	})
}

func (g *gathered) itsLot() *lot { return g.lot }

// Find returns the state of each id.
func (s *Sets) Find(ctx context.Context, ids []Ref) ([]driver.IDState, error) {
	if err := s.Pipe.Enter(ctx); err != nil {
		return nil, err
	}
	defer s.Pipe.Leave()
	all, ended := s.eachNode(ctx, ids, func(node []*gathered) {
		lots := driver.Map(node, (*gathered).itsLot)
		s.readClaims(ctx, lots)
		s.readSets(ctx, lots)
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
			states[i] = [...]driver.IDState{absent: driver.IDAbsent, claimed: driver.IDUnsure, unsure: driver.IDUnsure, counted: driver.IDCounted}[g.states[n]]
		}
	}
	return states, nil
}

// Put remembers ids without counting anything. Each lives as long as any other of
// its bucket.
func (s *Sets) Put(ctx context.Context, ids []Seen) error {
	if err := s.Pipe.Enter(ctx); err != nil {
		return err
	}
	defer s.Pipe.Leave()
	all, ended := s.eachNode(ctx, driver.Map(ids, func(id Seen) Ref { return id.Ref }), func(node []*gathered) { s.put(ctx, ids, node) })
	if !ended {
		return redispipe.Unknown(ctx.Err())
	}
	return cmp.Or(driver.Map(all, func(g gathered) error { return g.err })...)
}

func (s *Sets) put(ctx context.Context, ids []Seen, node []*gathered) {
	lots, isUnsure := driver.Map(node, (*gathered).itsLot), map[*lot][]bool{}
	for _, g := range node {
		for _, i := range g.positions {
			g.life, isUnsure[g.lot] = max(g.life, s.millis(ids[i].TTL)), append(isUnsure[g.lot], ids[i].Unsure)
		}
	}
	s.readSets(ctx, lots)

	var written []*redispipe.Command
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		var doubts []int64
		for i, hash := range l.hashes {
			if isUnsure[l][i] {
				doubts = append(doubts, hash)
			}
		}
		if doubts != nil {
			cmds = s.appendPush(cmds, redispipe.Durable, l, newEntry(kindUnsure, doubts))
		}
		written = l.appendRenewals(l.appendAdds(cmds, redispipe.Durable, func(i int) bool { return l.isAbsent(i) && !isUnsure[l][i] }))
		return written
	}, failUnreplicated)
	if redispipe.FirstFailed(written) != nil { // or a key could be left without its expiry
		s.Pipe.Background(func(ctx context.Context) { s.Pipe.RunOrLog(ctx, written) })()
	}

	// A set prevails over the list, so an id is unsure only once it has left its set.
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		for _, set := range l.sets {
			doubts := slices.DeleteFunc(slices.Clone(set.ids), func(i int) bool { return !isUnsure[l][i] || l.isAbsent(i) })
			if len(doubts) > 0 {
				cmds = append(cmds, command(redispipe.Repeatable|redispipe.Durable, set.key, l.appendHashes([]any{"srem", &set.key}, doubts)))
			}
		}
		return cmds
	}, failUnreplicated)
}

// appendRenewals appends the commands that give the lot's life to the sets that
// have less, for the ids that are in them already.
func (l *lot) appendRenewals(cmds []*redispipe.Command) []*redispipe.Command {
	for _, set := range slices.Backward(l.sets) {
		if set.size > 0 && set.millis < l.life {
			cmds = append(cmds, command(redispipe.Repeatable|redispipe.Durable, set.key, []any{"pexpire", &set.key, &l.life}))
		}
	}
	return cmds
}

func failUnreplicated(l *lot, cmds []*redispipe.Command) {
	l.err = cmp.Or(driver.Map(cmds, (*redispipe.Command).Failure)...)
}

// ReadSets passes visit the ids in some sets.
func (s *Sets) ReadSets(ctx context.Context, keys []Stored, visit func([]Seen) error) error {
	return s.read(ctx, keys, []any{"smembers"}, func(member any) []int64 {
		if hash, ok := redispipe.Integer(member); ok && hash != hasChildren {
			return []int64{hash}
		}
		return nil
	}, visit)
}

// ReadClaims passes visit the ids in some lists of claims, but for those that have counted.
func (s *Sets) ReadClaims(ctx context.Context, keys []Stored, visit func([]Seen) error) error {
	return s.read(ctx, keys, []any{"lrange", 0, -1}, func(reply any) []int64 {
		entry, _ := reply.(string)
		return hashesOf(entry)
	}, func(page []Seen) error {
		states, err := s.Find(ctx, driver.Map(page, func(id Seen) Ref { return id.Ref }))
		var doubts []Seen
		for i, state := range states {
			if page[i].Unsure = true; state == driver.IDUnsure {
				doubts = append(doubts, page[i])
			}
		}
		if len(doubts) == 0 {
			return err
		}
		return visit(doubts)
	})
}

// read sends each key a command, given without the key, whose reply is a list.
func (s *Sets) read(ctx context.Context, keys []Stored, cmd []any, hashes func(item any) []int64, visit func([]Seen) error) error {
	for some := range slices.Chunk(keys, keysRead) {
		replies, err := redispipe.ReadEach(ctx, s.Pipe, some, func(k Stored) []*redispipe.Command {
			return []*redispipe.Command{command(redispipe.Repeatable, k.Key, slices.Insert(slices.Clone(cmd), 1, any(k.Key))), redisexpiry.ReadTTL(k.Key)}
		}, func(reads []*redispipe.Command) ([]*redispipe.Command, error) {
			return reads, redispipe.FirstRefusal(reads...)
		})
		var page []Seen
		for i, reads := range replies {
			items, _ := reads[0].Reply().([]any)
			if ttl := redisexpiry.TTL(reads[1]); ttl != 0 {
				for _, hash := range slices.Concat(driver.Map(items, hashes)...) {
					page = append(page, Seen{Ref: Ref{some[i].User, compactid.ID{Bucket: some[i].Number, Hash: hash}}, TTL: ttl})
				}
			}
		}
		if len(page) > 0 {
			err = visit(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
