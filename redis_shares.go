package quota

import (
	"context"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisshare"
)

var _ ShareStore = (*RedisStore)(nil)

func (s *RedisStore) shares() redisshare.Shares {
	return redisshare.Shares{Keeper: s.expiry, TTL: s.opts.TTL, Scripts: s.opts.Scripts, RecordsKey: s.keys.records(), Names: func(k driver.Key) redisshare.Names {
		key := keyOf(k)
		return redisshare.Names{Counter: s.keys.counter(key), Shares: s.keys.shares(key), Corrected: s.keys.corrected(key)}
	}}
}

// Records implements [ShareStore].
func (s *RedisStore) Records(ctx context.Context) (map[string]string, error) {
	return s.shares().Records(ctx)
}

// PutRecord implements [ShareStore].
func (s *RedisStore) PutRecord(ctx context.Context, name, value string, replace bool) error {
	return s.shares().PutRecord(ctx, name, value, replace)
}

// Shares implements [ShareStore].
func (s *RedisStore) Shares(ctx context.Context, keys []Key) ([]SharedCounter, error) {
	counters, err := s.shares().Shares(ctx, driver.Map(keys, Key.driver))
	return driver.Map(counters, sharedCounterOf), err
}

// PutShares implements [ShareStore].
func (s *RedisStore) PutShares(ctx context.Context, shares []Share) error {
	return s.shares().PutShares(ctx, driver.Map(shares, Share.share))
}

// AddShares implements [ShareStore], in two round trips.
func (s *RedisStore) AddShares(ctx context.Context, changes []ShareChange) []Result {
	defer forgetAll(changes)
	return driver.Map(s.shares().AddShares(ctx, driver.Map(changes, ShareChange.change)), resultOf)
}
