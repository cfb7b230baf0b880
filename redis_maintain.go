package quota

import (
	"context"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisstore"
)

// Scan implements [Store], on every primary.
func (s *RedisStore) Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error {
	return s.store.Scan(ctx, from.ordinal, to.ordinal, func(page []driver.Counter) error { return visit(driver.Map(page, counterOf)) })
}

// Lookup implements [Store].
func (s *RedisStore) Lookup(ctx context.Context, keys []Key) (counters []Counter, err error) {
	found, err := s.store.Lookup(ctx, driver.Map(keys, Key.driver))
	return driver.Map(found, counterOf), err
}

// Correct implements [Store]. If ctx ends, it finishes the round trips under way
// before it returns.
func (s *RedisStore) Correct(ctx context.Context, corrections []Correction) []error {
	return s.store.Correct(ctx, driver.Map(corrections, Correction.forRedis), CorrectionMemory)
}

func (c Correction) forRedis() redisstore.Correction {
	return redisstore.Correction{Key: c.driver(), Delta: func(current driver.Value, marked bool) (driver.Usage, error) {
		delta, err := c.Delta(counterOf(driver.Counter{Key: c.driver(), Value: current}), marked)
		return driver.Usage(delta), err
	}}
}

// Put implements [Store]. After an error, some counters may have been written.
func (s *RedisStore) Put(ctx context.Context, counters []Counter) error {
	return s.store.Put(ctx, driver.Map(counters, Counter.counter))
}

// ScanIDs implements [Store].
func (s *RedisStore) ScanIDs(ctx context.Context, visit func([]SeenID) error) error {
	return s.store.ScanIDs(ctx, func(page []driver.SeenID) error { return visit(driver.Map(page, seenIDOf)) })
}

// ScanHolders implements [HoldStore].
func (s *RedisStore) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return s.store.ScanHolders(ctx, visit)
}

// FindIDs implements [IDFinder]. It is quickest if each user's ids are together.
func (s *RedisStore) FindIDs(ctx context.Context, ids []UserID) ([]IDState, error) {
	states, err := s.store.FindIDs(ctx, driver.Map(ids, func(id UserID) driver.UserID { return driver.UserID(id) }))
	return driver.Map(states, func(state driver.IDState) IDState { return IDState(state) }), err
}

// PutIDs implements [Store].
func (s *RedisStore) PutIDs(ctx context.Context, ids []SeenID) error {
	return s.store.PutIDs(ctx, driver.Map(ids, SeenID.driver))
}

// Records implements [ShareStore].
func (s *RedisStore) Records(ctx context.Context) (map[string]string, error) {
	return s.store.Records(ctx)
}

// PutRecord implements [ShareStore].
func (s *RedisStore) PutRecord(ctx context.Context, name, value string, replace bool) error {
	return s.store.PutRecord(ctx, name, value, replace)
}

// Shares implements [ShareStore].
func (s *RedisStore) Shares(ctx context.Context, keys []Key) ([]SharedCounter, error) {
	counters, err := s.store.Shares(ctx, driver.Map(keys, Key.driver))
	return driver.Map(counters, sharedCounterOf), err
}

// PutShares implements [ShareStore].
func (s *RedisStore) PutShares(ctx context.Context, shares []Share) error {
	return s.store.PutShares(ctx, driver.Map(shares, Share.share))
}

// AddShares implements [ShareStore], in two round trips.
func (s *RedisStore) AddShares(ctx context.Context, changes []ShareChange) []Result {
	return driver.Map(s.store.AddShares(ctx, driver.Map(changes, ShareChange.change)), resultOf)
}
