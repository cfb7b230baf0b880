// Package quotatest has short ways for tests to make and call a client.
package quotatest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// Main runs the tests, and fails if they leave a goroutine behind.
func Main(m *testing.M) {
	goleak.VerifyTestMain(m,
		// These end by themselves, some time after their owner is closed.
		goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"),
		goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"),
		goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9.(*clusterStateHolder).LazyReload.func1"),
		goleak.IgnoreAnyFunction("github.com/quota/quota/internal/redis/goredis.reloadSlots"),
	)
}

const (
	// KeyOfU is the counter of user "u" on the test clock's day.
	KeyOfU = "{u}_20260301"
)

var (
	// Upload is one file.
	Upload = Usage(1, 1000)
	// Quiet discards logs.
	Quiet = slog.New(slog.DiscardHandler)
)

// Usage is short for a quota.Usage.
func Usage(files, bytes int64) quota.Usage { return quota.Usage{Files: files, Bytes: bytes} }

// Uploads returns n times Upload.
func Uploads(n int64) quota.Usage { return Usage(n*Upload.Files, n*Upload.Bytes) }

// Day parses a date.
func Day(t testing.TB, s string) quota.Day {
	day, err := quota.ParseDay(s)
	require.NoError(t, err)
	return day
}

// InBothModes runs test with plain commands and with scripts.
func InBothModes(t *testing.T, test func(t *testing.T, opts quota.RedisOptions)) {
	t.Run("plain", func(t *testing.T) { test(t, quota.RedisOptions{}) })
	t.Run("scripts", func(t *testing.T) { test(t, quota.RedisOptions{Scripts: true}) })
}

// RedisStore returns a quiet store that is closed when the test ends.
func RedisStore(t testing.TB, rdb redis.UniversalClient, opts quota.RedisOptions) *quota.RedisStore {
	opts.Logger = cmp.Or(opts.Logger, Quiet)
	store, err := quota.NewRedisStore(rdb, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// A Subject is a client with short ways to call it.
type Subject struct {
	*quota.Client
	t     testing.TB
	Clock *clocktest.Clock
}

// On returns a Subject whose clock stands still.
func On(t testing.TB, store quota.Store, limits ...quota.Limit) Subject {
	clock := clocktest.New()
	client, err := quota.New(store, &quota.Options{Now: clock.Now, Limits: Limits(limits...)})
	require.NoError(t, err)
	return Subject{client, t, clock}
}

// Limits gives every user the same limits.
func Limits(limits ...quota.Limit) func(context.Context, string) ([]quota.Limit, error) {
	return func(context.Context, string) ([]quota.Limit, error) { return limits, nil }
}

// OnRedis is On for a new RedisStore.
func OnRedis(t testing.TB, rdb redis.UniversalClient, opts quota.RedisOptions, limits ...quota.Limit) Subject {
	return On(t, RedisStore(t, rdb, opts), limits...)
}

// MustAdd returns the new total.
func (s Subject) MustAdd(user string, delta quota.Usage) quota.Usage {
	s.t.Helper()
	total, err := s.Add(s.t.Context(), user, delta)
	require.NoError(s.t, err)
	return total
}

// MustGet returns today's value.
func (s Subject) MustGet(user string) quota.Usage {
	s.t.Helper()
	value, err := s.Get(s.t.Context(), user, s.Today())
	require.NoError(s.t, err)
	return value
}

// Send applies one upload, with an id unless that is empty.
func (s Subject) Send(ctx context.Context, user, id string) quota.Result {
	results, _ := s.Apply(ctx, []quota.Event{{User: user, ID: id, Delta: Upload}})
	return results[0]
}

// TTL returns the time that a key has left.
func TTL(t testing.TB, server *redistest.Server, key string) time.Duration {
	ttl, err := server.Admin.PTTL(t.Context(), key).Result()
	require.NoError(t, err)
	return ttl
}

// AssertTTL allows for the time that a test takes.
func AssertTTL(t testing.TB, want, got time.Duration) {
	t.Helper()
	assert.InDelta(t, want.Seconds(), got.Seconds(), 300, "want a TTL of %s, got %s", want, got)
}

// AwaitExpiries waits until every key of the server has an expiry.
func AwaitExpiries(t testing.TB, server *redistest.Server) {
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

// Age takes d off every expiry, as a real server's clock cannot be moved.
func Age(t testing.TB, d time.Duration, servers ...*redistest.Server) {
	for _, server := range servers {
		keys, err := server.Admin.Keys(t.Context(), "*").Result()
		require.NoError(t, err)
		for _, key := range keys {
			if ttl := TTL(t, server, key); ttl > 0 {
				server.Do("pexpire", key, (ttl - d).Milliseconds())
			}
		}
	}
}

// ThroughAProxy returns a Subject whose connection is open and script loaded.
func ThroughAProxy(t *testing.T, opts quota.RedisOptions, limits ...quota.Limit) (Subject, *redistest.Proxy, *redistest.Server) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	s := OnRedis(t, proxy.Client(), opts, limits...)
	s.MustAdd("warm-up", Upload)
	return s, proxy, server
}

// A TryCounter counts pipelines.
type TryCounter struct{ atomic.Int64 }

// CountTries makes a store retry for long, and counts its pipelines.
func CountTries(opts *quota.RedisOptions) *TryCounter {
	tries := new(TryCounter)
	opts.RetryFor, opts.Observer.Batch = time.Minute, func(int, int) { tries.Add(1) }
	return tries
}

// Await waits for n pipelines.
func (c *TryCounter) Await(t *testing.T, n int64) {
	servertest.Await(t, "more tries", func() error {
		if got := c.Load(); got < n {
			return fmt.Errorf("%d so far", got)
		}
		return nil
	})
}

// Refusal returns the error of a reservation for "u" that must not fit.
func Refusal(t *testing.T, client *quota.Client, want quota.Usage) *quota.LimitError {
	t.Helper()
	_, err := client.Reserve(t.Context(), "u", want)
	var refusal *quota.LimitError
	require.ErrorAs(t, err, &refusal)
	return refusal
}
