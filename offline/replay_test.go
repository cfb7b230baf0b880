package offline_test

import (
	"math"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/offline"
)

// backlog takes Redis down, and makes n writes for user "u".
func (r *rig) backlog(n int) {
	r.redis.down.Store(true)
	for range n {
		r.add("u", 1)
	}
}

func TestReplayKeepsToItsRateAndLetsNewWritesPass(t *testing.T) {
	inBubble(t, offline.Options{ReplayRate: 500}, func(r *rig) {
		r.backlog(2000)
		require.NoError(r, r.send("last").Err)
		r.redis.down.Store(false)
		time.Sleep(2 * time.Second)
		synctest.Wait()
		status := r.store.Status()
		assert.False(r, status.Offline)
		assert.InDelta(r, 975, status.Replayed, 80)

		assert.Equal(r, uploads(2002), r.add("u", 1))
		assert.Equal(r, uploads(status.Replayed+1), r.inRedis("u"))
		assert.True(r, r.send("last").Duplicate)
		value, stale := r.get(r.Client, "u")
		assert.Equal(r, uploads(2002), value)
		assert.True(r, stale)
		_, stale = r.get(r.Client, "v")
		assert.False(r, stale)

		r.heal()
		assert.Equal(r, uploads(2002), r.inRedis("u"))
	})
}

func TestReplayLeavesASlowServerHalfItsTime(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.backlog(1000)
		var pages []int
		r.redis.onApply(func(apply func() []quota.Result, n int) []quota.Result {
			pages = append(pages, n)
			time.Sleep(time.Second)
			return apply()
		})
		began := time.Now()
		r.heal()
		assert.Equal(r, []int{1, 2, 4, 8, 16, 32, 64, 128, 256, 256, 233}, pages)
		assert.GreaterOrEqual(r, time.Since(began), 22*time.Second)
	})
}

func TestReplayCountsOnceThroughLostReplies(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.backlog(100)
		tries := 0
		r.redis.onApply(func(apply func() []quota.Result, n int) []quota.Result {
			results := apply()
			if tries++; tries < 10 { // as long as Redis is unwell, no number of doubts is the last
				r.redis.down.Store(true)
				time.AfterFunc(time.Second, func() { r.redis.down.Store(false) })
			} else if tries%2 == 0 {
				return results
			}
			return failures(quota.ErrOutcomeUnknown, n)
		})
		r.heal()
		assert.Equal(r, uploads(100), r.inRedis("u"))
		assert.Equal(r, offline.Status{Replayed: 100}, r.store.Status())
	})
}

func TestAWriteThatCannotBeReplayedIsReported(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		_, err := r.direct.Add(r.Context(), "full", quota.Usage{Files: math.MaxInt64})
		require.NoError(r, err)
		require.NoError(r, r.redis.PutIDs(r.Context(), []quota.SeenID{{User: "u", ID: "unsure", Unsure: true}}))
		r.redis.down.Store(true)
		r.add("full", 1)
		require.NoError(r, r.send("unsure").Err)
		r.backlog(5)

		r.heal()
		require.Len(r, r.lost, 2)
		require.ErrorIs(r, r.lost[0], quota.ErrOverflow)
		require.ErrorIs(r, r.lost[1], quota.ErrOutcomeUnknown)
		assert.Equal(r, offline.Status{Replayed: 5, Lost: 2}, r.store.Status())
		value, stale := r.get(r.Client, "u")
		assert.Equal(r, uploads(5), value)
		assert.False(r, stale)
	})
}

func TestCloseReplaysOrSaysWhatIsLeft(t *testing.T) {
	inBubble(t, offline.Options{}, func(r *rig) {
		r.backlog(500)
		r.redis.down.Store(false)
		require.NoError(r, r.Close())
		assert.Equal(r, uploads(500), r.inRedis("u"))
	})
	inBubble(t, offline.Options{}, func(r *rig) {
		r.backlog(2)
		r.redis.onApply(func(_ func() []quota.Result, n int) []quota.Result {
			r.redis.down.Store(true)
			return failures(quota.ErrOutcomeUnknown, n)
		})
		r.redis.down.Store(false)
		require.ErrorIs(r, r.Close(), offline.ErrPending)
		require.Len(r, r.lost, 2)
		require.ErrorIs(r, r.lost[0], quota.ErrOutcomeUnknown)
		assert.Equal(r, quota.ErrClosed, r.lost[1])
	})
}

func TestANewProcessTakesUpTheBuffer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		redis, disk := &flaky{Store: newMemstore(t, nil)}, &flaky{Store: newMemstore(t, nil)}
		r := newRig(t, redis, disk, offline.Options{})
		r.add("u", 4)
		held := r.reserve(2)
		r.backlog(1)
		require.NoError(t, held.CommitAs(t.Context(), "\x00\xff", uploads(2)).Err)
		require.ErrorIs(t, r.Close(), offline.ErrPending)
		assert.Empty(t, r.lost)

		r = newRig(t, redis, disk, offline.Options{MaxPending: 1})
		assert.Equal(t, quota.Result{Total: uploads(7), Duplicate: true}, r.send("\x00\xff"))
		r.heal()
		assert.EqualValues(t, 3, r.left(r.direct))
		require.NoError(t, r.Close())
		assert.Zero(t, newRig(t, redis, disk, offline.Options{}).store.Status())
	})
}

func TestABufferOfVersion1IsReplayed(t *testing.T) {
	const record = "\x00offline1" + "\x02\xb6\xa5\x5a\x04\x28\x08\x50\x80\x80\xc5\x8b\xc6\xd1\x01\x08" + "HOLD" + "upload-7"
	synctest.Test(t, func(t *testing.T) {
		disk := newMemstore(t, nil)
		require.NoError(t, disk.PutIDs(t.Context(), []quota.SeenID{{User: "u", ID: record, Unsure: true}}))
		r := newRig(t, &flaky{Store: newMemstore(t, nil)}, disk, offline.Options{})
		r.heal()

		day, err := quota.ParseDay("2026-03-01")
		require.NoError(t, err)
		again := r.redis.Add(t.Context(), quota.Write{Key: quota.Key{User: "u", Day: day}, Delta: uploads(2), ID: "upload-7"})
		assert.Equal(t, quota.Result{Total: uploads(2), Duplicate: true}, again)
	})
}

func TestABufferThatFailsLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &flaky{Store: newMemstore(t, nil)}
		r := newRig(t, &flaky{Store: newMemstore(t, nil)}, disk, offline.Options{})
		r.backlog(10)
		disk.down.Store(true)
		require.ErrorIs(t, r.send("").Err, quota.ErrUnavailable)

		r.redis.down.Store(false)
		time.Sleep(time.Second)
		assert.Equal(t, offline.Status{Pending: 9, Replayed: 1}, r.store.Status())
		disk.down.Store(false)
		r.heal()
		assert.Equal(t, uploads(10), r.inRedis("u"))
	})
}

func TestABufferThatCannotBeReadIsRefused(t *testing.T) {
	for record, want := range map[string]string{
		"\x00offline2":     "upgrade quota",
		"\x00offline1\x02": "damaged",
		"\x00offline1\x02\x02\x02\x02\x00\x00\x00\x7ex": "damaged",
	} {
		local := newMemstore(t, nil)
		require.NoError(t, local.PutIDs(t.Context(), []quota.SeenID{{User: "u", ID: record, Unsure: true}}))
		_, err := offline.New(newMemstore(t, nil), local, nil)
		assert.ErrorContains(t, err, want, strconv.Quote(record))
	}
}
