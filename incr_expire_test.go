package quota_test

import (
	"context"
	"errors"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

func expirer(t *testing.T, rdb redis.UniversalClient, opts quota.ExpirerOptions) *quota.Expirer {
	opts.Logger = quotatest.Quiet
	e, err := quota.NewExpirer(rdb, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	return e
}

// compounds has each write, with its reply on a new key and then on the same.
func compounds(ctx context.Context, e *quota.Expirer) map[string]compound {
	const ttl, huge = 48 * time.Hour, 1<<53 + 1
	return map[string]compound{
		"incrby":  {func(key string) (int64, error) { return e.IncrBy(ctx, key, ttl, huge) }, huge, 2 * huge},
		"hincrby": {func(key string) (int64, error) { return e.HIncrBy(ctx, key, ttl, "f", -huge) }, -huge, -2 * huge},
		"hset":    {func(key string) (int64, error) { return e.HSet(ctx, key, ttl, map[string]string{"a": "1", "b": "2"}) }, 2, 0},
		"sadd":    {func(key string) (int64, error) { return e.SAdd(ctx, key, ttl, "a", "b", "a") }, 2, 0},
		"zadd": {func(key string) (int64, error) {
			return e.ZAdd(ctx, key, ttl, map[string]float64{"a": 0.1, "b": math.Inf(1)})
		}, 2, 0},
		"lpush": {func(key string) (int64, error) { return e.LPush(ctx, key, ttl, "a", "b") }, 2, 4},
		"rpush": {func(key string) (int64, error) { return e.RPush(ctx, key, ttl, "a", "b") }, 2, 4},
	}
}

type compound struct {
	write         func(key string) (int64, error)
	first, second int64
}

func TestCompoundWritesSetAnExpiryOnce(t *testing.T) {
	for _, old := range []bool{false, true} {
		quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
			server := redistest.Start(t)
			proxy := redistest.StartProxy(server)
			if old {
				proxy.RejectNX()
			}
			server.Do("xadd", "stream", "*", "a", "b")
			for key, c := range compounds(t.Context(), expirer(t, proxy.Client(), quota.ExpirerOptions{Scripts: opts.Scripts})) {
				n, err := c.write(key)
				require.NoError(t, err)
				assert.Equal(t, c.first, n, key)
				quotatest.AssertTTL(t, 2*oneDay, quotatest.TTL(t, server, key))

				server.Do("expire", key, 3600)
				assert.Equal(t, 1, proxy.Measure(func() { n, err = c.write(key) }).Trips, key)
				require.NoError(t, err)
				assert.Equal(t, c.second, n, key)
				quotatest.AssertTTL(t, time.Hour, quotatest.TTL(t, server, key))

				_, err = c.write("stream")
				require.ErrorIs(t, err, quota.ErrCorrupt)
				assert.Equal(t, quota.NoExpiry, quotatest.TTL(t, server, "stream"))
			}
			assert.Equal(t, []string{"b", "a", "b", "a"}, server.Admin.LRange(t.Context(), "lpush", 0, -1).Val())
			assert.InDelta(t, 0.1, server.Admin.ZScore(t.Context(), "zadd", "a").Val(), 0)
		})
	}
}

func TestACompoundWriteCutAtEveryByte(t *testing.T) {
	t.Parallel()
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		push := compounds(t.Context(), expirer(t, proxy.Client(), quota.ExpirerOptions{Scripts: opts.Scripts}))["rpush"].write
		warmUp := func() {
			_, err := push("warm")
			require.NoError(t, err)
		}
		warmUp()
		for offset := range proxy.Measure(warmUp).RequestBytes + 1 {
			warmUp()
			key := strconv.Itoa(1000 + offset)
			proxy.CutRequestAfter(offset)
			_, err := push(key)
			proxy.Heal()
			if length := server.Admin.LLen(t.Context(), key).Val(); errors.Is(err, quota.ErrOutcomeUnknown) {
				require.Contains(t, []int64{0, 2}, length)
			} else {
				require.NoError(t, err)
				require.EqualValues(t, 2, length)
			}
		}
		quotatest.AwaitExpiries(t, server)
	})
}

func TestCompoundWritesOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	members, scores := make([]string, 20_000), map[string]float64{}
	for i := range members {
		members[i] = strconv.Itoa(i)
		scores[members[i]] = float64(i)
	}
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		e := expirer(t, cluster.Client(), quota.ExpirerOptions{Scripts: opts.Scripts, TTLSpread: time.Hour})
		for key, write := range map[string]func(string) (int64, error){
			"set":    func(key string) (int64, error) { return e.SAdd(t.Context(), key, time.Hour, members...) },
			"list":   func(key string) (int64, error) { return e.RPush(t.Context(), key, time.Hour, members...) },
			"sorted": func(key string) (int64, error) { return e.ZAdd(t.Context(), key, time.Hour, scores) },
		} {
			n, err := write(t.Name() + key)
			require.NoError(t, err)
			assert.EqualValues(t, len(members), n)
		}
	})
	for _, primary := range cluster.Primaries {
		quotatest.AwaitExpiries(t, primary)
	}
}

func TestCompoundWritesRefuseBadInput(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		e, ctx := expirer(t, server.Client(), quota.ExpirerOptions{Scripts: opts.Scripts}), t.Context()
		_, err := e.SAdd(ctx, "k", time.Hour)
		require.ErrorIs(t, err, quota.ErrInvalid)
		_, err = e.SAdd(ctx, "k", 0, "a")
		require.ErrorIs(t, err, quota.ErrInvalid)
		_, err = e.ZAdd(ctx, "k", time.Hour, map[string]float64{"a": math.NaN()})
		require.ErrorIs(t, err, quota.ErrInvalid)
		assert.Zero(t, server.Admin.DBSize(ctx).Val())

		server.Do("set", "k", int64(math.MaxInt64))
		_, err = e.IncrBy(ctx, "k", time.Hour, 1)
		require.ErrorIs(t, err, quota.ErrOverflow)
		require.NoError(t, e.Close())
		_, err = e.IncrBy(ctx, "k", time.Hour, -1)
		require.ErrorIs(t, err, quota.ErrClosed)
	})
}
