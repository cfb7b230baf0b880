package leveldbstore

import (
	"cmp"
	"context"
	"fmt"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/localholds"
)

// Add implements [quota.Store].
func (s *Store) Add(ctx context.Context, w quota.Write) (result quota.Result) {
	if err := s.update(ctx, w.User, func(t *txn) (err error) { result, err = t.count(w, nil, true); return err }); err != nil {
		return quota.Result{Err: err}
	}
	return result
}

// Apply implements [quota.Store].
func (s *Store) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	results := make([]quota.Result, len(writes))
	errs := updateEach(ctx, s, writes, func(w quota.Write) string { return w.User }, func(t *txn, i int) (err error) {
		results[i], err = t.count(writes[i], nil, true)
		return err
	})
	for i, err := range errs {
		if err != nil {
			results[i] = quota.Result{Err: err}
		}
	}
	return results
}

// count fails with refusal, if that is not nil and w is no duplicate. Without changesDay it
// only reads the day's counter.
func (t *txn) count(w quota.Write, refusal error, changesDay bool) (result quota.Result, err error) {
	counter, err := t.counter(w.Key)
	if err != nil {
		return result, err
	}
	if w.ID != "" {
		seen, err := t.get(t.idKey(w.User, w.ID))
		if err != nil {
			return result, err
		}
		if result.Duplicate = seen.exists(); result.Duplicate && seen.unknown() {
			return result, fmt.Errorf("%w: an earlier try of event %q got no answer", quota.ErrOutcomeUnknown, w.ID)
		}
	}
	if !result.Duplicate {
		if counter.Usage, err = counter.Add(w.Delta); err != nil || refusal != nil {
			return result, cmp.Or(err, refusal)
		}
	}
	if w.HoldID != "" {
		if err := t.release(w.User, holds.Freed(w.HoldID)); err != nil {
			return result, err
		}
		for _, marker := range localholds.Markers(w, t.store.opts.TTL) {
			t.put(t.idKey(marker.User, marker.ID), t.expiryAfter(marker.TTL), idUnknown)
		}
	}
	if !result.Duplicate && changesDay {
		t.putCounter(counter)
	}
	if !result.Duplicate && w.ID != "" {
		t.put(t.idKey(w.User, w.ID), t.expiryAfter(w.IDWindow), idCounted)
	}
	result.Total = counter.Usage
	return result, nil
}

// Range implements [quota.Store].
func (s *Store) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	t, err := s.beginRead(ctx)
	if err != nil {
		return nil, err
	}
	defer t.end()
	return t.days(user, from, to)
}
