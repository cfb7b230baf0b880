package leveldbstore

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
)

// compactAtOneIn is the share of a kind's records that a sweep must delete
// before rewriting their files is worth it. LevelDB reclaims less by itself.
const compactAtOneIn = 10

var kinds = []byte{kindCounter, kindEventID, kindHolds, kindHold, kindCorrected, kindShares, kindTotal}

// Sweep deletes what has expired, gives the disk space back, and returns the
// number of records deleted. Reads never see expired data, swept or not. Unlike
// the store's own sweeps, it takes the clock's word.
func (s *Store) Sweep(ctx context.Context) (deleted int, err error) {
	return s.sweep(ctx, s.opts.Now().UnixMilli())
}

// sweep deletes what had expired by cutoff, in Unix milliseconds.
func (s *Store) sweep(ctx context.Context, cutoff int64) (deleted int, err error) {
	if err := s.calls.Enter(ctx); err != nil {
		return 0, err
	}
	defer s.calls.Leave()
	s.stripes.Each(func(st *stripe) { st.busy = nil }) // or those of a user who has left would stay
	for _, kind := range kinds {
		n, err := s.sweepKind(ctx, kind, cutoff)
		if deleted += n; err != nil {
			return deleted, err
		}
	}
	return deleted, s.db.Put([]byte(sweptKey), appendInt(nil, s.opts.Now().UnixMilli()), nil)
}

func (s *Store) sweepKind(ctx context.Context, kind byte, cutoff int64) (deleted int, err error) {
	var (
		seen  int
		swept util.Range
	)
	expired := func(key, value []byte, now int64) ([]byte, bool, error) {
		seen++
		if len(value) < expirySize || decodeInt(value) > min(now, cutoff) {
			return nil, false, nil
		}
		return slices.Clone(key), true, nil
	}
	err = scan(ctx, s, util.BytesPrefix([]byte{kind}), func(keys [][]byte) error {
		if swept.Start == nil {
			swept.Start = keys[0]
		}
		swept.Limit = append(slices.Clone(keys[len(keys)-1]), 0)
		return cmp.Or(updateEach(ctx, s, keys, userOfKey, func(t *txn, i int) error {
			// A write may have made the key anew since the scan's snapshot.
			t.now = min(t.now, cutoff)
			r, err := t.get(keys[i])
			if err == nil && !r.exists() {
				t.delete(keys[i])
				deleted++
			}
			return err
		})...)
	}, expired)
	if err == nil && deleted > seen/compactAtOneIn {
		err = s.db.CompactRange(swept)
	}
	return deleted, err
}

func (s *Store) startSweeper() {
	ctx, stop := context.WithCancel(context.Background())
	s.stopSweeper = stop
	if s.opts.SweepEvery < 0 || s.readOnly {
		return
	}
	timer, clock := time.NewTimer(s.untilSweep()), s.loadClock()
	s.calls.Join()
	go func() {
		defer s.calls.Leave()
		defer timer.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-timer.C:
			}
			cutoff := clock.advance(s.opts.Now())
			err := s.db.Put([]byte(clockKey), clock.encode(), nil)
			if err == nil {
				_, err = s.sweep(ctx, cutoff)
			}
			if err != nil && ctx.Err() == nil && !errors.Is(err, quota.ErrClosed) {
				s.opts.Logger.Error("quota: the sweep of LevelDB failed", "dir", s.dir, "error", err)
			}
			timer.Reset(s.opts.SweepEvery)
		}
	}()
}

// untilSweep goes by the last sweep of any process, or one that lives for
// minutes would never sweep.
func (s *Store) untilSweep() time.Duration {
	last, err := s.db.Get([]byte(sweptKey), nil)
	if err != nil || len(last) != expirySize {
		return 0
	}
	return s.opts.SweepEvery - max(s.opts.Now().Sub(time.UnixMilli(decodeInt(last))), 0)
}
