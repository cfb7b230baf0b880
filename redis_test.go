package quota_test

import (
	"math"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestRoundTripsOfARestrictedUser(t *testing.T) {
	server := redistest.Start(t)
	proxy, login := redistest.StartProxy(server), server.Restricted()
	login.Addr = proxy.Addr
	s := quotatest.OnRedis(t, redistest.Dial(t, login), quota.RedisOptions{}, quota.MaxBytes(1<<60).Over(30))
	s.MustGet("opens the connection")

	const huge = 1<<53 + 1
	traffic := proxy.Measure(func() { assert.Equal(t, usage(1, huge), s.MustAdd("u", usage(1, huge))) })
	assert.Equal(t, 1, traffic.Trips)
	assert.Equal(t, []string{"hincrby", "hincrby", "expire"}, traffic.Commands)
	assert.Equal(t, map[string]string{"RealTimeFileNum": "1", "RealTimeFileQuota": "9007199254740993"},
		server.Admin.HGetAll(t.Context(), quotatest.KeyOfU).Val())

	assert.Equal(t, 1, proxy.Measure(func() {
		days, err := s.Range(t.Context(), "u", s.Today().AddDays(-29), s.Today())
		require.NoError(t, err)
		require.Len(t, days, 30)
		assert.Equal(t, usage(1, huge), days[29].Usage)
	}).Trips)
	assert.Equal(t, 1, proxy.Measure(func() {
		_, err := s.Reserve(t.Context(), "u", upload)
		require.NoError(t, err)
	}).Trips)
	assert.Equal(t, 3, proxy.Measure(func() { require.NoError(t, s.Send(t.Context(), "u", "e").Err) }).Trips)
}

func TestRoundTripsWithScripts(t *testing.T) {
	proxy := redistest.StartProxy(redistest.Start(t))
	s := quotatest.OnRedis(t, proxy.Client(), quota.RedisOptions{Scripts: true})
	s.MustAdd("loads the script", upload)
	assert.Equal(t, []string{"evalsha"}, proxy.Measure(func() { s.MustAdd("u", upload) }).Commands)
	assert.Equal(t, []string{"evalsha"}, proxy.Measure(func() {
		_, err := s.Apply(t.Context(), []quota.Event{{User: "a", ID: "e"}, {User: "b"}, {User: "c", ID: "e"}})
		require.NoError(t, err)
	}).Commands)
}

func TestRoundTripsWithoutExpireNX(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	proxy.RejectNX()
	s := quotatest.OnRedis(t, proxy.Client(), quota.RedisOptions{})
	s.MustAdd("finds out", upload)
	quotatest.AwaitExpiries(t, server)

	traffic := proxy.Measure(func() { s.MustAdd("u", upload) })
	assert.Equal(t, 2, traffic.Trips)
	assert.Equal(t, []string{"hincrby", "hincrby", "pttl", "pexpire"}, traffic.Commands)
	assert.Equal(t, 1, proxy.Measure(func() { s.MustAdd("u", upload) }).Trips)
	quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, server, quotatest.KeyOfU))
}

func TestTheExpiryIsSetOnceAndNeverRenewed(t *testing.T) {
	server := redistest.Start(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		login := server.Restricted()
		if opts.Scripts {
			login = &redis.Options{Addr: server.Addr}
		}
		s := quotatest.OnRedis(t, redistest.Dial(t, login), opts)
		s.MustAdd("u", usage(5, 5))
		quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, server, quotatest.KeyOfU))
		quotatest.Age(t, oneDay, server)
		deadline := server.Admin.PExpireTime(t.Context(), quotatest.KeyOfU).Val()
		s.MustAdd("u", usage(-5, -5))
		s.MustAdd("u", usage(5, 5))
		assert.Equal(t, deadline, server.Admin.PExpireTime(t.Context(), quotatest.KeyOfU).Val())

		server.Do("persist", quotatest.KeyOfU)
		quotatest.OnRedis(t, redistest.Dial(t, login), opts).MustAdd("u", upload)
		quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, server, quotatest.KeyOfU))
	})
}

func TestTheSpreadOnlyAddsTime(t *testing.T) {
	server := redistest.Start(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		opts.TTL, opts.TTLSpread = oneDay, 10*time.Hour
		store := quotatest.RedisStore(t, server.Client(), opts)
		s, hours := quotatest.On(t, store), map[int]bool{}
		for i := range 300 {
			s.MustAdd(strconv.Itoa(i), upload)
			ttl := quotatest.TTL(t, server, store.Key(quota.Key{User: strconv.Itoa(i), Day: s.Today()}))
			require.True(t, ttl > oneDay-time.Minute && ttl <= 34*time.Hour, ttl)
			hours[int(ttl.Hours())] = true
		}
		assert.GreaterOrEqual(t, len(hours), 10)
	})
}

func TestWhatIsNoCounterIsReportedAndLeftAlone(t *testing.T) {
	server := redistest.Start(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		server.Do("set", "{string}_20260301", "x")
		server.Do("hset", "{word}_20260301", "RealTimeFileNum", 7, "RealTimeFileQuota", "many")
		store := quotatest.RedisStore(t, server.Client(), opts)
		s := quotatest.On(t, store)

		results, _ := s.Apply(t.Context(), []quota.Event{
			{User: "string", Delta: upload}, {User: "u", Delta: upload}, {User: "word", Delta: upload, ID: "e"},
		})
		require.ErrorIs(t, results[0].Err, quota.ErrCorrupt)
		assert.Equal(t, quota.Result{Total: upload}, results[1])
		require.ErrorIs(t, results[2].Err, quota.ErrCorrupt)
		assert.NotErrorIs(t, results[2].Err, quota.ErrOutcomeUnknown)
		assert.Equal(t, quota.NoExpiry, quotatest.TTL(t, server, "{string}_20260301"))
		assert.Equal(t, "7", server.Admin.HGet(t.Context(), "{word}_20260301", "RealTimeFileNum").Val())

		for _, user := range []string{"string", "word"} {
			_, err := s.Get(t.Context(), user, s.Today())
			require.ErrorIs(t, err, quota.ErrCorrupt)
			_, err = s.Reserve(t.Context(), user, upload)
			require.ErrorIs(t, err, quota.ErrCorrupt)
		}
		damaged := map[string]bool{}
		require.NoError(t, store.Scan(t.Context(), s.Today(), s.Today(), func(page []quota.Counter) error {
			for _, c := range page {
				damaged[c.User] = c.Err != nil
			}
			return nil
		}))
		assert.Equal(t, map[string]bool{"string": true, "word": true, "u": false}, damaged)
	})
}

func TestABadWriteFailsNoneThatShareItsPipeline(t *testing.T) {
	server := redistest.Start(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		s := quotatest.OnRedis(t, server.Client(), opts)
		s.MustAdd("u", upload)
		var wg sync.WaitGroup
		for i := range 64 {
			wg.Go(func() {
				for range 20 {
					if i%4 == 0 {
						_, err := s.Add(t.Context(), "u", usage(1, math.MaxInt64))
						assert.ErrorIs(t, err, quota.ErrOverflow)
					} else {
						_, err := s.Add(t.Context(), "u", upload)
						assert.NoError(t, err)
					}
				}
			})
		}
		wg.Wait()
		assert.Equal(t, uploads(1+48*20), s.MustGet("u"))
	})
}

func TestAFlushedScriptIsLoadedAgain(t *testing.T) {
	server := redistest.Start(t)
	s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{Scripts: true, RetryFor: -1})
	for i := range int64(3) {
		results, err := s.Apply(t.Context(), []quota.Event{
			{User: "u", Delta: upload}, {User: "u", Delta: upload, ID: strconv.FormatInt(i, 10)},
		})
		require.NoError(t, err)
		assert.Equal(t, []quota.Result{{Total: uploads(2*i + 1)}, {Total: uploads(2*i + 2)}}, results)
		server.Do("script", "flush")
	}
}

func TestTheTwoModesShareTheirIDs(t *testing.T) {
	server := redistest.Start(t)
	plain := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{})
	scripts := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{Scripts: true})
	require.NoError(t, plain.Send(t.Context(), "u", "a").Err)
	require.NoError(t, scripts.Send(t.Context(), "u", "b").Err)
	want := quota.Result{Total: uploads(2), Duplicate: true}
	assert.Equal(t, want, plain.Send(t.Context(), "u", "b"))
	assert.Equal(t, want, scripts.Send(t.Context(), "u", "a"))
}

func TestClosingLeavesTheClientOpen(t *testing.T) {
	rdb := redistest.Start(t).Client()
	s := quotatest.OnRedis(t, rdb, quota.RedisOptions{})
	s.MustAdd("u", upload)
	require.NoError(t, s.Close())
	require.NoError(t, rdb.Ping(t.Context()).Err())
}
