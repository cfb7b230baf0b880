package quota

import (
	"cmp"
	"context"

	"github.com/quota/quota/internal/redispipe"
)

// Put implements [Store]. After an error, some counters may have been written.
func (s *RedisStore) Put(ctx context.Context, counters []Counter) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	lives := make([]life, len(counters))
	groups := make([][]*redispipe.Command, len(counters))
	for i, c := range counters {
		key := s.keys.counter(c.Key)
		if lives[i] = (life{key, millis(c.TTL)}); c.TTL <= 0 {
			lives[i] = s.lifeOf(key, s.ttl)
		}
		groups[i] = []*redispipe.Command{
			redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable, "hset", key, filesField, c.Files, bytesField, c.Bytes),
			redispipe.NewCommand(inSequence|redispipe.Durable, "pexpire", key, lives[i].millis),
		}
	}
	return s.write(ctx, groups, func() {
		var bare []life
		for i, g := range groups {
			if g[1].Err() != nil && g[0].MayHaveRun() {
				bare = append(bare, lives[i])
			}
		}
		if len(bare) > 0 {
			s.repair(bare)
		}
	})
}

// PutIDs implements [Store].
func (s *RedisStore) PutIDs(ctx context.Context, ids []SeenID) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	groups := make([][]*redispipe.Command, len(ids))
	for i, id := range ids {
		state := idCounted
		if id.Unsure {
			state = idUnsure
		}
		groups[i] = []*redispipe.Command{redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable,
			"set", s.keys.eventID(id.User, id.ID), state, "px", millis(s.idLife(id.TTL)))}
	}
	return s.write(ctx, groups, func() {})
}

// write runs groups of commands and then after, even if ctx ends first.
func (s *RedisStore) write(ctx context.Context, groups [][]*redispipe.Command, after func()) error {
	if !s.pipe.Detach(ctx, func() { s.pipe.RunGroups(ctx, groups); after() }) {
		return unknown(ctx.Err())
	}
	var err error
	for _, group := range groups {
		for _, c := range group {
			err = cmp.Or(err, failureOf(c))
		}
	}
	return err
}
