package quota_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/clocktest"
	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/internal/servertest"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m,
		// These end by themselves, some time after their owner is closed.
		goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"),
		goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"),
		goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9.(*clusterStateHolder).LazyReload.func1"),
	)
}

const (
	// keyOfU is the counter of user "u" on the test clock's day.
	keyOfU = "{u}_20260301"
	oneDay = 24 * time.Hour
)

var (
	upload    = usage(1, 1000)
	quietLogs = slog.New(slog.DiscardHandler)
)

func usage(files, bytes int64) quota.Usage { return quota.Usage{Files: files, Bytes: bytes} }

func uploads(n int64) quota.Usage { return usage(n*upload.Files, n*upload.Bytes) }

func mustDay(t testing.TB, s string) quota.Day {
	day, err := quota.ParseDay(s)
	require.NoError(t, err)
	return day
}

func inBothModes(t *testing.T, test func(t *testing.T, opts quota.RedisOptions)) {
	t.Run("plain", func(t *testing.T) { test(t, quota.RedisOptions{}) })
	t.Run("scripts", func(t *testing.T) { test(t, quota.RedisOptions{Scripts: true}) })
}

func redisStore(t testing.TB, rdb redis.UniversalClient, opts quota.RedisOptions) *quota.RedisStore {
	opts.Logger = cmp.Or(opts.Logger, quietLogs)
	store, err := quota.NewRedisStore(rdb, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// A subject is a client with short ways to call it.
type subject struct {
	*quota.Client
	t     testing.TB
	clock *clocktest.Clock
}

func subjectOn(t testing.TB, store quota.Store, limits ...quota.Limit) subject {
	clock := clocktest.New()
	client, err := quota.New(store, &quota.Options{Now: clock.Now, Limits: fixedLimits(limits...)})
	require.NoError(t, err)
	return subject{client, t, clock}
}

func fixedLimits(limits ...quota.Limit) func(context.Context, string) ([]quota.Limit, error) {
	return func(context.Context, string) ([]quota.Limit, error) { return limits, nil }
}

func redisSubject(t testing.TB, rdb redis.UniversalClient, opts quota.RedisOptions, limits ...quota.Limit) subject {
	return subjectOn(t, redisStore(t, rdb, opts), limits...)
}

func (s subject) add(user string, delta quota.Usage) quota.Usage {
	s.t.Helper()
	total, err := s.Add(s.t.Context(), user, delta)
	require.NoError(s.t, err)
	return total
}

func (s subject) get(user string) quota.Usage {
	s.t.Helper()
	value, err := s.Get(s.t.Context(), user, s.Today())
	require.NoError(s.t, err)
	return value
}

// send applies one upload, with an id unless that is empty.
func (s subject) send(ctx context.Context, user, id string) quota.Result {
	results, _ := s.Apply(ctx, []quota.Event{{User: user, ID: id, Delta: upload}})
	return results[0]
}

func ttlOf(t testing.TB, server *redistest.Server, key string) time.Duration {
	ttl, err := server.Admin.PTTL(t.Context(), key).Result()
	require.NoError(t, err)
	return ttl
}

func assertTTL(t testing.TB, want, got time.Duration) {
	t.Helper()
	assert.InDelta(t, want.Seconds(), got.Seconds(), 300, "want a TTL of %s, got %s", want, got)
}

// awaitExpiries waits until every key of the server has an expiry.
func awaitExpiries(t testing.TB, server *redistest.Server) {
	t.Helper()
	servertest.Await(t, "every key to have an expiry", func() error {
		var keys, expiring int
		info := server.Admin.InfoMap(t.Context(), "keyspace").Item("Keyspace", "db0")
		if _, err := fmt.Sscanf(cmp.Or(info, "keys=0,expires=0"), "keys=%d,expires=%d", &keys, &expiring); err != nil || keys == expiring {
			return err
		}
		return fmt.Errorf("%d of %d have one", expiring, keys)
	})
}

// age takes d off every expiry, as a real server's clock cannot be moved.
func age(t testing.TB, d time.Duration, servers ...*redistest.Server) {
	for _, server := range servers {
		keys, err := server.Admin.Keys(t.Context(), "*").Result()
		require.NoError(t, err)
		for _, key := range keys {
			if ttl := ttlOf(t, server, key); ttl > 0 {
				server.Do("pexpire", key, (ttl - d).Milliseconds())
			}
		}
	}
}
