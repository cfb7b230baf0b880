package rediscounter

import (
	"context"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// Put overwrites counters. A TTL that is not positive is a full one.
func (c *Counters) Put(ctx context.Context, keys []string, values []driver.Value) error {
	expiries := make([]redisexpiry.Expiry, len(keys))
	groups := make([][]*redispipe.Command, len(keys))
	for i, v := range values {
		if expiries[i] = (redisexpiry.Expiry{Key: keys[i], Millis: redisexpiry.Millis(v.TTL)}); v.TTL <= 0 {
			expiries[i] = c.expiry.Expiry(keys[i], c.ttl)
		}
		groups[i] = []*redispipe.Command{
			redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable, "hset", keys[i], FilesField, v.Files, BytesField, v.Bytes),
			redispipe.NewCommand(redispipe.InSequence|redispipe.Durable, "pexpire", keys[i], expiries[i].Millis),
		}
	}
	return c.pipe.WriteEach(ctx, groups, func() {
		var bare []redisexpiry.Expiry
		for i, g := range groups {
			if g[1].Err() != nil && g[0].MayHaveRun() {
				bare = append(bare, expiries[i])
			}
		}
		c.expiry.Repair(bare...)
	})
}

// PutIDs remembers event ids without counting anything.
func (c *Counters) PutIDs(ctx context.Context, ids []ID) error {
	groups := make([][]*redispipe.Command, len(ids))
	for i, id := range ids {
		state := idCounted
		if id.Unsure {
			state = idUnsure
		}
		groups[i] = append(groups[i], redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable, "set", id.Key, state, "px", c.idMillis(id.TTL)))
	}
	return c.pipe.WriteEach(ctx, groups, func() {})
}
