package keyspace

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// roomFor is a limit that n keys fit under, if they are short and hold "".
func roomFor(n int) int64 { return int64(n) * (keyBytes("k") + sizeOf[scalar]()) }

func TestBadOptions(t *testing.T) {
	for _, opts := range []Options{{Policy: "allkeys-lfu"}, {MaxMemory: -1}} {
		_, err := New(&opts)
		assert.ErrorIs(t, err, ErrInvalid)
	}
}

func TestNoEvictionRefusesOnlyWhatGrows(t *testing.T) {
	k, clock := idle(t, Options{MaxMemory: 4000})
	must(k.SAdd("set", []string{"a", "b"}, Forever))
	must(k.HIncrBy("intHash", "f", 1, Forever))
	var err error
	for _, key := range names("k", 100) {
		err = k.SetEx(key, "", time.Hour)
	}
	require.ErrorIs(t, err, ErrOutOfMemory)
	require.ErrorContains(t, err, "of 4000 bytes are in use")
	_, err = k.RPush("list", []string{"a"}, Forever)
	require.ErrorIs(t, err, ErrOutOfMemory)
	assert.False(t, k.Exists("list"))

	assert.EqualValues(t, 2, must(k.HIncrBy("intHash", "f", 1, Forever)))
	require.NoError(t, k.SetEx("k0", "", time.Minute))
	assert.Equal(t, 1, must(k.SRem("set", "a")))
	assert.True(t, must(k.Expire("set", 2*time.Hour, NX)))

	clock.Advance(time.Hour)
	must(k.RPush("list", []string{"a"}, Forever))
	assert.Zero(t, k.Stats().Evicted)
}

// Each policy must make room for 300 keys among 1,000 without an expiry and
// 1,000 with one. Within each thousand, the first half was used last and the
// second half expires first.
func TestEachPolicyPicksItsKeys(t *testing.T) {
	type share struct{ least, most int }
	for policy, want := range map[Policy]struct{ lasting, recent share }{
		VolatileLRU:    {share{0, 0}, share{0, 15}},
		VolatileTTL:    {share{0, 0}, share{0, 0}},
		VolatileRandom: {share{0, 0}, share{80, 220}},
		AllKeysLRU:     {share{150, 300}, share{0, 15}},
		AllKeysRandom:  {share{80, 240}, share{70, 220}},
	} {
		t.Run(string(policy), func(t *testing.T) {
			evicted := map[string]bool{}
			k, _ := idle(t, Options{MaxMemory: roomFor(2000), Policy: policy, OnRemove: func(key string, cause Cause) {
				evicted[key] = cause == Evicted
			}})
			lasting, expiring := names("l", 1000), names("e", 1000)
			for _, key := range lasting {
				require.NoError(t, k.Set(key, ""))
			}
			for i, key := range expiring {
				require.NoError(t, k.SetEx(key, "", time.Duration(2000-i)*time.Second))
			}
			recent := slices.Concat(lasting[:500], expiring[:500])
			for _, key := range recent {
				_, found, _ := k.Get(key)
				require.True(t, found)
			}
			for _, key := range names("n", 300) {
				require.NoError(t, k.Set(key, ""))
			}

			assert.Len(t, evicted, 300)
			assert.EqualValues(t, 300, k.Stats().Evicted)
			assert.Equal(t, roomFor(2000), k.Stats().Memory)
			check := func(keys []string, want share) {
				n := len(slices.DeleteFunc(keys, func(key string) bool { return !evicted[key] }))
				assert.True(t, want.least <= n && n <= want.most, "%d evicted, want %v", n, want)
			}
			check(lasting, want.lasting)
			check(recent, want.recent)
		})
	}
}

func TestAnIncrementIsAUse(t *testing.T) {
	k, _ := idle(t, Options{MaxMemory: roomFor(8), Policy: AllKeysLRU})
	for i, key := range names("k", 100) {
		require.EqualValues(t, i+1, must(k.HIncrBy("hot", "f", 1, Forever)))
		require.NoError(t, k.Set(key, ""))
	}
}

func TestAPolicyThatCannotHelpEvictsNothing(t *testing.T) {
	for _, policy := range []Policy{VolatileLRU, VolatileTTL, VolatileRandom} {
		k, _ := idle(t, Options{MaxMemory: roomFor(1), Policy: policy})
		require.NoError(t, k.Set("a", ""))
		require.ErrorIs(t, k.Set("b", ""), ErrOutOfMemory)
		assert.True(t, k.Exists("a"))
	}
	k, _ := idle(t, Options{MaxMemory: 1000, Policy: AllKeysLRU})
	require.NoError(t, k.Set("a", ""))
	require.ErrorIs(t, k.Set("b", strings.Repeat("v", 1000)), ErrOutOfMemory)
	assert.True(t, k.Exists("a"))
}

func TestAFollowerOfConcurrentEvictionsStaysEqual(t *testing.T) {
	const writers = 4
	for _, policy := range []Policy{VolatileLRU, VolatileTTL, VolatileRandom, AllKeysLRU, AllKeysRandom} {
		var (
			wg   sync.WaitGroup
			gone sync.Map
		)
		k, _ := idle(t, Options{MaxMemory: roomFor(200), Policy: policy, OnRemove: func(key string, _ Cause) {
			_, twice := gone.LoadOrStore(key, true)
			assert.False(t, twice)
		}})
		keys := names("k", 2000)
		for share := range slices.Chunk(keys, len(keys)/writers) {
			wg.Go(func() {
				for _, key := range share {
					assert.NoError(t, k.SetEx(key, "", time.Hour))
				}
			})
		}
		wg.Wait()
		assert.LessOrEqual(t, k.Stats().Memory, roomFor(200+writers))
		kept := slices.DeleteFunc(keys, func(key string) bool { _, ok := gone.Load(key); return ok })
		assert.ElementsMatch(t, kept, scanAll(k, ""))
	}
}
