package leveldbstore

import (
	"cmp"
	"context"
	"errors"

	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/migrate/share"
)

// Scan implements [quota.Store]. It reads a snapshot, in order of day and then
// user, and gives each counter once.
func (s *Store) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	return scan(ctx, s, counterKeys(from, to), visit, func(key, value []byte, now int64) (c quota.Counter, keep bool, err error) {
		if c.Key, err = decodeDayKey(key); err != nil {
			return c, false, err
		}
		r, damage := decodeRecord(value, now)
		c.Usage, c.Err = r.usage()
		c.TTL, c.Err = r.ttl(now), cmp.Or(damage, c.Err)
		return c, r.exists() || c.Err != nil, nil
	})
}

func counterKeys(from, to quota.Day) *util.Range {
	if to == quota.TotalDay() {
		return util.BytesPrefix([]byte{kindTotal})
	}
	keys := util.BytesPrefix([]byte{kindCounter})
	if from.After(quota.Day{}) {
		keys.Start = appendDay([]byte{kindCounter}, from)
	}
	if end := to.AddDays(1); !end.IsZero() {
		keys.Limit = appendDay([]byte{kindCounter}, end)
	}
	return keys
}

// ScanIDs implements [quota.Store].
func (s *Store) ScanIDs(ctx context.Context, visit func([]quota.SeenID) error) error {
	return scan(ctx, s, util.BytesPrefix([]byte{kindEventID}), visit, func(key, value []byte, now int64) (quota.SeenID, bool, error) {
		user, id, badKey := decodeText(key[1:])
		r, badValue := decodeRecord(value, now)
		return quota.SeenID{User: user, ID: string(id), TTL: r.ttl(now), Unsure: r.unknown()}, r.exists(), cmp.Or(badKey, badValue)
	})
}

// FindIDs implements [quota.IDFinder].
func (s *Store) FindIDs(ctx context.Context, ids []quota.UserID) ([]quota.IDState, error) {
	t, err := s.beginRead(ctx)
	if err != nil {
		return nil, err
	}
	defer t.end()
	states := make([]quota.IDState, len(ids))
	for i, id := range ids {
		if states[i], err = t.idState(id.User, id.ID); err != nil {
			return nil, err
		}
	}
	return states, nil
}

func (t *txn) idState(user, id string) (quota.IDState, error) {
	switch seen, err := t.get(t.idKey(user, id)); {
	case !seen.exists():
		return quota.IDAbsent, err
	case seen.unknown():
		return quota.IDUnsure, nil
	}
	return quota.IDCounted, nil
}

// scan passes visit, a page at a time, the items that pick keeps from a range
// of keys.
func scan[T any](ctx context.Context, s *Store, keys *util.Range, visit func([]T) error,
	pick func(key, value []byte, now int64) (item T, keep bool, err error),
) error {
	if err := s.calls.Enter(ctx); err != nil {
		return err
	}
	defer s.calls.Leave()
	records := s.db.NewIterator(keys, &opt.ReadOptions{DontFillCache: true})
	defer records.Release()

	page := make([]T, 0, pageSize)
	for more := records.Next(); more; page = page[:0] {
		now := s.opts.Now().UnixMilli()
		for read := 0; more && read < pageSize; read, more = read+1, records.Next() {
			item, keep, err := pick(records.Key(), records.Value(), now)
			if err != nil {
				return err
			}
			if keep {
				page = append(page, item)
			}
		}
		if len(page) > 0 {
			if err := visit(page); err != nil {
				return err
			}
		}
		if s.calls.Closed() {
			return quota.ErrClosed
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	if err := records.Error(); err != nil {
		return readError(err)
	}
	return nil
}

// Lookup implements [quota.Store].
func (s *Store) Lookup(ctx context.Context, keys []quota.Key) ([]quota.Counter, error) {
	t, err := s.beginRead(ctx)
	if err != nil {
		return nil, err
	}
	defer t.end()
	counters := make([]quota.Counter, len(keys))
	for i, key := range keys {
		if counters[i], err = t.counter(key); errors.Is(err, errBadRecord) {
			counters[i] = quota.Counter{Key: key, Err: err}
		} else if err != nil {
			return nil, err
		}
	}
	return counters, nil
}

// Correct implements [quota.Store].
func (s *Store) Correct(ctx context.Context, corrections []quota.Correction) []error {
	records, _ := s.Records(ctx) // a failure comes again below
	migrating := share.Records(records).Migrating()
	return updateEach(ctx, s, corrections, func(c quota.Correction) string { return c.User }, func(t *txn, i int) error {
		return t.correct(corrections[i], migrating)
	})
}

func (t *txn) correct(c quota.Correction, migrating bool) error {
	counter, err := t.counter(c.Key)
	if err != nil {
		return err
	}
	corrected, err := t.get(t.dayKey(kindCorrected, c.Key))
	if err != nil {
		return err
	}
	delta, err := c.Delta(counter, corrected.exists())
	if err != nil {
		return err
	}
	if counter.Usage, err = counter.Add(delta); err != nil {
		return err
	}
	if migrating {
		if err := t.noteCorrection(c.Key); err != nil {
			return err
		}
	}
	t.putCounter(changed(counter))
	t.put(t.dayKey(kindCorrected, c.Key), t.expiryAfter(quota.CorrectionMemory))
	return nil
}

// Put implements [quota.Store].
func (s *Store) Put(ctx context.Context, counters []quota.Counter) error {
	return cmp.Or(updateEach(ctx, s, counters, func(c quota.Counter) string { return c.User }, func(t *txn, i int) error {
		t.putCounter(counters[i])
		return nil
	})...)
}

// PutIDs implements [quota.Store].
func (s *Store) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	return cmp.Or(updateEach(ctx, s, ids, func(id quota.SeenID) string { return id.User }, func(t *txn, i int) error {
		state := byte(idCounted)
		if ids[i].Unsure {
			state = idUnknown
		}
		t.put(t.idKey(ids[i].User, ids[i].ID), t.expiryAfter(ids[i].TTL), state)
		return nil
	})...)
}
