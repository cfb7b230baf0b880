package e2e_test

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/reaper"
)

func TestLiveShardsWorkBesideAFailedOne(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	users := []string{userOn(cluster, 0), userOn(cluster, 1), userOn(cluster, 2)}
	cluster.Primaries[0].Kill()
	cluster.AwaitFailed(cluster.Primaries[0])
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.Prefix, opts.RetryFor = t.Name(), 50*time.Millisecond
		s := quotatest.OnRedis(t, cluster.Client(), opts)
		var events []quota.Event
		for i := range 900 {
			events = append(events, quota.Event{User: users[i%3], ID: strconv.Itoa(i), Delta: upload})
		}
		results, _ := s.Apply(t.Context(), events)
		for i, result := range results {
			if i%3 == 0 {
				require.ErrorIs(t, result.Err, quota.ErrUnavailable)
			} else {
				require.NoError(t, result.Err)
			}
		}
		assert.Equal(t, uploads(300), s.MustGet(users[1]))
	})
}

func TestReadsAndHoldsDoNotWaitForReplicas(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		opts.WaitReplicas, opts.WaitTimeout = 1, time.Hour
		s := quotatest.OnRedis(t, server.Client(), opts, quota.MaxFiles(1))
		var waits []func() error
		for pipeline := range redispipe.MaxInFlight {
			waits = append(waits, crowd(t, s, 1))
			server.AwaitInfo("blocked_clients:" + strconv.Itoa(pipeline+1) + "\r")
		}
		waits = append(waits, crowd(t, s, 10))

		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		reservation, err := s.Reserve(ctx, "u", upload)
		assert.NoError(t, err)
		_, err = s.Get(ctx, "u", s.Today())
		assert.NoError(t, err)
		assert.NoError(t, reservation.Release(ctx))

		redistest.StartReplica(server)
		for _, wait := range waits {
			require.NoError(t, wait())
		}
	})
}

func TestTheReaperFreesAFullServer(t *testing.T) {
	for _, paged := range []bool{false, true} {
		server := redistest.Start(t)
		r := markedSet(t, server.Admin, 20_000, &reaper.Options{Paged: paged})
		server.Do("sadd", "unmarked", "a", "b")
		server.Do("config", "set", "maxmemory", 1)
		require.True(t, redis.IsOOMError(server.Admin.Set(t.Context(), "more", 1, 0).Err()))

		deleted, err := r.Sweep(t.Context())
		require.NoError(t, err)
		assert.Equal(t, 1, deleted)
		deleted, err = r.Delete(t.Context(), "unmarked")
		require.NoError(t, err)
		assert.Equal(t, 1, deleted)
		assert.Empty(t, server.Admin.Keys(t.Context(), "*").Val())
	}
}

func TestAScriptThatIsRefusedHasCountedNothing(t *testing.T) {
	for name, tc := range map[string]struct {
		config []string
		spoil  func(*redistest.Server)
		says   string
	}{
		"out of memory":   {spoil: func(s *redistest.Server) { s.Do("config", "set", "maxmemory", 1) }, says: "OOM"},
		"failed snapshot": {spoil: (*redistest.Server).FailSnapshot, says: "MISCONF"},
		"no HINCRBY":      {spoil: func(s *redistest.Server) { s.Do("acl", "setuser", "default", "-hincrby") }},
		"no PEXPIRE": {says: "pexpire", spoil: func(s *redistest.Server) {
			s.SkipUnless("eval", "return redis.acl_check_cmd('ping')", 0)
			s.Do("acl", "setuser", "default", "-pexpire")
		}},
		"no Lua engine": {says: "scripting engine", spoil: func(s *redistest.Server) { s.SkipUnless("module", "unload", "lua") }},
	} {
		t.Run(name, func(t *testing.T) {
			if name == "no Lua engine" {
				redistest.Start(t).SkipUnless("command", "docs", "ping") // an older server would not start
				tc.config = []string{"enable-module-command yes"}
			}
			server := redistest.Start(t, tc.config...)
			tc.spoil(server)
			s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{Scripts: true})
			expirer, err := quota.NewExpirer(server.Client(), &quota.ExpirerOptions{Scripts: true})
			require.NoError(t, err)
			defer expirer.Close()
			_, err = expirer.HIncrBy(t.Context(), "k", time.Hour, "field", 1)
			for _, err := range []error{err, s.Send(t.Context(), "u", "").Err, s.Send(t.Context(), "u", "e").Err} {
				require.ErrorIs(t, err, quota.ErrUnavailable)
				assert.NotErrorIs(t, err, quota.ErrOutcomeUnknown)
				assert.ErrorContains(t, err, tc.says)
			}
			assert.Zero(t, server.Admin.DBSize(t.Context()).Val())
		})
	}
}
