package leveldbstore

import (
	"context"

	"github.com/quota/quota"
)

var _ quota.TotalStore = (*Store)(nil)

// KeepsTotals implements [quota.TotalStore].
func (*Store) KeepsTotals() bool { return true }

// AddWithTotal implements [quota.TotalStore].
func (s *Store) AddWithTotal(ctx context.Context, w quota.TotalWrite) (result quota.TotalResult) {
	err := s.update(ctx, w.User, func(t *txn) (err error) {
		result, err = t.countWithTotal(w)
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
	errs := updateEach(ctx, s, writes, func(w quota.TotalWrite) string { return w.User }, func(t *txn, i int) (err error) {
		results[i], err = t.countWithTotal(writes[i])
		return err
	})
	for i, err := range errs {
		if err != nil {
			results[i] = quota.TotalResult{Result: quota.Result{Err: err}}
		}
	}
	return results
}

func (t *txn) countWithTotal(w quota.TotalWrite) (result quota.TotalResult, err error) {
	total, err := t.counter(quota.Key{User: w.User, Day: quota.TotalDay()})
	if err != nil {
		return result, err
	}
	next, overflow := total.Add(w.Running)
	if result.Result, err = t.count(w.Write, overflow, w.Delta != quota.Usage{}); err != nil {
		return result, err
	}
	if !result.Duplicate {
		total.Usage = next
		t.putCounter(changed(total))
	}
	result.Running = total.Usage
	return result, nil
}

// changed gives a running total its full life again. Other counters keep their expiry.
func changed(c quota.Counter) quota.Counter {
	if c.Day == quota.TotalDay() {
		c.TTL = quota.TotalTTL
	}
	return c
}
