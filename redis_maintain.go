package quota

import (
	"context"
	"fmt"
	"slices"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisids"
)

// Scan implements [Store], on every primary.
func (s *RedisStore) Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error {
	return s.expiry.Pipe.Scan(ctx, s.keys.counterPattern(from, to), func(names []string) error {
		var keys []Key
		for _, name := range names {
			if key, ok := s.keys.parseCounter(name); ok && key.Day.Within(from, to) {
				keys = append(keys, key)
			}
		}
		counters, err := s.Lookup(ctx, keys)
		if counters = slices.DeleteFunc(counters, func(c Counter) bool { return c.TTL == 0 }); len(counters) == 0 {
			return err
		}
		return visit(counters)
	})
}

// ScanIDs implements [Store].
func (s *RedisStore) ScanIDs(ctx context.Context, visit func([]SeenID) error) error {
	if err := s.scanIDSets(ctx, visit); err != nil {
		return err
	}
	return s.expiry.Pipe.Scan(ctx, s.keys.pattern(eventIDMark), func(names []string) error {
		states, err := s.counters.LookupIDs(ctx, slices.DeleteFunc(names, func(name string) bool {
			_, _, ok := s.keys.parseEventID(name)
			return !ok
		}))
		var ids []SeenID
		for _, state := range states {
			if user, id, _ := s.keys.parseEventID(state.Key); state.TTL != 0 {
				ids = append(ids, SeenID{user, id, state.TTL, state.Unsure})
			}
		}
		if len(ids) == 0 {
			return err
		}
		return visit(ids)
	})
}

// Lookup implements [Store].
func (s *RedisStore) Lookup(ctx context.Context, keys []Key) (counters []Counter, err error) {
	values, err := s.counters.Lookup(ctx, driver.Map(keys, s.Key))
	for i, value := range values {
		counters = append(counters, counterOf(keys[i], value))
	}
	return counters, err
}

// Correct implements [Store]. If ctx ends, it finishes the round trips under way
// before it returns.
func (s *RedisStore) Correct(ctx context.Context, corrections []Correction) []error {
	if err := s.shares().NoteCorrections(ctx, driver.Map(corrections, Correction.driver)); err != nil {
		return slices.Repeat([]error{fmt.Errorf("%w: record the correction: %v", ErrUnavailable, err)}, len(corrections)) //nolint:errorlint // no counter is in doubt
	}
	defer forgetAll(corrections)
	return s.counters.Correct(ctx, driver.Map(corrections, func(c Correction) rediscounter.Correction {
		return rediscounter.Correction{
			Key: s.Key(c.Key), LockKey: s.keys.lock(c.Key), MarkKey: s.keys.corrected(c.Key), MarkTTL: CorrectionMemory,
			Delta: func(current driver.Value, marked bool) (driver.Usage, error) {
				delta, err := c.Delta(counterOf(c.Key, current), marked)
				return driver.Usage(delta), err
			},
		}
	}))
}

// Put implements [Store]. After an error, some counters may have been written.
func (s *RedisStore) Put(ctx context.Context, counters []Counter) error {
	defer forgetAll(counters)
	return s.counters.Put(ctx, driver.Map(counters, func(c Counter) string { return s.Key(c.Key) }), driver.Map(counters, Counter.value))
}

// PutIDs implements [Store].
func (s *RedisStore) PutIDs(ctx context.Context, ids []SeenID) error {
	var (
		keyed   []rediscounter.ID
		compact []redisids.Seen
	)
	for _, seen := range ids {
		if id, ok := compactid.Parse(seen.ID); ok {
			compact = append(compact, redisids.Seen{Ref: redisids.Ref{User: seen.User, ID: id}, TTL: seen.TTL, Unsure: seen.Unsure})
		} else {
			keyed = append(keyed, rediscounter.ID{Key: s.keys.eventID(seen.User, seen.ID), TTL: seen.TTL, Unsure: seen.Unsure})
		}
	}
	if err := s.counters.PutIDs(ctx, keyed); err != nil || compact == nil {
		return err
	}
	return s.idSets().Put(ctx, compact)
}
