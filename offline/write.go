package offline

import (
	"context"
	"errors"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/driver"
)

var _ quota.TotalStore = (*Store)(nil)

// A write is a [quota.Write] or a [quota.TotalWrite].
type write struct {
	quota.TotalWrite
	withTotal bool
}

func plainWrite(w quota.Write) write { return write{TotalWrite: quota.TotalWrite{Write: w}} }

func totalWrite(w quota.TotalWrite) write { return write{w, true} }

func (w write) totalKey() quota.Key { return totalKeyOf(w.User) }

func totalKeyOf(user string) quota.Key { return quota.Key{User: user, Day: quota.TotalDay()} }

// whole returns w with the change that its caller made, of which the day may have only a part.
func (w write) whole() quota.Write {
	if w.withTotal {
		w.Delta = w.Running
	}
	return w.Write
}

// Add implements [quota.Store].
func (s *Store) Add(ctx context.Context, w quota.Write) quota.Result {
	return s.add(ctx, plainWrite(w)).Result
}

// Apply implements [quota.Store].
func (s *Store) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	return driver.Map(s.apply(ctx, driver.Map(writes, plainWrite)), func(r quota.TotalResult) quota.Result { return r.Result })
}

// KeepsTotals implements [quota.TotalStore]. It is true if the store behind s does.
func (s *Store) KeepsTotals() bool { return s.remoteTotals != nil }

// AddWithTotal implements [quota.TotalStore].
func (s *Store) AddWithTotal(ctx context.Context, w quota.TotalWrite) quota.TotalResult {
	return s.add(ctx, totalWrite(w))
}

// ApplyWithTotals implements [quota.TotalStore].
func (s *Store) ApplyWithTotals(ctx context.Context, writes []quota.TotalWrite) []quota.TotalResult {
	return s.apply(ctx, driver.Map(writes, totalWrite))
}

func (s *Store) enter(ctx context.Context, withTotal bool) error {
	if withTotal && !s.KeepsTotals() {
		return errors.ErrUnsupported
	}
	return s.calls.Enter(ctx)
}

func (s *Store) addInRedis(ctx context.Context, w write) quota.TotalResult {
	if w.withTotal {
		return s.remoteTotals.AddWithTotal(ctx, w.TotalWrite)
	}
	return quota.TotalResult{Result: s.remoteHolds.Add(ctx, w.Write)}
}

// applyInRedis takes writes of which all have a total, or none.
func (s *Store) applyInRedis(ctx context.Context, writes []write) []quota.TotalResult {
	if writes[0].withTotal {
		return s.remoteTotals.ApplyWithTotals(ctx, driver.Map(writes, func(w write) quota.TotalWrite { return w.TotalWrite }))
	}
	results := s.remoteHolds.Apply(ctx, driver.Map(writes, func(w write) quota.Write { return w.Write }))
	return driver.Map(results, func(r quota.Result) quota.TotalResult { return quota.TotalResult{Result: r} })
}

func failed(err error) quota.TotalResult { return quota.TotalResult{Result: quota.Result{Err: err}} }
