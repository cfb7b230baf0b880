package leveldbstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/localshare"
)

var _ quota.ShareStore = (*Store)(nil)

// Records implements [quota.ShareStore].
func (s *Store) Records(ctx context.Context) (map[string]string, error) {
	t, err := s.beginRead(ctx)
	if err != nil {
		return nil, err
	}
	defer t.end()
	return t.records()
}

// PutRecord implements [quota.ShareStore].
func (s *Store) PutRecord(ctx context.Context, name, value string, replace bool) error {
	return s.update(ctx, recordsKey, func(t *txn) error {
		records, err := t.records()
		if err != nil {
			return err
		}
		localshare.PutRecord(records, name, value, replace)
		text, _ := json.Marshal(records) // strings cannot fail
		t.put([]byte(recordsKey), math.MaxInt64, text...)
		return nil
	})
}

func (t *txn) records() (map[string]string, error) {
	records := map[string]string{}
	r, err := t.get([]byte(recordsKey))
	if err == nil && r.exists() && json.Unmarshal(r.payload, &records) != nil {
		err = errBadRecord
	}
	return records, err
}

// Shares implements [quota.ShareStore].
func (s *Store) Shares(ctx context.Context, keys []quota.Key) ([]quota.SharedCounter, error) {
	counters := make([]quota.SharedCounter, len(keys))
	errs := updateEach(ctx, s, keys, func(k quota.Key) string { return k.User }, func(t *txn, i int) error {
		counter, record, err := t.shares(keys[i])
		if counters[i] = (quota.SharedCounter{Counter: counter, Shares: record.Shares, Corrections: record.Corrections}); errors.Is(err, quota.ErrCorrupt) {
			counters[i].Counter, err = quota.Counter{Key: keys[i], Err: err}, nil
		}
		return err
	})
	return counters, cmp.Or(errs...)
}

// PutShares implements [quota.ShareStore].
func (s *Store) PutShares(ctx context.Context, shares []quota.Share) error {
	return cmp.Or(updateEach(ctx, s, shares, func(p quota.Share) string { return p.User }, func(t *txn, i int) error {
		counter, record, err := t.shares(shares[i].Key)
		if err == nil {
			record.Put(shares[i])
			t.putShares(counter, record)
		}
		return err
	})...)
}

// AddShares implements [quota.ShareStore].
func (s *Store) AddShares(ctx context.Context, changes []quota.ShareChange) []quota.Result {
	results := make([]quota.Result, len(changes))
	errs := updateEach(ctx, s, changes, func(c quota.ShareChange) string { return c.User }, func(t *txn, i int) error {
		c := changes[i]
		counter, record, err := t.shares(c.Key)
		if err != nil {
			return err
		}
		counter.Usage, err = counter.Add(c.Counter)
		if err = cmp.Or(err, record.Add(c)); err != nil {
			return err
		}
		counter.TTL = cmp.Or(max(c.TTL, 0), changed(counter).TTL)
		results[i].Total = counter.Usage
		t.putCounter(counter)
		t.putShares(counter, record)
		return nil
	})
	for i, err := range errs {
		if err != nil {
			results[i] = quota.Result{Err: err}
		}
	}
	return results
}

func (t *txn) shares(key quota.Key) (counter quota.Counter, shares localshare.Record, err error) {
	if counter, err = t.counter(key); err != nil {
		return counter, shares, err
	}
	r, err := t.get(t.dayKey(kindShares, key))
	if err == nil {
		shares, err = localshare.Decode(key, r.payload)
	}
	return counter, shares, err
}

func (t *txn) putShares(counter quota.Counter, shares localshare.Record) {
	if payload := shares.Encode(); payload == nil {
		t.delete(t.dayKey(kindShares, counter.Key))
	} else {
		t.put(t.dayKey(kindShares, counter.Key), t.expiryAfter(counter.TTL), payload...)
	}
}

// noteCorrection counts one beside the counter's shares.
func (t *txn) noteCorrection(key quota.Key) error {
	counter, record, err := t.shares(key)
	if record.Corrections++; err == nil {
		t.putShares(counter, record)
	}
	return err
}
