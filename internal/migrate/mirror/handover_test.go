package mirror_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestSwitchRefusesALeaderThatIsBehind(t *testing.T) {
	for name, fallBehind := range map[string]func(*switchRig){
		"never synced": func(r *switchRig) { r.plant(r.leveldb, "old", 1) },
		"lost a write": func(r *switchRig) { r.plant(r.redis, "u", 0) },
		"down":         func(r *switchRig) { r.redis.set(switchDown) },
		"hung":         func(r *switchRig) { r.redis.set(switchHung) },
		"not following": func(r *switchRig) {
			require.NoError(r, r.SetMode(quota.LevelDBOnly))
			r.upload("u")
		},
	} {
		t.Run(name, func(t *testing.T) {
			eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
				r.upload("u")
				r.sync()
				fallBehind(r)
				before := r.Mode()
				for _, mode := range []quota.Mode{quota.BothRedisFirst, quota.RedisOnly} {
					require.ErrorIs(r, r.SetMode(mode), quota.ErrBehind)
					require.Equal(r, before, r.Mode())
					r.upload("u")
				}

				r.redis.set(switchHealthy)
				require.NoError(r, r.SetMode(quota.Both))
				time.Sleep(10 * time.Second)
				r.sync()
				require.NoError(r, r.SetMode(quota.BothRedisFirst))
				r.requireEqual()
			})
		})
	}
}

func TestSwitchRefusesAFollowerThatFailsDuringTheCheck(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{SyncRate: 100}, func(r *switchRig) {
		r.upload(quotatest.Users(1000)...)
		time.AfterFunc(3*time.Second, func() {
			r.redis.set(switchDown)
			assert.NoError(r, r.event("u", "").Err)
			time.Sleep(10 * time.Millisecond)
			r.redis.set(switchHealthy)
		})
		require.ErrorContains(r, r.SetMode(quota.BothRedisFirst), "failed while it was being checked")
		require.NoError(r, r.SetMode(quota.BothRedisFirst))
	})
}

func TestSwitchLetsALateWriteLandBeforeTheLeadChanges(t *testing.T) {
	for _, room := range []int{100, 1} {
		eitherTest(t, quota.Both, quota.SwitchOptions{MaxPending: room}, func(r *switchRig) {
			r.redis.set(switchHung)
			r.upload("u", "takes the room")
			time.Sleep(10 * time.Second)
			require.Error(r, r.Flush(r.Context()))
			r.redis.set(switchHealthy)
			time.AfterFunc(time.Second, func() { assert.Equal(r, 1, r.redis.land()) })
			require.NoError(r, r.SetMode(quota.BothRedisFirst))
			time.Sleep(time.Minute)
			assert.Equal(r, 1, r.files(r.redis, "u"))
			r.requireEqual()
		})
	}
}

func TestSwitchKeepsIDsAcrossAChangeOfLead(t *testing.T) {
	eitherTest(t, quota.LevelDBOnly, quota.SwitchOptions{}, func(r *switchRig) {
		require.NoError(r, r.event("u", "before").Err)
		require.NoError(r, r.SetMode(quota.Both))
		r.sync()
		require.NoError(r, r.event("u", "queued").Err)
		require.NoError(r, r.SetMode(quota.BothRedisFirst))
		require.NoError(r, r.event("u", "after").Err)
		for _, mode := range []quota.Mode{quota.BothRedisFirst, quota.LevelDBOnly} {
			require.NoError(r, r.SetMode(mode))
			for _, id := range []string{"before", "queued", "after"} {
				assert.Equal(r, quota.Result{Total: quota.Usage{Files: 3, Bytes: 30}, Duplicate: true}, r.event("u", id))
			}
		}
	})
}

func TestSwitchMovesOpenReservations(t *testing.T) {
	eitherTest(t, quota.LevelDBOnly, quota.SwitchOptions{}, func(r *switchRig) {
		ctx := r.Context()
		reserve := func(bytes int64) *quota.Reservation {
			reservation, err := r.client.Reserve(ctx, "u", quota.Usage{Bytes: bytes})
			require.NoError(r, err)
			return reservation
		}
		requireLeft := func(want int64) {
			r.Helper()
			allowances, err := r.client.Remaining(ctx, "u")
			require.NoError(r, err)
			require.Equal(r, want, allowances[0].Left)
		}
		committed, released, extended := reserve(10), reserve(20), reserve(30)
		reserve(5)
		_, err := r.client.Reserve(ctx, "u", quota.Usage{Bytes: 40})
		require.ErrorIs(r, err, quota.ErrOverLimit)

		require.NoError(r, r.SetMode(quota.BothRedisFirst))
		requireLeft(35)
		_, err = committed.Commit(ctx, quota.Usage{Bytes: 1})
		require.NoError(r, err)
		require.NoError(r, released.Release(ctx))
		time.Sleep(4 * time.Minute)
		require.NoError(r, extended.Extend(ctx))
		requireLeft(64)

		require.NoError(r, r.SetMode(quota.Both))
		requireLeft(64)
		time.Sleep(2 * time.Minute)
		requireLeft(69)
	})
}

func TestSwitchForcedAwayFromAFailedLeaderKeepsEveryAcknowledgedWrite(t *testing.T) {
	for _, fault := range []switchFault{switchDown, switchHung} {
		eitherTest(t, quota.BothRedisFirst, quota.SwitchOptions{CompareEvery: 1}, func(r *switchRig) {
			r.leveldb.set(switchSlow)
			r.upload("u", "u")
			require.NoError(r, r.event("u", "e").Err)
			_, err := r.client.Reserve(r.Context(), "u", quota.Usage{Bytes: 70})
			require.NoError(r, err)
			r.redis.set(fault)

			require.NoError(r, r.ForceMode(r.Context(), quota.Both))
			assert.Equal(r, quota.Result{Total: quota.Usage{Files: 3, Bytes: 30}, Duplicate: true}, r.event("u", "e"))
			_, err = r.client.Reserve(r.Context(), "u", quota.Usage{Bytes: 1})
			require.ErrorIs(r, err, quota.ErrOverLimit)
		})
	}
}

func TestSwitchCanBeForcedOntoAStoreThatIsBehind(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.redis.set(switchDown)
		r.upload("u")
		require.NoError(r, r.ForceMode(r.Context(), quota.RedisOnly))
		assert.Equal(r, quota.RedisOnly, r.Mode())
		assert.Equal(r, 1, r.log.Count("may lack writes"))
	})
}

func TestSwitchForceOverrulesAChangeUnderWay(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{SyncRate: 1}, func(r *switchRig) {
		r.upload(quotatest.Users(1000)...)
		var slow sync.WaitGroup
		slow.Go(func() { assert.ErrorContains(r, r.SetMode(quota.RedisOnly), "took over") })
		time.Sleep(time.Second)
		began := time.Now()
		require.NoError(r, r.ForceMode(r.Context(), quota.BothRedisFirst))
		assert.Less(r, time.Since(began), time.Second)
		slow.Wait()
		assert.Equal(r, quota.BothRedisFirst, r.Mode())
	})
}

func TestSwitchEndsThePauseWhenTheFollowerSticks(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		var running sync.WaitGroup
		defer running.Wait()
		r.redis.set(switchStuck)
		r.leveldb.set(switchSlow)
		running.Go(func() { assert.NoError(r, r.event("first", "").Err) })
		time.Sleep(time.Millisecond)
		running.Go(func() { assert.ErrorIs(r, r.SetMode(quota.BothRedisFirst), quota.ErrBehind) })
		time.Sleep(time.Millisecond)

		r.leveldb.set(switchHealthy)
		began := time.Now()
		require.NoError(r, r.event("second", "").Err)
		assert.InDelta(r, 3, time.Since(began).Seconds(), 0.1, "a second for the first write, and two for the follower")
	})
}
