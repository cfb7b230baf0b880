package memstore

import (
	"context"
	"fmt"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/localholds"
	"github.com/quota/quota/keyspace"
)

// Add implements [quota.Store]. Without an id or a hold, it allocates nothing
// for a counter that exists.
func (s *Store) Add(ctx context.Context, w quota.Write) (result quota.Result) {
	if w.ID != "" || w.HoldID != "" {
		return s.addInSteps(ctx, w)
	}
	if err := s.usable(ctx); err != nil {
		return quota.Result{Err: err}
	}
	total, err := s.increment(kindCounter, w.Key, w.Delta, s.ttl)
	return quota.Result{Total: total, Err: classify(err)}
}

func (s *Store) addInSteps(ctx context.Context, w quota.Write) (result quota.Result) {
	result.Err = s.locked(ctx, w.User, func() (err error) {
		result, err = s.count(w, func() (quota.Usage, error) { return s.increment(kindCounter, w.Key, w.Delta, s.ttl) })
		return err
	})
	return result
}

// count sees to the id and the hold of w, and calls add unless it is a duplicate.
func (s *Store) count(w quota.Write, add func() (quota.Usage, error)) (result quota.Result, err error) {
	if result.Total, result.Duplicate, err = s.countOnce(w, add); err != nil || w.HoldID == "" {
		return result, err
	}
	for _, marker := range localholds.Markers(w, s.ttl) {
		// If memory is full, the write's own id still tells that the name is used.
		_ = s.keys.SetEx(idKey(marker.User, marker.ID), unknown, marker.TTL)
	}
	return result, s.release(w.User, holds.Freed(w.HoldID))
}

func (s *Store) countOnce(w quota.Write, add func() (quota.Usage, error)) (total quota.Usage, duplicate bool, err error) {
	if w.ID == "" {
		total, err = add()
		return total, false, err
	}
	id := idKey(w.User, w.ID)
	switch state, seen, err := s.keys.Get(id); {
	case err != nil:
		return total, false, err
	case state == unknown:
		return total, false, fmt.Errorf("%w: event %q may have counted before it was copied here", quota.ErrOutcomeUnknown, w.ID)
	case seen:
		total, _ = s.read(w.Key)
		return total, true, nil
	}
	if err := s.keys.SetEx(id, counted, s.life(w.IDWindow)); err != nil {
		return total, false, err
	}
	if total, err = add(); err != nil {
		s.keys.Del(id)
	}
	return total, false, err
}

// Apply implements [quota.Store].
func (s *Store) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	results := make([]quota.Result, len(writes))
	for i, w := range writes {
		results[i] = s.Add(ctx, w)
	}
	return results
}

// Range implements [quota.Store].
func (s *Store) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	if err := s.usable(ctx); err != nil {
		return nil, err
	}
	return s.days(user, from, to)
}

func (s *Store) days(user string, from, to quota.Day) ([]quota.Usage, error) {
	values := make([]quota.Usage, to.Sub(from)+1)
	for i := range values {
		values[i], _ = s.read(quota.Key{User: user, Day: from.AddDays(i)})
	}
	return values, nil
}

// read adds nothing, which gives both fields at one instant and as numbers. It
// can only fail because the counter does not exist.
func (s *Store) read(key quota.Key) (usage quota.Usage, exists bool) {
	usage, err := s.increment(kindCounter, key, quota.Usage{}, keyspace.NoCreate)
	return usage, err == nil
}

func (s *Store) increment(kind string, key quota.Key, delta quota.Usage, ttl time.Duration) (quota.Usage, error) {
	var buffer keyBuffer
	fields := []keyspace.Increment{{Field: "files", By: delta.Files}, {Field: "bytes", By: delta.Bytes}}
	if err := s.keys.HIncrByAll(buffer.dayKey(kind, key), fields, ttl); err != nil {
		return quota.Usage{}, err
	}
	return quota.Usage{Files: fields[0].Total, Bytes: fields[1].Total}, nil
}
