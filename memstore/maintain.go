package memstore

import (
	"context"
	"errors"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/keyspace"
)

const pageSize = 512

// Scan implements [quota.Store].
func (s *Store) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	return scan(ctx, s, kindCounter, visit, func(name string) (c quota.Counter, keep bool, err error) {
		if key := parseDayKey(name); key.Day.Within(from, to) {
			c = s.counter(key)
		}
		return c, c.TTL != 0, nil
	})
}

// ScanIDs implements [quota.Store].
func (s *Store) ScanIDs(ctx context.Context, visit func([]quota.SeenID) error) error {
	return scan(ctx, s, kindEventID, visit, func(name string) (seen quota.SeenID, keep bool, err error) {
		seen.User, seen.ID = parseIDKey(name)
		err = s.locked(ctx, seen.User, func() error { // or it could see the id of a write that then fails
			state, _, err := s.keys.Get(name)
			seen.Unsure = state == unknown
			seen.TTL, keep = s.keys.TTL(name)
			return err
		})
		return seen, keep, err
	})
}

// FindIDs implements [quota.IDFinder].
func (s *Store) FindIDs(ctx context.Context, ids []quota.UserID) ([]quota.IDState, error) {
	states := make([]quota.IDState, len(ids))
	for i, id := range ids {
		err := s.locked(ctx, id.User, func() (err error) {
			states[i], err = s.idState(id.User, id.ID)
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return states, nil
}

func (s *Store) idState(user, id string) (quota.IDState, error) {
	switch state, seen, err := s.keys.Get(idKey(user, id)); {
	case !seen:
		return quota.IDAbsent, err
	case state == unknown:
		return quota.IDUnsure, nil
	}
	return quota.IDCounted, nil
}

// scan passes visit, in pages, what load keeps of the keys of one kind.
func scan[T any](ctx context.Context, s *Store, kind string, visit func([]T) error, load func(string) (T, bool, error)) error {
	var page []T
	for cursor := uint64(0); ; page = page[:0] {
		if err := s.usable(ctx); err != nil {
			return err
		}
		var names []string
		names, cursor = s.keys.Scan(cursor, kind+"*", pageSize)
		for _, name := range names {
			if item, keep, err := load(name); err != nil {
				return err
			} else if keep {
				page = append(page, item)
			}
		}
		if len(page) > 0 {
			if err := visit(page); err != nil {
				return err
			}
		}
		if cursor == 0 {
			return nil
		}
	}
}

// Lookup implements [quota.Store].
func (s *Store) Lookup(ctx context.Context, keys []quota.Key) ([]quota.Counter, error) {
	if err := s.usable(ctx); err != nil {
		return nil, err
	}
	counters := make([]quota.Counter, len(keys))
	for i, key := range keys {
		counters[i] = s.counter(key)
	}
	return counters, nil
}

// counter reads the TTL first. Should the counter expire and be created again
// before its value is read, an old value never gets the new life.
func (s *Store) counter(key quota.Key) quota.Counter {
	var buffer keyBuffer
	if ttl, exists := s.keys.TTL(buffer.dayKey(kindCounter, key)); exists {
		if usage, exists := s.read(key); exists {
			return quota.Counter{Key: key, Usage: usage, TTL: ttl}
		}
	}
	return quota.Counter{Key: key}
}

// Correct implements [quota.Store].
func (s *Store) Correct(ctx context.Context, corrections []quota.Correction) []error {
	errs := make([]error, len(corrections))
	records, _ := s.Records(ctx) // a failure comes again below
	migrating := share.Records(records).Migrating()
	for i, c := range corrections {
		errs[i] = s.locked(ctx, c.User, func() error {
			if migrating {
				if err := s.noteCorrection(c.Key); err != nil {
					return err
				}
			}
			return s.correct(c)
		})
	}
	return errs
}

func (s *Store) correct(c quota.Correction) error {
	mark := dayKey(kindCorrected, c.Key)
	current, marked := s.counter(c.Key), s.keys.Exists(mark)
	delta, err := c.Delta(current, marked)
	if err != nil {
		return err
	}
	if err := s.keys.SetEx(mark, "", quota.CorrectionMemory); err != nil {
		return err
	}
	ttl := s.lifeOf(c.Key, 0)
	if current.TTL != 0 {
		ttl = keyspace.NoCreate // the delta is wrong for a counter that has expired since
	}
	if _, err = s.increment(kindCounter, c.Key, delta, ttl); err != nil && !marked {
		s.keys.Del(mark)
	}
	if errors.Is(err, keyspace.ErrNoKey) {
		return s.correct(c)
	}
	if err == nil {
		s.renew(c.Key)
	}
	return err
}

// Put implements [quota.Store].
func (s *Store) Put(ctx context.Context, counters []quota.Counter) error {
	for _, c := range counters {
		err := s.locked(ctx, c.User, func() error {
			// A rename replaces the value and the expiry in one step.
			if _, err := s.increment(kindStaged, c.Key, c.Usage, s.lifeOf(c.Key, c.TTL)); err != nil {
				return err
			}
			name := dayKey(kindCounter, c.Key)
			if err := s.keys.Rename(dayKey(kindStaged, c.Key), name); err != nil { // its life is over already
				s.keys.Del(name)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// PutIDs implements [quota.Store].
func (s *Store) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	for _, id := range ids {
		state := counted
		if id.Unsure {
			state = unknown
		}
		err := s.locked(ctx, id.User, func() error { return s.keys.SetEx(idKey(id.User, id.ID), state, s.life(id.TTL)) })
		if err != nil {
			return err
		}
	}
	return nil
}
