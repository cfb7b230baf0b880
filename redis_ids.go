package quota

import (
	"context"
	"strconv"
	"strings"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisids"
)

var _ IDFinder = (*RedisStore)(nil)

func (s *RedisStore) idSets() *redisids.Sets {
	return &redisids.Sets{
		Keeper: s.expiry, Counters: s.counters, TTL: s.opts.TTL, Scripts: s.opts.Scripts,
		CounterKey: func(key driver.Key) string { return s.keys.counter(keyOf(key)) },
		BucketKeys: func(b redisids.Bucket) (set, claims string) {
			number := strconv.FormatUint(uint64(b.Number), 10)
			return s.keys.named(b.User, idSetMark, number), s.keys.named(b.User, claimsMark, number)
		},
	}
}

// hasCompactID reports whether w's id is one that ingest made, and belongs in a set.
func (w Write) hasCompactID() bool {
	_, ok := compactid.Parse(w.ID)
	return ok && w.HoldID == ""
}

// applyMixed is Apply for writes of which some have compact ids. It counts those
// after the others.
func (s *RedisStore) applyMixed(ctx context.Context, writes []Write) []Result {
	var (
		others  []rediscounter.Write
		compact = make([]redisids.Write, 0, len(writes))
		inSet   = make([]bool, len(writes))
	)
	for i, w := range writes {
		if id, ok := compactid.Parse(w.ID); ok && w.HoldID == "" {
			compact, inSet[i] = append(compact, redisids.Write{Key: w.driver(), ID: id, Delta: driver.Usage(w.Delta), Window: w.IDWindow}), true
		} else {
			others = append(others, s.named(w))
		}
	}
	ofOthers, ofCompact := s.counters.Apply(ctx, others), s.idSets().Apply(ctx, compact)
	results := make([]Result, len(writes))
	for i := range results {
		from := &ofOthers
		if inSet[i] {
			from = &ofCompact
		}
		results[i], *from = resultOf((*from)[0]), (*from)[1:]
	}
	return results
}

// FindIDs implements [IDFinder]. It is quickest if each user's ids are together.
func (s *RedisStore) FindIDs(ctx context.Context, ids []UserID) ([]IDState, error) {
	var (
		keys    = make([]string, 0, len(ids))
		compact []redisids.Ref
		inSet   = make([]bool, len(ids))
	)
	for i, wanted := range ids {
		if id, ok := compactid.Parse(wanted.ID); ok {
			compact, inSet[i] = append(compact, redisids.Ref{User: wanted.User, ID: id}), true
		} else {
			keys = append(keys, s.keys.eventID(wanted.User, wanted.ID))
		}
	}
	ofKeys, err := s.counters.FindIDs(ctx, keys)
	if err != nil {
		return nil, err
	}
	ofCompact, err := s.idSets().Find(ctx, compact)
	if err != nil {
		return nil, err
	}
	states := make([]IDState, len(ids))
	for i := range states {
		from := &ofKeys
		if inSet[i] {
			from = &ofCompact
		}
		states[i], *from = IDState((*from)[0]), (*from)[1:]
	}
	return states, nil
}

// scanIDSets reads the claims first. An id that leaves them meanwhile is then in its set.
func (s *RedisStore) scanIDSets(ctx context.Context, visit func([]SeenID) error) error {
	sets := s.idSets()
	for _, kind := range []struct {
		mark string
		read func(context.Context, []redisids.Stored, func([]redisids.Seen) error) error
	}{{claimsMark, sets.ReadClaims}, {idSetMark, sets.ReadSets}} {
		err := s.expiry.Pipe.Scan(ctx, s.keys.pattern(kind.mark), func(names []string) error {
			var stored []redisids.Stored
			for _, name := range names {
				if bucket, ok := s.keys.parseBucket(name, kind.mark); ok {
					stored = append(stored, redisids.Stored{Key: name, Bucket: bucket})
				}
			}
			return kind.read(ctx, stored, func(page []redisids.Seen) error {
				return visit(driver.Map(page, func(id redisids.Seen) SeenID { return SeenID{id.User, id.ID.String(), id.TTL, id.Unsure} }))
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (l keyLayout) parseBucket(name, mark string) (redisids.Bucket, bool) {
	user, rest, ok := l.split(name, mark)
	digits, _, _ := strings.Cut(rest, ":")
	number, err := strconv.ParseUint(digits, 10, 32)
	return redisids.Bucket{User: user, Number: uint32(number)}, ok && err == nil && user != "" && l.named(user, mark, rest) == name
}
