package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A cutTest is a kind of write, to be cut at each of its bytes.
type cutTest struct {
	name    string
	scripts bool
	oldHost bool
	id      string
}

func TestAWriteCutAtEveryByte(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		for _, tc := range []cutTest{
			{name: "plain"}, {name: "plain with an id", id: "e"}, {name: "plain before 7.0", oldHost: true},
			{name: "scripts", scripts: true}, {name: "scripts with an id", scripts: true, id: "e"},
		} {
			t.Run(tc.name, func(t *testing.T) { tc.run(t, setUp, server, clustered) })
		}
	})
}

func (tc cutTest) run(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
	server.Do("flushall")
	rdb, proxy := setUp.throughAProxy(t, server, clustered)
	if tc.oldHost {
		proxy.RejectNX()
	}
	s := quotatest.OnRedis(t, rdb, quota.RedisOptions{Scripts: tc.scripts})
	require.NoError(t, s.Send(t.Context(), "warm-up", tc.id).Err)
	whole := proxy.Measure(func() { require.NoError(t, s.Send(t.Context(), "r0000", tc.id).Err) })
	stride := 1
	if !fullMatrix && setUp.name != "bare" {
		stride = 11
	}

	unknowns := 0
	for _, side := range []struct {
		name  string
		bytes int
		cut   func(int)
	}{{"q", whole.RequestBytes, proxy.CutRequestAfter}, {"a", whole.ReplyBytes, proxy.CutReplyAfter}} {
		for offset := 0; offset <= side.bytes; offset += stride {
			user := fmt.Sprintf("%s%04d", side.name, offset)
			s.MustGet("opens the connection")
			side.cut(offset)
			err := s.Send(t.Context(), user, tc.id).Err
			proxy.Heal()
			if errors.Is(err, quota.ErrOutcomeUnknown) {
				unknowns++
			}
			tc.check(t, s, user, err)
		}
	}
	if tc.scripts && tc.id != "" {
		assert.Zero(t, unknowns, "a script with an id is retried")
	} else {
		assert.Positive(t, unknowns)
	}
	quotatest.AwaitExpiries(t, server)
}

func (tc cutTest) check(t *testing.T, s quotatest.Subject, user string, err error) {
	stored := s.MustGet(user)
	switch {
	case err == nil:
		require.Equal(t, upload, stored, user)
	case !errors.Is(err, quota.ErrOutcomeUnknown):
		require.Zero(t, stored, "%s: %v", user, err)
	case tc.scripts:
		require.Contains(t, []quota.Usage{{}, upload}, stored, user)
	default:
		require.Contains(t, []quota.Usage{{}, {Files: 1}, upload}, stored, user)
	}
	if tc.id == "" {
		return
	}
	again := s.Send(t.Context(), user, tc.id)
	if errors.Is(err, quota.ErrOutcomeUnknown) {
		require.ErrorIs(t, again.Err, quota.ErrOutcomeUnknown, user)
		require.Equal(t, stored, s.MustGet(user), user)
	} else {
		require.Equal(t, quota.Result{Total: upload, Duplicate: err == nil}, again, user)
	}
}

func TestALostReplyCountsOnce(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
			server.Do("flushall")
			rdb, proxy := setUp.throughAProxy(t, server, clustered)
			s := quotatest.OnRedis(t, rdb, opts)
			s.MustAdd("warm-up", upload)
			proxy.LoseReplyTo(map[bool]string{false: "hincrby", true: "evalsha"}[opts.Scripts])
			_, err := s.Add(t.Context(), "u", upload)
			require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
			assert.Equal(t, upload, s.MustGet("u"))

			proxy.LoseReplyTo(map[bool]string{false: "set", true: "evalsha"}[opts.Scripts])
			assert.Equal(t, quota.Result{Total: uploads(2)}, s.Send(t.Context(), "u", "e"), "its own first try is no duplicate")
		})
	})
}

func TestAnExpiryIsRepairedWhenRedisReturns(t *testing.T) {
	s, proxy, server := quotatest.ThroughAProxy(t, quota.RedisOptions{RetryFor: -1})
	whole := proxy.Measure(func() { s.MustAdd("v", upload) })
	proxy.GoDownOnCut()
	proxy.CutRequestAfter(whole.RequestBytes - 1)
	_, err := s.Add(t.Context(), "u", upload)
	require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
	require.Equal(t, quota.NoExpiry, quotatest.TTL(t, server, quotatest.KeyOfU))

	proxy.Heal()
	quotatest.AwaitExpiries(t, server)
	quotatest.AssertTTL(t, quota.DefaultTTL, quotatest.TTL(t, server, quotatest.KeyOfU))
}

func TestAnIDWhoseWriteFailedCountsWhenSentAgain(t *testing.T) {
	s, proxy, server := quotatest.ThroughAProxy(t, quota.RedisOptions{RetryFor: -1})
	proxy.GoDownOnCut()
	proxy.LoseReplyTo("set")
	err := s.Send(t.Context(), "u", "e").Err
	require.ErrorIs(t, err, quota.ErrUnavailable)
	assert.NotErrorIs(t, err, quota.ErrOutcomeUnknown)
	require.EqualValues(t, 1, server.Admin.Exists(t.Context(), "{u}:e:e").Val(), "the claim was placed")

	proxy.Heal()
	assert.Equal(t, quota.Result{Total: upload}, s.Send(t.Context(), "u", "e"))
}

func TestTheClaimOfADeadProcessIsNoDuplicate(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	server.Do("set", "{u}:e:e", "?123", "ex", 600)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		s := quotatest.OnRedis(t, server.Client(), opts)
		result := s.Send(t.Context(), "u", "e")
		require.ErrorIs(t, result.Err, quota.ErrOutcomeUnknown)
		assert.False(t, result.Duplicate)
		assert.Zero(t, s.MustGet("u"))
	})
}

func TestWhatSurelyDidNotRunIsRetried(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ begin, end func(*redistest.Server) }{
		"a refused dial": {(*redistest.Server).Kill, (*redistest.Server).Restart},
		"READONLY": {
			func(s *redistest.Server) { s.Do("replicaof", "127.0.0.1", servertest.FreePort(t)) },
			func(s *redistest.Server) { s.Do("replicaof", "no", "one") },
		},
		"NOREPLICAS": {
			func(s *redistest.Server) { s.Do("config", "set", "min-replicas-to-write", 1) },
			func(s *redistest.Server) { s.Do("config", "set", "min-replicas-to-write", 0) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
				server := redistest.Start(t)
				tc.begin(server)
				rdb := redistest.Dial(t, &redis.Options{Addr: server.Addr, DialerRetries: 1})

				opts.RetryFor = -1
				_, err := quotatest.OnRedis(t, rdb, opts).Add(t.Context(), "u", upload)
				require.ErrorIs(t, err, quota.ErrUnavailable)
				assert.NotErrorIs(t, err, quota.ErrOutcomeUnknown)

				tries := quotatest.CountTries(&opts)
				s := quotatest.OnRedis(t, rdb, opts)
				result := make(chan quota.Result)
				go func() { result <- s.Send(t.Context(), "u", "") }()
				tries.Await(t, 3)
				tc.end(server)
				assert.Equal(t, quota.Result{Total: upload}, <-result)
			})
		})
	}
}

func TestAServerThatIsLoadingIsWaitedFor(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "enable-debug-command yes", "key-load-delay 1000", "loading-process-events-interval-bytes 1024")
	server.Do("debug", "populate", 1000, "filler", 100)
	s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{RetryFor: time.Minute})
	var reload sync.WaitGroup
	defer reload.Wait()
	patient := redistest.Dial(t, &redis.Options{Addr: server.Addr, ReadTimeout: time.Minute})
	reload.Go(func() { assert.NoError(t, patient.Do(t.Context(), "debug", "reload").Err()) })
	servertest.Await(t, "LOADING", func() error {
		if info := server.Admin.InfoMap(t.Context(), "persistence"); info.Item("Persistence", "loading") != "1" {
			return errors.New("not yet")
		}
		return nil
	})
	assert.Equal(t, upload, s.MustAdd("u", upload))
}

func TestALastingRefusalIsNotRetried(t *testing.T) {
	server := redistest.Start(t)
	wrongPassword, noScripts := server.Restricted(), server.Restricted()
	wrongPassword.Password = "hunter2"
	full := redistest.Start(t, "maxmemory 1")
	for name, tc := range map[string]struct {
		login   *redis.Options
		scripts bool
	}{
		"WRONGPASS": {wrongPassword, false}, "NOPERM": {noScripts, true},
		"OOM": {&redis.Options{Addr: full.Addr}, false}, "OOM command": {&redis.Options{Addr: full.Addr}, true},
	} {
		opts := quota.RedisOptions{Scripts: tc.scripts}
		tries := quotatest.CountTries(&opts)
		_, err := quotatest.OnRedis(t, redistest.Dial(t, tc.login), opts).Add(t.Context(), "u", upload)
		require.ErrorIs(t, err, quota.ErrUnavailable, name)
		require.ErrorContains(t, err, name)
		assert.NotContains(t, err.Error(), "hunter2")
		assert.LessOrEqual(t, tries.Load(), int64(2), name)
	}
}

func TestACancelledWriteSaysWhetherItWasSent(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		tries := quotatest.CountTries(&opts)
		rdb := redistest.Dial(t, &redis.Options{Addr: server.Addr, ReadTimeout: time.Minute})
		s := quotatest.OnRedis(t, rdb, opts)
		s.MustAdd("warm-up", upload)
		tries.Store(0)
		server.Hang()

		ctx, cancel := context.WithCancel(t.Context())
		errs := make([]error, 50)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { _, errs[i] = s.Add(ctx, strconv.Itoa(i), upload) })
			tries.Await(t, min(int64(i)+1, 2)) // one on the open connection, one greeting a new one
		}
		cancel()
		wg.Wait() // while the server still hangs
		server.Resume()
		require.NoError(t, s.Close())

		s = quotatest.OnRedis(t, rdb, opts)
		for i, err := range errs {
			require.ErrorIs(t, err, context.Canceled)
			if stored := s.MustGet(strconv.Itoa(i)); errors.Is(err, quota.ErrOutcomeUnknown) {
				assert.Less(t, i, 2, "only what reached a connection is in doubt")
				assert.Equal(t, upload, stored)
			} else {
				assert.Zero(t, stored, i)
			}
		}
		quotatest.AwaitExpiries(t, server)
	})
}

func TestCancellingAtAnyMomentKeepsIDsExact(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		s := quotatest.OnRedis(t, redistest.Start(t).Client(), opts)
		var wg sync.WaitGroup
		for caller := range 16 {
			wg.Go(func() {
				user := strconv.Itoa(caller)
				for i := range 40 {
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i*i)*2*time.Microsecond)
					first := s.Send(ctx, user, strconv.Itoa(i))
					cancel()
					second := s.Send(t.Context(), user, strconv.Itoa(i))
					assert.NoError(t, second.Err)
					if !errors.Is(first.Err, quota.ErrOutcomeUnknown) {
						assert.Equal(t, first.Err == nil, second.Duplicate, first.Err)
					}
				}
				assert.Equal(t, uploads(40), s.MustGet(user))
			})
		}
		wg.Wait()
	})
}

func TestAWriteThatNoReplicaConfirmsIsInDoubt(t *testing.T) {
	t.Parallel()
	primary := redistest.Start(t)
	replica := redistest.StartReplica(primary)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		primary.Do("flushall")
		opts.WaitReplicas, opts.WaitTimeout = 1, 4*time.Second
		patient := quotatest.OnRedis(t, primary.Client(), opts)
		patient.MustAdd("u", upload)
		assert.Equal(t, "1000", replica.Admin.HGet(t.Context(), quotatest.KeyOfU, "RealTimeFileQuota").Val())

		replica.Hang()
		opts.WaitTimeout, opts.RetryFor = 20*time.Millisecond, -1
		for _, id := range []string{"", "e", "e"} {
			err := quotatest.OnRedis(t, primary.Client(), opts).Send(t.Context(), "u", id).Err
			require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
			require.ErrorContains(t, err, "0 of 1 replicas")
		}
		replica.Resume()
		assert.Equal(t, quota.Result{Total: uploads(3), Duplicate: true}, patient.Send(t.Context(), "u", "e"))
	})
}

func TestAReservationCutAtEveryByteLeavesNoHold(t *testing.T) {
	t.Parallel()
	s, proxy, server := quotatest.ThroughAProxy(t, quota.RedisOptions{RetryFor: -1}, quota.MaxFiles(1))
	reserve := func(user string) error {
		r, err := s.Reserve(t.Context(), user, upload)
		if err == nil {
			proxy.Heal()
			require.NoError(t, r.Release(t.Context()))
		}
		return err
	}
	for offset := range proxy.Measure(func() { require.NoError(t, reserve("r0000")) }).RequestBytes {
		s.MustGet("opens the connection")
		proxy.CutRequestAfter(offset)
		if err := reserve(fmt.Sprintf("q%04d", offset)); err != nil {
			require.ErrorIs(t, err, quota.ErrUnavailable)
		}
	}
	require.NoError(t, s.Close())
	assert.Empty(t, server.Admin.Keys(t.Context(), "*:holds").Val())
}

func TestAReservationThatWasNeverSentLeavesNothingToDo(t *testing.T) {
	server := redistest.Start(t)
	server.Kill()
	var opts quota.RedisOptions
	tries := quotatest.CountTries(&opts)
	opts.RetryFor = -1
	s := quotatest.OnRedis(t, redistest.Dial(t, &redis.Options{Addr: server.Addr, DialerRetries: 1}), opts)
	_, err := s.Reserve(t.Context(), "u", upload)
	require.ErrorIs(t, err, quota.ErrUnavailable)
	require.NoError(t, s.Close())
	assert.EqualValues(t, 1, tries.Load())
}

func TestACommitWhoseReplyWasLostCountsOnce(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		opts.RetryFor = -1
		s, proxy, _ := quotatest.ThroughAProxy(t, opts, quota.MaxFiles(1))
		r, err := s.Reserve(t.Context(), "u", upload)
		require.NoError(t, err)
		proxy.LoseReplyTo(map[bool]string{false: "hincrby", true: "evalsha"}[opts.Scripts])
		_, err = r.Commit(t.Context(), upload)
		require.ErrorIs(t, err, quota.ErrOutcomeUnknown)

		if _, err = r.Commit(t.Context(), upload); opts.Scripts {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		}
		assert.Equal(t, upload, s.MustGet("u"))
	})
}

func TestAnOutageFailsALargeApplyAfterOnePage(t *testing.T) {
	server := redistest.Start(t)
	server.Kill()
	var opts quota.RedisOptions
	tries := quotatest.CountTries(&opts)
	opts.RetryFor = -1
	s := quotatest.OnRedis(t, redistest.Dial(t, &redis.Options{Addr: server.Addr, DialerRetries: 1}), opts)
	events := make([]quota.Event, 5000)
	for i := range events {
		events[i].User = "u"
	}
	results, _ := s.Apply(t.Context(), events)
	for _, result := range results {
		require.ErrorIs(t, result.Err, quota.ErrUnavailable)
	}
	assert.EqualValues(t, 1, tries.Load())
}

// peekingHook reads commands before they are sent, as tracing does.
type peekingHook struct{ seen *atomic.Int64 }

func (peekingHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (peekingHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }
func (h peekingHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			h.seen.Add(int64(len(cmd.Args()) + len(cmd.String())))
		}
		return next(ctx, cmds)
	}
}

func TestAHookDoesNotPutARefusedDialInDoubt(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server, hook := redistest.Start(t), peekingHook{new(atomic.Int64)}
		rdb := redistest.Dial(t, &redis.Options{Addr: server.Addr, DialerRetries: 1})
		rdb.AddHook(hook)
		opts.RetryFor = -1
		s := quotatest.OnRedis(t, rdb, opts)
		assert.Equal(t, upload, s.MustAdd("u", upload))
		assert.Positive(t, hook.seen.Load())

		server.Kill()
		_, err := s.Add(t.Context(), "u", upload)
		require.ErrorIs(t, err, quota.ErrUnavailable)
	})
}
