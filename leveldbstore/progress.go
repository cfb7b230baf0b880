package leveldbstore

import (
	"context"
	"time"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/driver"
)

var _ quota.ProgressStore = (*Store)(nil)

// Progress implements [quota.ProgressStore]. There is only one epoch, since writes are
// lost only with the process.
func (s *Store) Progress(ctx context.Context) (p quota.Progress, err error) {
	const versionSize = 8
	err = scan(ctx, s, util.BytesPrefix([]byte{kindProgress}), func(page []quota.ProgressRecord) error {
		p.Records = append(p.Records, page...)
		return nil
	}, func(key, value []byte, now int64) (quota.ProgressRecord, bool, error) {
		r, err := decodeRecord(value, now)
		if !r.exists() {
			return quota.ProgressRecord{}, false, err
		}
		if len(r.payload) < versionSize {
			return quota.ProgressRecord{}, false, errBadRecord
		}
		return quota.ProgressRecord{Name: string(key[1:]), Version: decodeInt(r.payload), Value: string(r.payload[versionSize:])}, true, nil
	})
	return p, err
}

// PutProgress implements [quota.ProgressStore].
func (s *Store) PutProgress(ctx context.Context, p quota.Progress) error {
	if p.Epoch != 0 {
		return quota.ErrConflict
	}
	return s.update(ctx, recordsKey, func(t *txn) error {
		for _, r := range p.Records {
			t.put(append([]byte{kindProgress}, r.Name...), t.expiryAfter(driver.ProgressTTL), append(appendInt(nil, r.Version), r.Value...)...)
		}
		return nil
	})
}

// CorrectedWithin implements [quota.ProgressStore].
func (s *Store) CorrectedWithin(ctx context.Context, keys []quota.Key, age time.Duration) ([]bool, error) {
	t, err := s.beginRead(ctx)
	if err != nil {
		return nil, err
	}
	defer t.end()
	corrected := make([]bool, len(keys))
	for i, key := range keys {
		mark, err := t.get(t.dayKey(kindCorrected, key))
		if err != nil {
			return nil, err
		}
		corrected[i] = mark.exists() && mark.ttl(t.now) >= quota.CorrectionMemory-age
	}
	return corrected, nil
}
