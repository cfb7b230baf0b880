package mirror_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestSwitchSyncCopiesValuesExpiriesAndIDs(t *testing.T) {
	eitherTest(t, quota.LevelDBOnly, quota.SwitchOptions{}, func(r *switchRig) {
		r.upload("absent", "wrong")
		r.plant(r.leveldb, "late", 1)
		require.NoError(r, r.Add(r.Context(), quota.Write{Key: r.key("absent"), ID: "e", IDWindow: 24 * time.Second}).Err)
		require.NoError(r, r.PutIDs(r.Context(), []quota.SeenID{{User: "absent", ID: "unsure", Unsure: true}}))
		time.Sleep(10 * time.Second)
		for _, user := range []string{"wrong", "late", "extra"} {
			r.plant(r.redis, user, 1)
		}
		require.NoError(r, r.SetMode(quota.Both))
		r.upload("equal")

		report, err := r.SyncWith(r.Context(), quota.Overwrite)
		require.NoError(r, err)
		assert.Equal(r, quota.SyncReport{Counters: 4, Copied: 3, Extra: 1, IDs: 2}, report)
		r.requireEqual()
		assert.Equal(r, quota.SyncReport{Counters: 4, IDs: 2}, r.sync())

		require.NoError(r, r.SetMode(quota.RedisOnly))
		require.ErrorIs(r, r.event("absent", "unsure").Err, quota.ErrOutcomeUnknown)
		time.Sleep(13 * time.Second)
		assert.True(r, r.event("absent", "e").Duplicate)
		time.Sleep(2 * time.Second)
		assert.False(r, r.event("absent", "e").Duplicate, "a copy must not renew the window")
	})
}

func TestSwitchSyncCanKeepWhatOnlyTheFollowerHas(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{KeepExtra: true}, func(r *switchRig) {
		r.plant(r.redis, "extra", 3)
		assert.Equal(r, quota.SyncReport{Extra: 1}, r.sync())
		assert.Equal(r, 3, r.files(r.redis, "extra"))
	})
}

func TestSwitchSyncIsPacedAndSafeToInterrupt(t *testing.T) {
	eitherTest(t, quota.LevelDBOnly, quota.SwitchOptions{SyncRate: 1000}, func(r *switchRig) {
		r.upload(quotatest.Users(3000)...)
		require.NoError(r, r.SetMode(quota.Both))
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		first, err := r.Sync(ctx)
		require.ErrorIs(r, err, context.DeadlineExceeded)
		assert.InDelta(r, 1000, first.Copied, 256)
		assert.Equal(r, first, r.Status().Sync)

		assert.Equal(r, 3000, first.Copied+r.sync().Copied)
		r.requireEqual()
	})
}

func TestSwitchSyncStopsWhenTheModeChanges(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{SyncRate: 100}, func(r *switchRig) {
		r.upload(quotatest.Users(1000)...)
		time.AfterFunc(time.Second, func() { assert.NoError(r, r.SetMode(quota.LevelDBOnly)) })
		_, err := r.Sync(r.Context())
		require.ErrorContains(r, err, "the mode has changed")
	})
}

// The follower is one upload behind on every counter, so each live write makes
// it equal to what the scan saw a moment before.
func TestSwitchSyncIsExactUnderLiveWrites(t *testing.T) {
	r := newSwitchRig(t, sharing, newSwitchStore(t), quota.LevelDBOnly, quota.SwitchOptions{SyncRate: -1})
	users := quotatest.Users(600)
	for _, user := range users {
		require.NoError(t, r.event(user, "").Err)
	}
	require.NoError(t, r.SetMode(quota.Both))
	var writers sync.WaitGroup
	for _, id := range []string{"", "", "a", "b", "c", "d"} {
		writers.Go(func() {
			for _, user := range users {
				assert.NoError(t, r.event(user, id).Err)
			}
		})
	}
	r.sync()
	writers.Wait()
	require.NoError(t, r.Flush(t.Context()))
	for _, user := range users {
		require.Equal(t, 7, r.files(r.redis, user))
	}
}
