package e2e_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/offline"
)

// A service is a client in offline mode, whose users may have 3 files a day.
type service struct {
	quotatest.Subject
	store *offline.Store
}

func newService(t *testing.T, remote quota.Store, opts offline.Options) service {
	if opts.Logger == nil {
		opts.Logger = quotatest.Quiet
	}
	store, err := offline.New(remote, memoryStore(t), &opts)
	require.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return service{quotatest.On(t, store, quota.MaxFiles(3)), store}
}

func storedIn(t *testing.T, server *redistest.Server, user string) quota.Usage {
	return quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).MustGet(user)
}

func TestOneCallersDeadlineFailsOnlyThatCall(t *testing.T) {
	server := redistest.Start(t)
	quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).MustAdd("u", uploads(3))
	s := newService(t, impatientStore(t, server.Addr, false), offline.Options{})
	s.MustGet("opens the connection")

	server.Hang()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := s.Get(ctx, "v", s.Today())
	status := s.store.Status()
	server.Resume()
	require.ErrorIs(t, err, context.DeadlineExceeded)
	assert.False(t, status.Offline)
	_, err = s.Reserve(t.Context(), "u", upload)
	require.ErrorIs(t, err, quota.ErrOverLimit)
}

func TestWritesAreKeptWhileRedisHoldsThemOrHangs(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]struct{ begin, end func(*redistest.Server) }{
		"holds": {func(s *redistest.Server) { s.Do("client", "pause", 600_000, "write") }, func(s *redistest.Server) { s.Do("client", "unpause") }},
		"hangs": {(*redistest.Server).Hang, (*redistest.Server).Resume},
	} {
		t.Run(name, func(t *testing.T) {
			quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
				t.Parallel()
				server := redistest.Start(t)
				opts.RetryFor = time.Hour // so only the probe can end the first calls
				s := newService(t, quotatest.RedisStore(t, server.Client(), opts), offline.Options{})
				s.MustAdd("u", upload)
				fault.begin(server)
				if err := crowd(t, s.Subject, 20)(); err != nil {
					require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
					assert.NotErrorIs(t, err, context.Canceled)
				}
				require.True(t, s.store.Status().Offline)
				assert.Equal(t, uploads(2), s.MustAdd("u", upload))

				fault.end(server)
				flush(t, s.store)
				assert.Equal(t, uploads(2), storedIn(t, server, "u"))
				assert.Zero(t, s.store.Status().Lost)
			})
		})
	}
}

// A slowedStore has its server hold writes just as each page of a replay begins, and
// lets the probes through: a server at its most misleading.
type slowedStore struct {
	quota.Store
	server *redistest.Server
	pages  int
}

func (s *slowedStore) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	if s.pages--; s.pages >= 0 {
		s.server.Do("client", "pause", 600_000, "write")
		defer s.server.Do("client", "unpause")
	}
	return s.Store.Apply(ctx, writes)
}

func TestAReplayWaitsForASlowServer(t *testing.T) {
	t.Parallel()
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		opts.RetryFor = -1
		remote := quotatest.RedisStore(t, redistest.Dial(t, &redis.Options{Addr: proxy.Addr, ReadTimeout: 500 * time.Millisecond}), opts)
		s := newService(t, &slowedStore{remote, server, 5}, offline.Options{})
		proxy.SetDown(true)
		s.MustAdd("u", upload)
		proxy.SetDown(false)
		flush(t, s.store)
		assert.Equal(t, upload, storedIn(t, server, "u"))
		assert.Zero(t, s.store.Status().Lost)
	})
}

func TestAReplayWaitsForReplicas(t *testing.T) {
	t.Parallel()
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		tries := quotatest.CountTries(&opts)
		opts.RetryFor, opts.WaitReplicas, opts.WaitTimeout = -1, 1, 50*time.Millisecond
		s := newService(t, quotatest.RedisStore(t, proxy.Client(), opts), offline.Options{})
		proxy.SetDown(true)
		s.MustAdd("u", upload)
		proxy.SetDown(false)
		tries.Await(t, tries.Load()+40)
		assert.Equal(t, 1, s.store.Status().Pending)
		redistest.StartReplica(server)
		flush(t, s.store)
		assert.Equal(t, upload, storedIn(t, server, "u"))
		assert.Zero(t, s.store.Status().Lost)
	})
}

func TestAnIDThatOutlastsItsWindowCountsOnceOrIsReported(t *testing.T) {
	server, clock := redistest.Start(t), clocktest.New()
	proxy := redistest.StartProxy(server)
	var lost []string
	s := newService(t, impatientStore(t, proxy.Addr, true), offline.Options{Now: clock.Now, OnLost: func(w quota.Write, err error) {
		assert.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		lost = append(lost, w.ID)
	}})
	require.NoError(t, s.Send(t.Context(), "u", "ours").Err)
	require.NoError(t, quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).Send(t.Context(), "v", "another process's").Err)

	proxy.SetDown(true)
	clock.Advance(time.Hour)
	s.MustGet("finds out")
	assert.Equal(t, quota.Result{Total: upload, Duplicate: true}, s.Send(t.Context(), "u", "ours"))
	require.NoError(t, s.Send(t.Context(), "v", "another process's").Err)
	s.MustAdd("w", upload)
	reservation, err := s.Reserve(t.Context(), "w", upload)
	require.NoError(t, err)
	_, err = reservation.Commit(t.Context(), upload)
	require.NoError(t, err)

	clock.Advance(24 * time.Hour)
	quotatest.Age(t, 25*time.Hour, server)
	proxy.SetDown(false)
	flush(t, s.store)
	assert.Equal(t, upload, storedIn(t, server, "u"))
	assert.Equal(t, uploads(2), storedIn(t, server, "w"))
	assert.Equal(t, []string{"another process's"}, lost)
	assert.EqualValues(t, 1, s.store.Status().Lost)
}

func TestAMissingPermissionIsLoud(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		server.Do("acl", "setuser", "default", "-hincrby")
		s := newService(t, quotatest.RedisStore(t, server.Client(), opts), offline.Options{})
		s.MustAdd("u", upload)
		servertest.Await(t, "the cause", func() error { return unless(errors.Is(s.store.Status().Cause, offline.ErrDenied)) })
		server.Do("acl", "setuser", "default", "+hincrby")
		flush(t, s.store)
		assert.Equal(t, upload, storedIn(t, server, "u"))
	})
}

func TestAWrongPasswordIsLoud(t *testing.T) {
	server, log := redistest.Start(t), new(quotatest.Log)
	login := server.Restricted()
	login.Password = "hunter2"
	server.Kill()
	remote := quotatest.RedisStore(t, redistest.Dial(t, login), quota.RedisOptions{RetryFor: -1})
	s := newService(t, remote, offline.Options{Logger: slog.New(slog.NewTextHandler(log, nil))})
	s.MustAdd("u", upload)
	require.NotErrorIs(t, s.store.Status().Cause, offline.ErrDenied)

	server.Restart()
	servertest.Await(t, "the cause to change", func() error { return unless(errors.Is(s.store.Status().Cause, offline.ErrDenied)) })
	server.Do("acl", "setuser", login.Username, "on", ">hunter2", "~*", "+@all")
	flush(t, s.store)
	require.NoError(t, s.Close())
	assert.Regexp(t, "level=ERROR.*WRONGPASS", log.String())
	assert.NotContains(t, log.String(), "hunter2")
	assert.Equal(t, upload, storedIn(t, server, "u"))
}
