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
	"github.com/quota/quota/internal/redistest"
)

func TestRoundTripsOfARestrictedUser(t *testing.T) {
	server := redistest.Start(t)
	proxy, login := redistest.StartProxy(server), server.Restricted()
	login.Addr = proxy.Addr
	s := redisSubject(t, redistest.Dial(t, login), quota.RedisOptions{}, quota.MaxBytes(1<<60).Over(30))
	s.get("opens the connection")

	const huge = 1<<53 + 1
	traffic := proxy.Measure(func() { assert.Equal(t, usage(1, huge), s.add("u", usage(1, huge))) })
	assert.Equal(t, 1, traffic.Trips)
	assert.Equal(t, []string{"hincrby", "hincrby", "expire"}, traffic.Commands)
	assert.Equal(t, map[string]string{"RealTimeFileNum": "1", "RealTimeFileQuota": "9007199254740993"},
		server.Admin.HGetAll(t.Context(), keyOfU).Val())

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
	assert.Equal(t, 3, proxy.Measure(func() { require.NoError(t, s.send(t.Context(), "u", "e").Err) }).Trips)
}

func TestRoundTripsWithScripts(t *testing.T) {
	proxy := redistest.StartProxy(redistest.Start(t))
	s := redisSubject(t, proxy.Client(), quota.RedisOptions{Scripts: true})
	s.add("loads the script", upload)
	assert.Equal(t, []string{"evalsha"}, proxy.Measure(func() { s.add("u", upload) }).Commands)
	assert.Equal(t, []string{"evalsha"}, proxy.Measure(func() {
		_, err := s.Apply(t.Context(), []quota.Event{{User: "a", ID: "e"}, {User: "b"}, {User: "c", ID: "e"}})
		require.NoError(t, err)
	}).Commands)
}

func TestRoundTripsWithoutExpireNX(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	proxy.RejectNX()
	s := redisSubject(t, proxy.Client(), quota.RedisOptions{})
	s.add("finds out", upload)
	awaitExpiries(t, server)

	traffic := proxy.Measure(func() { s.add("u", upload) })
	assert.Equal(t, 2, traffic.Trips)
	assert.Equal(t, []string{"hincrby", "hincrby", "pttl", "pexpire"}, traffic.Commands)
	assert.Equal(t, 1, proxy.Measure(func() { s.add("u", upload) }).Trips)
	assertTTL(t, quota.DefaultTTL, ttlOf(t, server, keyOfU))
}

func TestTheExpiryIsSetOnceAndNeverRenewed(t *testing.T) {
	server := redistest.Start(t)
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		login := server.Restricted()
		if opts.Scripts {
			login = &redis.Options{Addr: server.Addr}
		}
		s := redisSubject(t, redistest.Dial(t, login), opts)
		s.add("u", usage(5, 5))
		assertTTL(t, quota.DefaultTTL, ttlOf(t, server, keyOfU))
		age(t, oneDay, server)
		deadline := server.Admin.PExpireTime(t.Context(), keyOfU).Val()
		s.add("u", usage(-5, -5))
		s.add("u", usage(5, 5))
		assert.Equal(t, deadline, server.Admin.PExpireTime(t.Context(), keyOfU).Val())

		server.Do("persist", keyOfU)
		s.add("u", upload)
		assertTTL(t, quota.DefaultTTL, ttlOf(t, server, keyOfU))
	})
}

func TestTheSpreadOnlyAddsTime(t *testing.T) {
	server := redistest.Start(t)
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		opts.TTL, opts.TTLSpread = oneDay, 10*time.Hour
		store := redisStore(t, server.Client(), opts)
		s, hours := subjectOn(t, store), map[int]bool{}
		for i := range 300 {
			s.add(strconv.Itoa(i), upload)
			ttl := ttlOf(t, server, store.Key(quota.Key{User: strconv.Itoa(i), Day: s.Today()}))
			require.True(t, ttl > oneDay-time.Minute && ttl <= 34*time.Hour, ttl)
			hours[int(ttl.Hours())] = true
		}
		assert.GreaterOrEqual(t, len(hours), 10)
	})
}

func TestWhatIsNoCounterIsReportedAndLeftAlone(t *testing.T) {
	server := redistest.Start(t)
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		server.Do("set", "{string}_20260301", "x")
		server.Do("hset", "{word}_20260301", "RealTimeFileNum", 7, "RealTimeFileQuota", "many")
		store := redisStore(t, server.Client(), opts)
		s := subjectOn(t, store)

		results, _ := s.Apply(t.Context(), []quota.Event{
			{User: "string", Delta: upload}, {User: "u", Delta: upload}, {User: "word", Delta: upload, ID: "e"},
		})
		require.ErrorIs(t, results[0].Err, quota.ErrCorrupt)
		assert.Equal(t, quota.Result{Total: upload}, results[1])
		require.ErrorIs(t, results[2].Err, quota.ErrCorrupt)
		assert.NotErrorIs(t, results[2].Err, quota.ErrOutcomeUnknown)
		assert.Equal(t, quota.NoExpiry, ttlOf(t, server, "{string}_20260301"))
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
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server.Do("flushall")
		s := redisSubject(t, server.Client(), opts)
		s.add("u", upload)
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
		assert.Equal(t, uploads(1+48*20), s.get("u"))
	})
}

func TestAFlushedScriptIsLoadedAgain(t *testing.T) {
	server := redistest.Start(t)
	s := redisSubject(t, server.Client(), quota.RedisOptions{Scripts: true, RetryFor: -1})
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
	plain := redisSubject(t, server.Client(), quota.RedisOptions{})
	scripts := redisSubject(t, server.Client(), quota.RedisOptions{Scripts: true})
	require.NoError(t, plain.send(t.Context(), "u", "a").Err)
	require.NoError(t, scripts.send(t.Context(), "u", "b").Err)
	want := quota.Result{Total: uploads(2), Duplicate: true}
	assert.Equal(t, want, plain.send(t.Context(), "u", "b"))
	assert.Equal(t, want, scripts.send(t.Context(), "u", "a"))
}

func TestClosingLeavesTheClientOpen(t *testing.T) {
	rdb := redistest.Start(t).Client()
	s := redisSubject(t, rdb, quota.RedisOptions{})
	s.add("u", upload)
	require.NoError(t, s.Close())
	require.NoError(t, rdb.Ping(t.Context()).Err())
}
