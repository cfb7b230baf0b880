package mirror_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

func TestSwitchRefusesWhatCannotWork(t *testing.T) {
	eitherTest(t, quota.LevelDBOnly, quota.SwitchOptions{}, func(r *switchRig) {
		_, noStore := quota.NewSwitch(r.leveldb, nil, quota.Both, nil)
		_, noMode := quota.NewSwitch(r.leveldb, r.redis, 4, nil)
		_, negative := quota.NewSwitch(r.leveldb, r.redis, quota.Both, &quota.SwitchOptions{MaxPending: -1})
		_, noFollower := r.Sync(r.Context())
		for _, err := range []error{noStore, noMode, negative, noFollower, r.SetMode(-1)} {
			require.ErrorIs(r, err, quota.ErrInvalid)
		}
		require.NoError(r, r.Close())
		require.ErrorIs(r, r.SetMode(quota.Both), quota.ErrClosed)
	})
}

func TestSwitchUsesTheStoresOfItsMode(t *testing.T) {
	for mode, want := range map[quota.Mode]struct{ leveldb, redis, answer, stores int }{
		quota.LevelDBOnly:    {11, 20, 11, 1},
		quota.Both:           {11, 21, 11, 2},
		quota.BothRedisFirst: {11, 21, 21, 2},
		quota.RedisOnly:      {10, 21, 21, 1},
	} {
		eitherTest(t, mode, quota.SwitchOptions{}, func(r *switchRig) {
			r.plant(r.leveldb, "u", 10)
			r.plant(r.redis, "u", 20)
			assert.EqualValues(r, want.answer, r.event("u", "").Total.Files, mode)
			require.NoError(r, r.Flush(r.Context()))
			assert.Equal(r, want.leveldb, r.files(r.leveldb, "u"), mode)
			assert.Equal(r, want.redis, r.files(r.redis, "u"), mode)

			require.Len(r, r.Stores(), want.stores)
			values, err := r.Stores()[0].Range(r.Context(), "u", r.client.Today(), r.client.Today())
			require.NoError(r, err)
			assert.EqualValues(r, want.answer, values[0].Files, mode)
		})
	}
}

func TestSwitchMirrorsCorrectionsAndCopies(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		ctx := r.Context()
		r.upload("corrected")
		require.NoError(r, r.Correct(ctx, []quota.Correction{{Key: r.key("corrected"), Old: switchUpload, New: quota.Usage{Files: 7}}})[0])
		require.NoError(r, r.Put(ctx, []quota.Counter{{Key: r.key("put"), Usage: switchUpload, TTL: time.Hour}}))
		require.NoError(r, r.PutIDs(ctx, []quota.SeenID{{User: "u", ID: "put"}}))
		r.upload("corrected", "put")
		require.NoError(r, r.Flush(ctx))

		r.requireEqual()
		assert.Equal(r, 8, r.files(r.redis, "corrected"))
		assert.True(r, r.redis.Add(ctx, quota.Write{Key: r.key("u"), ID: "put"}).Duplicate)
	})
}

func TestSwitchCloseDrainsButDoesNotWaitForEver(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.upload(quotatest.Users(3000)...)
		require.NoError(r, r.Close())
		r.requireEqual()
	})
	eitherTest(t, quota.Both, quota.SwitchOptions{Timeout: time.Second}, func(r *switchRig) {
		synctest.Wait() // If the Switch's first call were stuck too, Close would wait a Timeout for that.
		r.redis.set(switchStuck)
		r.upload("u")
		began := time.Now()
		require.NoError(r, r.Close())
		assert.LessOrEqual(r, time.Since(began), 2*time.Second)
		assert.Equal(r, 1, r.log.Count("sync it before it leads"))
	})
}

func TestSwitchComparesReads(t *testing.T) {
	var events sync.Map
	observer := quota.Observer{Mirror: func(event string, n int) { events.Store(event, n) }}
	eitherTest(t, quota.Both, quota.SwitchOptions{CompareEvery: 1, Observer: observer}, func(r *switchRig) {
		read := func(user string) {
			_, err := r.client.Range(r.Context(), user, r.client.Today().AddDays(-90), r.client.Today())
			require.NoError(r, err)
		}
		for range 20 {
			r.upload("busy")
			read("busy")
			time.Sleep(10 * time.Millisecond)
		}
		r.plant(r.redis, "wrong", 5)
		read("wrong")
		time.Sleep(time.Second)

		assert.EqualValues(r, 20, r.Status().Matches, "a write on its way is no mismatch")
		assert.EqualValues(r, 1, r.Status().Mismatches)
		assert.Equal(r, 1, r.log.Count("user=wrong"))
		assert.Equal(r, 5, r.files(r.redis, "wrong"), "it may be the leader that is wrong")
	})
	for _, event := range []string{"mirrored", "match", "mismatch"} {
		_, seen := events.Load(event)
		assert.True(t, seen, event)
	}
}

func TestSwitchLetsAPausedWriteGiveUp(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		var running sync.WaitGroup
		r.leveldb.set(switchStuck)
		running.Go(func() { assert.NoError(r, r.event("first", "").Err) })
		synctest.Wait()
		running.Go(func() { assert.NoError(r, r.SetMode(quota.BothRedisFirst)) })
		time.Sleep(time.Second)

		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		_, err := r.client.Add(ctx, "second", switchUpload)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		r.leveldb.set(switchHealthy)
		running.Wait()
		assert.Equal(r, []int{1, 0}, []int{r.files(r.redis, "first"), r.files(r.redis, "second")})
	})
}
