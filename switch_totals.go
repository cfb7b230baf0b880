package quota

import (
	"context"
	"errors"
	"slices"

	"github.com/quota/quota/internal/driver"
)

var _ TotalStore = (*Switch)(nil)

// KeepsTotals implements [TotalStore]. It is true if both stores do.
func (s *Switch) KeepsTotals() bool { return s.totals[0] != nil }

// AddWithTotal implements [TotalStore].
func (s *Switch) AddWithTotal(ctx context.Context, w TotalWrite) (result TotalResult) {
	result.Err = s.writeTotals(ctx, []string{w.User}, func(leader TotalStore) error {
		result = leader.AddWithTotal(ctx, w)
		s.counted(w.write(), result.Result)
		return result.Err
	})
	return result
}

// ApplyWithTotals implements [TotalStore].
func (s *Switch) ApplyWithTotals(ctx context.Context, writes []TotalWrite) (results []TotalResult) {
	err := s.writeTotals(ctx, driver.Map(writes, TotalWrite.user), func(leader TotalStore) error {
		results = leader.ApplyWithTotals(ctx, writes)
		for i, w := range writes {
			s.counted(w.write(), results[i].Result)
		}
		return nil
	})
	if err != nil {
		return slices.Repeat([]TotalResult{{Result: Result{Err: err}}}, len(writes))
	}
	return results
}

func (s *Switch) writeTotals(ctx context.Context, users []string, write func(leader TotalStore) error) error {
	if !s.KeepsTotals() {
		return errors.ErrUnsupported
	}
	return s.pair.Write(ctx, users, func() error { return write(s.totals[s.pair.Mode().Lead]) })
}
