package memstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/quota/quota"
)

var _ quota.ProgressStore = (*Store)(nil)

// Progress implements [quota.ProgressStore].
func (s *Store) Progress(ctx context.Context) (p quota.Progress, err error) {
	err = s.locked(ctx, "", func() error {
		p.Records = slices.Collect(maps.Values(*s.progress))
		return nil
	})
	return p, err
}

// PutProgress implements [quota.ProgressStore].
func (s *Store) PutProgress(ctx context.Context, p quota.Progress) error {
	if p.Epoch != 0 {
		return quota.ErrConflict
	}
	return s.locked(ctx, "", func() error {
		for _, r := range p.Records {
			(*s.progress)[r.Name] = r
		}
		return nil
	})
}

// CorrectedWithin implements [quota.ProgressStore].
func (s *Store) CorrectedWithin(ctx context.Context, keys []quota.Key, age time.Duration) ([]bool, error) {
	corrected := make([]bool, len(keys))
	for i, key := range keys {
		ttl, marked := s.keys.TTL(dayKey(kindCorrected, key))
		corrected[i] = marked && ttl >= quota.CorrectionMemory-age
	}
	return corrected, s.usable(ctx)
}
