package keyspace

import (
	"math"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAKeyGoesAtItsDeadlineAndIsReportedOnce(t *testing.T) {
	var removed []string
	k, clock := idle(t, Options{OnRemove: func(key string, cause Cause) { removed = append(removed, key+" "+string(cause)) }})
	require.NoError(t, k.SetEx("lazy", "v", 1500*time.Microsecond))
	require.NoError(t, k.SetEx("deleted", "v", time.Hour))
	assert.True(t, must(k.Expire("deleted", 0, Always)))
	deadline, _ := k.ExpireTime("lazy")
	assert.Equal(t, 2*time.Millisecond, deadline.Sub(clock.Now()), "a ttl is rounded up")

	clock.Advance(time.Millisecond)
	_, found, _ := k.Get("lazy")
	assert.True(t, found)
	clock.Advance(time.Millisecond)
	assert.Empty(t, scanAll(k, ""))
	_, found, _ = k.Get("lazy")
	assert.False(t, found)
	k.cycle(0)

	assert.Equal(t, []string{"lazy expired"}, removed)
	assert.Equal(t, Stats{Hits: 1, Misses: 1, Expired: 1}, k.Stats())
}

func TestExtremeExpiries(t *testing.T) {
	k, _ := idle(t, Options{})
	for _, ttl := range []time.Duration{0, -1, math.MinInt64} {
		_, err := k.HIncrBy("k", "f", 1, ttl)
		require.ErrorIs(t, err, ErrInvalid)
		_, err = k.SAdd("k", []string{"m"}, ttl)
		require.ErrorIs(t, err, ErrInvalid)
	}
	require.NoError(t, k.Set("k", "v"))
	deadline, exists := k.ExpireTime("k")
	assert.True(t, exists && deadline.IsZero())

	_, err := k.ExpireAt("k", time.Unix(1<<62, 0), Always)
	require.ErrorIs(t, err, ErrInvalid)
	assert.True(t, must(k.ExpireAt("k", time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC), Always)))
	ttl, _ := k.TTL("k")
	assert.Equal(t, Forever-1, ttl)
	assert.True(t, must(k.ExpireAt("k", time.Time{}, Always)))
	assert.False(t, k.Exists("k"))
}

// In a bubble work takes no time, so the cycle's budget never runs out.
func TestTheCycleLeavesNoStaleKeyAndNoMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var reported atomic.Uint64
		k := must(New(&Options{OnRemove: func(string, Cause) { reported.Add(1) }}))
		defer k.Close()
		const periods = 10
		var dueAfter [periods]int
		keys := names("k", 20_000)
		for _, key := range keys {
			n := rand.IntN(periods)
			dueAfter[n]++
			for range 2 {
				must(k.HIncrBy(key, "f", 1, time.Duration(n+1)*cyclePeriod))
			}
		}
		left := len(keys)
		for _, due := range dueAfter {
			time.Sleep(cyclePeriod)
			synctest.Wait()
			left -= due
			require.Equal(t, left, k.Stats().Keys)
		}
		assert.Equal(t, Stats{Expired: uint64(len(keys))}, k.Stats())
		assert.EqualValues(t, len(keys), reported.Load())
		for i := range k.shards {
			s := &k.shards[i]
			require.Zero(t, s.keys.bytes()+s.timers.bytes())
			require.Nil(t, s.index.groups.Load())
		}
	})
}

func TestTheCycleKeepsToAQuarterOfItsPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const perKey = 5 * time.Microsecond
		k, clock := idle(t, Options{OnRemove: func(string, Cause) { time.Sleep(perKey) }})
		for _, key := range names("k", 12_000) {
			require.NoError(t, k.SetEx(key, "", time.Second))
		}
		clock.Advance(time.Second)
		next := 0
		for range 2 {
			began, before := time.Now(), k.Stats().Expired
			next = k.cycle(next)
			worked := time.Duration(k.Stats().Expired-before) * perKey
			assert.LessOrEqual(t, worked, cyclePeriod/4)
			assert.Greater(t, worked, cyclePeriod/5)
			assert.Less(t, time.Since(began), cyclePeriod)
		}
		k.cycle(next)
		assert.Zero(t, k.Stats().Keys)
	})
}

func TestTheHorizonHidesNoExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const ttl = horizonLead + time.Minute + cyclePeriod/2
		k := must(New(nil))
		for _, when := range []string{"while the cycle runs", "after Close"} {
			for range 3 {
				must(k.HIncrBy("k", "f", 1, ttl))
			}
			time.Sleep(ttl)
			_, err := k.HIncrBy("k", "f", 1, NoCreate)
			assert.ErrorIs(t, err, ErrNoKey, when)
			k.Close()
		}
	})
}

func TestWritesOutrunExpiryWithoutTheCycle(t *testing.T) {
	k, clock := idle(t, Options{})
	for _, key := range names("k", 10_000) {
		require.NoError(t, k.SetEx(key, "", time.Second))
		clock.Advance(time.Second)
	}
	assert.LessOrEqual(t, k.Stats().Keys, shardCount)
}
