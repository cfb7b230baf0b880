package mirror_test

import (
	"context"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestSwitchMendsWhatAFailedFollowerMissed(t *testing.T) {
	for name, fault := range map[string]switchFault{
		"down": switchDown, "hung": switchHung, "stuck": switchStuck, "slow": switchSlow, "loses replies": switchLosesReply,
	} {
		t.Run(name, func(t *testing.T) {
			eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
				r.upload("old")
				time.Sleep(time.Second)
				r.redis.set(fault)
				for _, user := range quotatest.Users(60) {
					r.upload("old", user)
					require.NoError(r, r.event("ids", user).Err)
					time.Sleep(time.Second)
				}
				assert.LessOrEqual(r, r.log.Count("the following store failed"), 7, "once in 10 seconds")

				r.redis.set(switchHealthy)
				r.redis.land()
				time.Sleep(10 * time.Second)
				r.requireEqual()
				status := r.Status()
				assert.EqualValues(r, 181, status.Mirrored+status.Missed)
				assert.Positive(r, status.Mended)
				assert.Zero(r, status.Unmended+status.Queued)
				assert.Empty(r, status.FollowerError)
				for _, id := range quotatest.Users(60) {
					require.True(r, r.redis.Add(r.Context(), quota.Write{Key: r.key("ids"), ID: id}).Duplicate)
				}
			})
		})
	}
}

func TestSwitchReportsTheGap(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.redis.set(switchDown)
		r.upload("a", "b", "a")
		require.ErrorIs(r, r.Flush(r.Context()), quota.ErrUnavailable)
		assert.Equal(r, quota.SwitchStatus{
			Mode: quota.Both, FollowerError: "the following store: store unavailable", Unmended: 2, Missed: 3,
		}, r.Status())

		r.redis.set(switchHealthy)
		require.NoError(r, r.Flush(r.Context()))
		assert.Equal(r, quota.SwitchStatus{Mode: quota.Both, Missed: 3, Mended: 2}, r.Status())
	})
}

func TestSwitchBoundsItsMemoryAndStillMendsEverything(t *testing.T) {
	const most = 50
	for _, fault := range []switchFault{switchDown, switchStuck} {
		eitherTest(t, quota.Both, quota.SwitchOptions{MaxPending: most}, func(r *switchRig) {
			r.redis.set(fault)
			for i, user := range quotatest.Users(1000) {
				_, err := r.client.Apply(r.Context(), []quota.Event{{User: user, ID: "e", Delta: switchUpload, At: time.Now().AddDate(0, 0, -i%7)}})
				require.NoError(r, err)
				time.Sleep(10 * time.Millisecond)
			}
			status := r.Status()
			assert.LessOrEqual(r, status.Queued, most)
			assert.LessOrEqual(r, status.Unmended, 2*most)
			assert.True(r, status.Overflowed)

			r.redis.set(switchHealthy)
			time.Sleep(5 * time.Second)
			r.requireEqual()
			assert.False(r, r.Status().Overflowed)
			assert.True(r, r.redis.Add(r.Context(), quota.Write{Key: r.key("user999"), ID: "e"}).Duplicate)
		})
	}
}

func TestSwitchDoesNotMirrorWhatTheLeaderRefused(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		synctest.Wait()
		before := r.redis.callCount()
		r.leveldb.set(switchDown)
		require.ErrorIs(r, r.event("u", "e").Err, quota.ErrUnavailable)
		r.leveldb.set(switchHealthy)
		r.plant(r.leveldb, "full", math.MaxInt64)
		require.ErrorIs(r, r.event("full", "").Err, quota.ErrOverflow)
		require.NoError(r, r.Flush(r.Context()))
		assert.Equal(r, before, r.redis.callCount())
	})
}

func TestSwitchOverwritesAFollowersCounterThatRefusesAWrite(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.plant(r.redis, "full", math.MaxInt64)
		r.upload("full", "other")
		require.NoError(r, r.Flush(r.Context()))
		status := r.Status()
		assert.Equal(r, []int64{1, 1, 1}, []int64{status.Mirrored, status.Missed, status.Refused})
		assert.Equal(r, math.MaxInt64, r.files(r.redis, "full"), "only the operator can say that it is wrong")

		_, err := r.SyncWith(r.Context(), quota.Overwrite)
		require.NoError(r, err)
		r.requireEqual()
	})
}

func TestSwitchUndoesAWriteThatLandsAfterItsMend(t *testing.T) {
	for _, delay := range []time.Duration{0, 5 * time.Second, 90 * time.Second} {
		switchTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
			r.redis.set(switchHung)
			r.upload("u")
			time.Sleep(time.Second)
			r.redis.set(switchHealthy)
			require.Error(r, r.Flush(r.Context()))
			require.NoError(r, r.Flush(r.Context()))
			require.Equal(r, 1, r.Status().Doubtful)

			time.Sleep(delay)
			r.redis.land()
			require.Equal(r, 2, r.files(r.redis, "u"), "the late write doubles the count")
			time.Sleep(delay + 3*time.Second)
			assert.Equal(r, 1, r.files(r.redis, "u"))
			time.Sleep(2 * time.Minute)
			assert.Zero(r, r.Status().Doubtful)
		})
	}
}

func TestSwitchUndoesACopyThatLandsLate(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.plant(r.leveldb, "u", 5)
		r.redis.set(switchLosesReply)
		_, err := r.Sync(r.Context())
		require.ErrorIs(r, err, quota.ErrOutcomeUnknown)
		r.redis.set(switchHealthy)
		require.NoError(r, r.Flush(r.Context()))
		r.upload("u")
		require.NoError(r, r.Flush(r.Context()))

		r.plant(r.redis, "u", 5)
		time.Sleep(3 * time.Second)
		assert.Equal(r, 6, r.files(r.redis, "u"))
	})
}

func TestSwitchFollowsAWriteThatTheLeaderDidNotAnswer(t *testing.T) {
	eitherTest(t, quota.BothRedisFirst, quota.SwitchOptions{}, func(r *switchRig) {
		r.redis.set(switchLosesReply)
		require.ErrorIs(r, r.event("counted", "retried").Err, quota.ErrOutcomeUnknown)
		require.ErrorIs(r, r.event("counted", "left").Err, quota.ErrOutcomeUnknown)
		r.redis.set(switchHealthy)
		assert.True(r, r.event("counted", "retried").Duplicate)

		r.redis.set(switchHung)
		ctx, cancel := context.WithTimeout(r.Context(), time.Millisecond)
		defer cancel()
		_, err := r.client.Add(ctx, "late", switchUpload)
		require.ErrorIs(r, err, quota.ErrOutcomeUnknown)
		r.redis.set(switchHealthy)
		require.NoError(r, r.Flush(r.Context()))
		assert.Equal(r, 2, r.files(r.leveldb, "counted"))
		follower := r.leveldb.Apply(r.Context(), []quota.Write{{Key: r.key("counted"), ID: "retried"}, {Key: r.key("counted"), ID: "left"}})
		assert.True(r, follower[0].Duplicate)
		require.ErrorIs(r, follower[1].Err, quota.ErrOutcomeUnknown, "it must not count again after a change of lead")

		require.Equal(r, 1, r.redis.land())
		time.Sleep(3 * time.Second)
		assert.Equal(r, 1, r.files(r.leveldb, "late"))
	})
}

func TestSwitchReportsAnIDThatCountsAgainAfterItsWindow(t *testing.T) {
	eitherTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		for range 2 {
			w := quota.Write{Key: r.key("u"), Delta: switchUpload, ID: "e", IDWindow: time.Millisecond}
			require.False(r, r.Add(r.Context(), w).Duplicate)
			time.Sleep(1500 * time.Microsecond)
		}
		time.Sleep(time.Second)
		assert.EqualValues(r, 1, r.Status().Mismatches, "the follower took it for a duplicate, which must not pass in silence")
		assert.Equal(r, 1, r.sync().Copied)
	})
}

func TestSwitchWithoutSharesMendsNoIDWithoutItsCount(t *testing.T) {
	sharelessTest(t, quota.Both, quota.SwitchOptions{Owns: func(string) bool { return false }}, func(r *switchRig) {
		r.redis.set(switchDown)
		require.NoError(r, r.event("u", "e").Err)
		require.Error(r, r.Flush(r.Context()))
		r.redis.set(switchHealthy)
		require.NoError(r, r.SetMode(quota.BothRedisFirst))
		assert.Equal(r, quota.Result{Total: switchUpload}, r.event("u", "e"))
	})
}

func TestSwitchSendsNoRepairWhileAnEarlierOneMayLand(t *testing.T) {
	switchTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.redis.set(switchHung)
		r.upload("u")
		require.Error(r, r.Flush(r.Context()))
		r.redis.set(switchHealthy)
		time.AfterFunc(time.Second, func() { r.redis.land() })
		for range 100 {
			time.Sleep(50 * time.Millisecond)
			require.LessOrEqual(r, r.files(r.redis, "u"), 1)
		}
		r.requireEqual()
	})
}

func TestSwitchNoticesAWriteThatLandsAfterTheLeadChanged(t *testing.T) {
	switchTest(t, quota.Both, quota.SwitchOptions{}, func(r *switchRig) {
		r.redis.set(switchHung)
		r.upload("u")
		require.Error(r, r.Flush(r.Context()))
		r.redis.set(switchHealthy)
		require.NoError(r, r.SetMode(quota.BothRedisFirst))
		r.redis.land()
		time.Sleep(time.Minute)
		require.Contains(r, r.Status().Stale, "change the mode to both, sync")
		require.NoError(r, r.SetMode(quota.Both))
		r.sync()
		assert.Equal(r, 1, r.files(r.redis, "u"))
	})
}

func TestSwitchesShareOneRedis(t *testing.T) {
	owner := func(prefix string) quota.SwitchOptions {
		return quota.SwitchOptions{Owns: func(user string) bool { return strings.HasPrefix(user, prefix) }}
	}
	sharelessTest(t, quota.LevelDBOnly, owner("a"), func(a *switchRig) {
		b := newSwitchRig(a.T, shareless, a.redis, quota.LevelDBOnly, owner("b"))
		a.upload("a1")
		b.upload("b1")
		require.NoError(a, a.SetMode(quota.Both))
		require.NoError(a, b.SetMode(quota.Both))
		a.upload("a1", "roams")
		b.upload("b1", "roams", "roams")
		assert.Equal(a, quota.SyncReport{Counters: 1, Copied: 1}, a.sync())
		assert.Equal(a, quota.SyncReport{Counters: 1, Copied: 1}, b.sync())

		a.redis.set(switchDown)
		a.upload("a1", "roams")
		require.Error(a, a.Flush(a.Context()))
		a.redis.set(switchHealthy)
		require.NoError(a, a.SetMode(quota.BothRedisFirst))
		assert.Equal(a, 3, a.files(a.redis, "a1"))
		assert.Equal(a, 2, a.files(a.redis, "b1"))
		assert.Equal(a, 3, a.files(a.redis, "roams"), "the sum of what was mirrored, and not one process's part")
		assert.EqualValues(a, 2, a.Status().Missed)
	})
}
