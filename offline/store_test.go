package offline_test

import (
	"context"
	"errors"
	"math"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/storetest"
)

func TestContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		clock := clocktest.New()
		remote := newMemstore(t, &memstore.Options{Now: clock.Now})
		store, err := offline.New(remote, newMemstore(t, nil), &offline.Options{Now: clock.Now})
		require.NoError(t, err)
		return storetest.Subject{Store: store, Advance: clock.Advance}
	})
}

func TestBadArguments(t *testing.T) {
	a, b := newMemstore(t, nil), newMemstore(t, nil)
	for _, pair := range [][2]quota.Store{{nil, b}, {a, nil}, {a, a}} {
		_, err := offline.New(pair[0], pair[1], nil)
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
	_, err := offline.New(a, b, &offline.Options{ReplayRate: -1})
	require.ErrorIs(t, err, quota.ErrInvalid)
}

func TestReadsAreTheLastKnownValuePlusWhatIsPending(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.add("written", 3)
		_, err := r.direct.Add(r.Context(), "read", uploads(7))
		require.NoError(r, err)
		_, stale := r.get(r.Client, "read")
		assert.False(r, stale)

		r.redis.down.Store(true)
		assert.Equal(r, uploads(5), r.add("written", 2))
		assert.Equal(r, uploads(4), r.add("written", -1))
		for user, want := range map[string]int64{"written": 4, "read": 7, "unseen": 0} {
			value, stale := r.get(r.Client, user)
			assert.Equal(r, uploads(want), value)
			assert.True(r, stale)
		}
		assert.Equal(r, offline.Status{Offline: true, Since: time.Now(), Cause: quota.ErrUnavailable, Pending: 2}, r.store.Status())
		assert.Equal(r, uploads(3), r.inRedis("written"))

		r.heal()
		value, stale := r.get(r.Client, "written")
		assert.Equal(r, uploads(4), value)
		assert.False(r, stale)
		assert.Equal(r, offline.Status{Replayed: 2}, r.store.Status())
	})
}

func TestALateAnswerDoesNotLowerTheKnownValue(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.redis.onApply(func(apply func() []quota.Result, _ int) []quota.Result {
			results := apply()
			time.Sleep(time.Second / time.Duration(results[0].Total.Files))
			return results
		})
		var wg sync.WaitGroup
		wg.Go(func() { r.add("u", 1) })
		wg.Go(func() { r.add("u", 1) })
		wg.Wait()
		r.redis.down.Store(true)
		assert.EqualValues(r, 8, r.left(r.Client))
	})
}

func TestAnIDCountsOnceAcrossAnOutage(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		require.NoError(r, r.send("before").Err)
		r.redis.down.Store(true)
		assert.Equal(r, quota.Result{Total: uploads(2)}, r.send("during"))
		assert.Equal(r, quota.Result{Total: uploads(2), Duplicate: true}, r.send("during"))
		require.NoError(r, r.send("before").Err)
		r.heal()
		assert.Equal(r, quota.Result{Total: uploads(2), Duplicate: true}, r.send("during"))
	})
}

func TestACallersIDIsNotTakenForAMadeOne(t *testing.T) {
	inBubble(t, offline.Options{ReplayIDWindow: time.Minute}, func(r *rig) {
		require.NoError(r, r.send("offline-sync-7").Err)
		r.redis.down.Store(true)
		assert.True(r, r.send("offline-sync-7").Duplicate)
		r.add("other", 1)
		time.Sleep(2 * time.Minute)
		r.heal()
		assert.Equal(r, uploads(1), r.inRedis("u"))
		assert.Empty(r, r.lost, "a made id cannot have counted before")
	})
}

func TestAWriteInDoubtIsNotKept(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.redis.onApply(func(apply func() []quota.Result, n int) []quota.Result {
			apply()
			r.redis.down.Store(true)
			return failures(errors.Join(quota.ErrOutcomeUnknown, quota.ErrUnavailable), n)
		})
		require.ErrorIs(r, r.send("").Err, quota.ErrOutcomeUnknown)
		synctest.Wait()
		assert.True(r, r.store.Status().Offline, "the next write is spared the same doubt")
		r.heal()
		assert.Equal(r, uploads(1), r.inRedis("u"))
	})
}

func TestAFullBufferIsAnError(t *testing.T) {
	for name, limits := range map[string]struct{ writes, bytes int }{"MaxPending": {writes: 20}, "MaxMemory": {bytes: 5000}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				local := newMemstore(t, &memstore.Options{MaxMemory: int64(limits.bytes)})
				r := newRig(t, &flaky{Store: newMemstore(t, nil)}, local, offline.Options{MaxPending: limits.writes})
				r.redis.down.Store(true)
				var kept int64
				for r.send(strconv.FormatInt(kept, 10)).Err == nil {
					kept++
				}
				_, err := r.Add(r.Context(), "u", uploads(1))
				require.ErrorIs(r, err, offline.ErrFull)
				require.ErrorIs(r, err, quota.ErrUnavailable)
				if limits.writes > 0 {
					assert.EqualValues(r, limits.writes, kept)
					_, err = r.Reserve(r.Context(), "v", uploads(1))
					require.ErrorIs(r, err, offline.ErrFull)
				}

				r.heal()
				assert.Equal(r, uploads(kept), r.inRedis("u"))
				assert.Zero(r, local.Stats().Keys)
			})
		})
	}
}

func TestOverflowIsRefusedOffline(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		_, err := r.Add(r.Context(), "u", quota.Usage{Files: math.MaxInt64})
		require.NoError(r, err)
		r.redis.down.Store(true)
		require.ErrorIs(r, r.send("").Err, quota.ErrOverflow)
		assert.Zero(r, r.store.Status().Pending)
	})
}

func TestLimitsHoldOnTheLocalView(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.add("u", 1)
		committed, released, extended := r.reserve(2), r.reserve(3), r.reserve(1)
		r.redis.down.Store(true)
		_, err := r.Reserve(r.Context(), "u", uploads(4))
		require.ErrorIs(r, err, quota.ErrOverLimit)

		_, err = committed.Commit(r.Context(), uploads(1))
		require.NoError(r, err)
		require.NoError(r, released.Release(r.Context()))
		time.Sleep(time.Minute)
		require.NoError(r, extended.Extend(r.Context()))
		granted := r.reserve(5)
		assert.EqualValues(r, 2, r.left(r.Client))

		r.heal()
		assert.EqualValues(r, 2, r.left(r.Client), "the hold that Redis lacks still counts here")
		assert.EqualValues(r, 7, r.left(r.direct), "the holds that ended have left Redis")
		_, err = r.Reserve(r.Context(), "u", uploads(3))
		require.ErrorIs(r, err, quota.ErrOverLimit)
		_, err = granted.Commit(r.Context(), uploads(5))
		require.NoError(r, err)
		assert.EqualValues(r, 2, r.left(r.Client))

		time.Sleep(7 * time.Minute)
		r.redis.down.Store(true)
		assert.EqualValues(r, 3, r.left(r.Client), "the last hold has lapsed")
	})
}

func TestRacingCallersKeepToTheLimitWhileRedisComesAndGoes(t *testing.T) {
	const users = 50
	inBubble(t, offline.Options{}, func(r *rig) {
		var (
			wg      sync.WaitGroup
			granted [users]atomic.Int64
		)
		for caller := range 8 {
			wg.Go(func() {
				for i := range 8 * users {
					if caller == 0 && i%3 == 0 {
						r.redis.down.Store(i%21 == 0)
					}
					time.Sleep(50 * time.Millisecond)
					reservation, err := r.Reserve(r.Context(), strconv.Itoa(i/8), uploads(1))
					if errors.Is(err, quota.ErrOverLimit) || !assert.NoError(r, err) {
						continue
					}
					granted[i/8].Add(1)
					time.Sleep(time.Duration(caller%2) * 50 * time.Millisecond)
					_, err = reservation.Commit(r.Context(), uploads(1))
					assert.NoError(r, err)
				}
			})
		}
		wg.Wait()
		r.heal()
		assert.Positive(r, r.store.Status().Replayed)
		for user := range granted {
			assert.EqualValues(r, 10, granted[user].Load())
			assert.Equal(r, uploads(10), r.inRedis(strconv.Itoa(user)))
		}
	})
}

func TestCountersAreNotCopiedOrCorrectedWhileWritesWait(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.redis.down.Store(true)
		r.add("u", 1)
		key := quota.Key{User: "u", Day: r.Today()}
		_, err := r.store.Lookup(r.Context(), []quota.Key{key})
		require.ErrorIs(r, err, offline.ErrPending)
		require.ErrorIs(r, r.store.Correct(r.Context(), []quota.Correction{{Key: key, New: uploads(1)}})[0], offline.ErrPending)

		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		err = r.store.Flush(ctx)
		require.ErrorIs(r, err, offline.ErrPending)
		require.ErrorIs(r, err, context.DeadlineExceeded)
	})
}

func TestContractOnRedis(t *testing.T) {
	server := redistest.Start(t)
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		server.Do("flushall")
		remote := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{Scripts: true, RetryFor: 100 * time.Millisecond})
		store, err := offline.New(remote, newMemstore(t, nil), &offline.Options{Logger: quiet})
		require.NoError(t, err)
		return storetest.Subject{Store: store}
	})
}
