package memstore

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/localshare"
	"github.com/quota/quota/keyspace"
)

var _ quota.ShareStore = (*Store)(nil)

// Records implements [quota.ShareStore].
func (s *Store) Records(ctx context.Context) (records map[string]string, err error) {
	err = s.locked(ctx, "", func() error {
		records = maps.Clone(*s.records)
		return nil
	})
	return records, err
}

// PutRecord implements [quota.ShareStore].
func (s *Store) PutRecord(ctx context.Context, name, value string, replace bool) error {
	return s.locked(ctx, "", func() error {
		localshare.PutRecord(*s.records, name, value, replace)
		return nil
	})
}

// Shares implements [quota.ShareStore].
func (s *Store) Shares(ctx context.Context, keys []quota.Key) ([]quota.SharedCounter, error) {
	counters := make([]quota.SharedCounter, len(keys))
	for i, key := range keys {
		err := s.locked(ctx, key.User, func() error {
			record := s.shares(key)
			counters[i] = quota.SharedCounter{Counter: s.counter(key), Shares: record.Shares, Corrections: record.Corrections}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return counters, nil
}

// PutShares implements [quota.ShareStore].
func (s *Store) PutShares(ctx context.Context, shares []quota.Share) error {
	for _, p := range shares {
		err := s.locked(ctx, p.User, func() error {
			record := s.shares(p.Key)
			record.Put(p)
			return s.putShares(p.Key, record, s.counter(p.Key).TTL)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// AddShares implements [quota.ShareStore].
func (s *Store) AddShares(ctx context.Context, changes []quota.ShareChange) []quota.Result {
	results := make([]quota.Result, len(changes))
	for i, c := range changes {
		results[i].Err = s.locked(ctx, c.User, func() (err error) {
			results[i].Total, err = s.addShare(c)
			return err
		})
	}
	return results
}

func (s *Store) addShare(c quota.ShareChange) (total quota.Usage, err error) {
	if c.Day == quota.TotalDay() {
		c.TTL = s.lifeOf(c.Key, c.TTL)
	}
	before, after := s.shares(c.Key), s.shares(c.Key)
	ttl := s.life(cmp.Or(max(c.TTL, 0), s.counter(c.Key).TTL))
	if err := after.Add(c); err != nil {
		return total, err
	}
	if err := s.putShares(c.Key, after, ttl); err != nil {
		return total, err
	}
	if total, err = s.increment(kindCounter, c.Key, c.Counter, ttl); err != nil {
		return total, errors.Join(err, s.putShares(c.Key, before, s.counter(c.Key).TTL))
	}
	if c.TTL > 0 {
		_, err = s.keys.Expire(dayKey(kindCounter, c.Key), c.TTL, keyspace.Always)
	}
	return total, err
}

func (s *Store) shares(key quota.Key) localshare.Record {
	text, _, _ := s.keys.Get(dayKey(kindShares, key)) // putShares alone writes it
	record, _ := localshare.Decode(key, []byte(text))
	return record
}

func (s *Store) putShares(key quota.Key, record localshare.Record, ttl time.Duration) error {
	if value := record.Encode(); value != nil {
		return s.keys.SetEx(dayKey(kindShares, key), string(value), s.life(ttl))
	}
	s.keys.Del(dayKey(kindShares, key))
	return nil
}

// noteCorrection counts one beside the counter's shares.
func (s *Store) noteCorrection(key quota.Key) error {
	record := s.shares(key)
	record.Corrections++
	return s.putShares(key, record, s.counter(key).TTL)
}
