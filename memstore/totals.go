package memstore

import (
	"context"
	"errors"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/keyspace"
)

var _ quota.TotalStore = (*Store)(nil)

// KeepsTotals implements [quota.TotalStore].
func (*Store) KeepsTotals() bool { return true }

// AddWithTotal implements [quota.TotalStore].
func (s *Store) AddWithTotal(ctx context.Context, w quota.TotalWrite) (result quota.TotalResult) {
	total := quota.Key{User: w.User, Day: quota.TotalDay()}
	err := s.locked(ctx, w.User, func() (err error) {
		result.Result, err = s.count(w.Write, func() (quota.Usage, error) { return s.incrementBoth(w, total) })
		result.Running, _ = s.read(total)
		return err
	})
	if err != nil {
		return quota.TotalResult{Result: quota.Result{Err: err}}
	}
	return result
}

// ApplyWithTotals implements [quota.TotalStore].
func (s *Store) ApplyWithTotals(ctx context.Context, writes []quota.TotalWrite) []quota.TotalResult {
	results := make([]quota.TotalResult, len(writes))
	for i, w := range writes {
		results[i] = s.AddWithTotal(ctx, w)
	}
	return results
}

// incrementBoth changes the total first. Only the user's lock guards that one, so it alone
// can surely be put back.
func (s *Store) incrementBoth(w quota.TotalWrite, total quota.Key) (day quota.Usage, err error) {
	if _, err := s.increment(kindCounter, total, w.Running, quota.TotalTTL); err != nil {
		return day, err
	}
	if w.Delta == (quota.Usage{}) {
		day, _ = s.read(w.Key)
	} else if day, err = s.increment(kindCounter, w.Key, w.Delta, s.ttl); err != nil {
		_, undoErr := s.increment(kindCounter, total, quota.Usage{Files: -w.Running.Files, Bytes: -w.Running.Bytes}, keyspace.NoCreate)
		return day, errors.Join(err, undoErr)
	}
	s.renew(total)
	return day, nil
}

// renew gives a running total its full life again. Other counters keep their expiry.
func (s *Store) renew(key quota.Key) {
	if key.Day == quota.TotalDay() {
		_, _ = s.keys.Expire(dayKey(kindCounter, key), quota.TotalTTL, keyspace.Always) // it has an expiry, so this takes no memory
	}
}

// lifeOf is life for the counter with that key.
func (s *Store) lifeOf(key quota.Key, ttl time.Duration) time.Duration {
	if ttl <= 0 && key.Day == quota.TotalDay() {
		return quota.TotalTTL
	}
	return s.life(ttl)
}
