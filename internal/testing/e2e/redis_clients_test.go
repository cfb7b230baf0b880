package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/auth"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// crowd adds once for each of n users at the same time. Calling wait returns their errors.
func crowd(t *testing.T, s quotatest.Subject, n int) (wait func() error) {
	var wg sync.WaitGroup
	errs := make([]error, n)
	for i := range errs {
		wg.Go(func() { _, errs[i] = s.Add(t.Context(), strconv.Itoa(i), upload) })
	}
	return func() error {
		wg.Wait()
		return errors.Join(errs...)
	}
}

func assertEachHas(t *testing.T, s quotatest.Subject, users int, want quota.Usage) {
	t.Helper()
	for i := range users {
		assert.Equal(t, want, s.MustGet(strconv.Itoa(i)), i)
	}
}

func TestAWriteOverTLSCountsAfterTheServerHungUp(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewCertificate(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		t.Parallel()
		server, addr := redistest.StartTLS(t, certificate, "timeout 1")
		rdb := redistest.Dial(t, &redis.Options{Addr: addr, TLSConfig: certificate.Config})
		_, err := rdb.Pipelined(t.Context(), func(p redis.Pipeliner) error { return p.Ping(t.Context()).Err() })
		require.NoError(t, err, "a connection from before the store")
		opts.RetryFor = -1
		s := quotatest.OnRedis(t, rdb, opts, quota.MaxFiles(100))
		require.NoError(t, crowd(t, s, 20)())
		reservation, err := s.Reserve(t.Context(), "u", upload)
		require.NoError(t, err)

		server.AwaitInfo("connected_clients:1\r")
		_, err = reservation.Commit(t.Context(), upload)
		require.NoError(t, err)
		require.NoError(t, crowd(t, s, 20)())
		server.Do("client", "kill", "type", "normal")
		require.NoError(t, crowd(t, s, 20)())
		assertEachHas(t, s, 20, uploads(3))
		assert.Equal(t, upload, s.MustGet("u"))
	})
}

// A pipeline that cannot dial takes a connection of the main pool.
func TestAWriteOverTLSAvoidsADeadConnectionFromBeforeTheStore(t *testing.T) {
	t.Parallel()
	certificate := redistest.NewCertificate(t)
	proxy := redistest.StartTLSProxy(redistest.Start(t), certificate)
	rdb := redistest.Dial(t, &redis.Options{Addr: proxy.Addr, TLSConfig: certificate.Config, DialerRetries: 1})
	require.NoError(t, rdb.Ping(t.Context()).Err())
	s := quotatest.OnRedis(t, rdb, quota.RedisOptions{RetryFor: -1})
	proxy.SetDown(true)
	_, err := s.Add(t.Context(), "u", upload)
	require.ErrorIs(t, err, quota.ErrUnavailable)
	assert.NotErrorIs(t, err, quota.ErrOutcomeUnknown)
}

func TestTheUsersOwnSubscriptionsStillWorkOverTLS(t *testing.T) {
	certificate := redistest.NewCertificate(t)
	server, addr := redistest.StartTLS(t, certificate)
	rdb := redistest.Dial(t, &redis.Options{Addr: addr, TLSConfig: certificate.Config})
	quotatest.OnRedis(t, rdb, quota.RedisOptions{}).MustAdd("u", upload)
	subscription := rdb.Subscribe(t.Context(), "news")
	defer subscription.Close()
	_, err := subscription.Receive(t.Context())
	require.NoError(t, err)
	for i := range 20 {
		server.Do("publish", "news", i)
		require.NoError(t, subscription.Ping(t.Context()), "a write while a message is unread")
		message, err := subscription.ReceiveMessage(t.Context())
		require.NoError(t, err)
		assert.Equal(t, strconv.Itoa(i), message.Payload)
	}
}

func TestWritesWaitBehindABalancerThatHangsUp(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
			server.Do("flushall")
			rdb, proxy := setUp.throughAProxy(t, server, clustered)
			tries := quotatest.CountTries(&opts)
			s := quotatest.OnRedis(t, rdb, opts)
			s.MustAdd("warm-up", upload)
			proxy.SetDown(true)
			before, wait := tries.Load(), crowd(t, s, 50)
			tries.Await(t, before+3)
			proxy.SetDown(false)
			require.NoError(t, wait())
			assertEachHas(t, s, 50, upload)
		})
	})
}

func TestAWrappedClusterCountsOnceThroughRefusedDials(t *testing.T) {
	t.Parallel()
	cluster, nowhere := redistest.StartCluster(t, 3, 0), fmt.Sprint("127.0.0.1:", servertest.FreePort(t))
	for name, wrap := range map[string]func(*testing.T, redis.UniversalClient) redis.UniversalClient{"wrapper": wrapped, "opaque": opaque} {
		t.Run(name, func(t *testing.T) {
			var toRefuse atomic.Int64
			rdb := redis.NewClusterClient(&redis.ClusterOptions{
				Addrs: cluster.Addrs(), DialerRetries: 1,
				Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
					if toRefuse.Add(-1) >= 0 {
						addr = nowhere
					}
					return new(net.Dialer).DialContext(ctx, network, addr)
				},
			})
			t.Cleanup(func() { _ = rdb.Close() })
			s := quotatest.OnRedis(t, wrap(t, rdb), quota.RedisOptions{Prefix: name, RetryFor: time.Minute})
			const rounds = 10 // the dials come back at a different point of go-redis's own retries in each
			for refusals := range int64(rounds) {
				toRefuse.Store(2 * refusals)
				for _, primary := range cluster.Primaries {
					primary.Do("client", "kill", "type", "normal")
				}
				require.NoError(t, crowd(t, s, 40)())
			}
			assertEachHas(t, s, 40, uploads(rounds))
		})
	}
}

func TestAReplyLostAfterARedirectCountsOnceThroughAnOpaqueCluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	rdb, _, proxy := cluster.Misdirected(quotatest.KeyOfU)
	s := quotatest.OnRedis(t, opaque(t, rdb), quota.RedisOptions{})
	s.MustAdd("u", upload)

	proxy.LoseReplyTo("hincrby")
	_, err := s.Add(t.Context(), "u", upload)
	require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
	assert.Equal(t, uploads(2), s.MustGet("u"))
}

func TestSilentConnectionsAreReplaced(t *testing.T) {
	t.Parallel()
	var wg sync.WaitGroup // the subtests only wait, so they need no turn
	defer wg.Wait()
	for _, setUp := range setUps {
		if setUp.hidesItsNodes || !fullMatrix && setUp.name != "context timeouts only" {
			continue
		}
		wg.Go(func() {
			t.Run(setUp.name, func(t *testing.T) {
				server := redistest.Start(t, rotatingUser)
				rdb, proxy := setUp.throughAProxy(t, server, false)
				var opts quota.RedisOptions
				tries := quotatest.CountTries(&opts)
				s, closing := quotatest.OnRedis(t, rdb, opts), quotatest.OnRedis(t, rdb, quota.RedisOptions{})
				s.MustAdd("warm-up", upload)
				fillPool(t, rdb, 6)
				proxy.Silence()

				ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
				defer cancel()
				_, err := closing.Get(ctx, "u", s.Today())
				require.Error(t, err)
				tries.Store(0)
				assert.Equal(t, upload, s.MustGet("warm-up"))
				assert.LessOrEqual(t, tries.Load(), int64(3), "one timeout must do for the whole pool")
				assert.Equal(t, upload, s.MustAdd("u", upload))
				require.NoError(t, closing.Close())
			})
		})
	}
}

// fillPool runs pipelines that overlap, and so leaves n idle connections.
func fillPool(t *testing.T, rdb redis.UniversalClient, n int) {
	var wg sync.WaitGroup
	for range n {
		wg.Go(func() {
			_, err := rdb.Pipelined(t.Context(), func(p redis.Pipeliner) error { return p.Do(t.Context(), "wait", 1, 200).Err() })
			assert.NoError(t, err)
		})
	}
	wg.Wait()
}

func TestHooksSeeEachCommandWithItsValues(t *testing.T) {
	t.Parallel()
	overTheMatrix(t, func(t *testing.T, setUp setUp, server *redistest.Server, clustered bool) {
		rdb, proxy := setUp.throughAProxy(t, server, clustered)
		s := quotatest.OnRedis(t, rdb, quota.RedisOptions{})
		var seen []string
		rdb.AddHook(pipelineHook(func(ctx context.Context, cmds []redis.Cmder, next redis.ProcessPipelineHook) error {
			for _, cmd := range cmds {
				if cmd.Name() == "hincrby" {
					seen = append(seen, fmt.Sprintln(cmd.Args()...))
				}
			}
			return next(ctx, cmds)
		}))
		s.MustAdd("u", upload)
		assert.Equal(t, []string{"hincrby {u}_20260301 RealTimeFileNum 1\n", "hincrby {u}_20260301 RealTimeFileQuota 1000\n"}, seen)
		if !clustered { // whose client also asks for its map now and then
			assert.Equal(t, 1, proxy.Measure(func() { s.MustAdd("u", upload) }).Trips)
		}
	})
}

// A passwordFeed pushes each new password to the connections of a client.
type passwordFeed struct {
	mu        sync.Mutex
	current   auth.Credentials
	listeners []auth.CredentialsListener
}

func (f *passwordFeed) Subscribe(listener auth.CredentialsListener) (auth.Credentials, auth.UnsubscribeFunc, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.listeners = append(f.listeners, listener)
	return f.current, func() error { return nil }, nil
}

func (f *passwordFeed) push(password string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.current = auth.NewBasicCredentials("app", password)
	for _, listener := range f.listeners {
		listener.OnNext(f.current)
	}
}

func TestWritesGoOnWhileThePasswordIsRotated(t *testing.T) {
	server, feed := redistest.Start(t, "user app on ~* +@all"), new(passwordFeed)
	s := quotatest.OnRedis(t, redistest.Dial(t, &redis.Options{Addr: server.Addr, StreamingCredentialsProvider: feed}), quota.RedisOptions{})
	const rounds = 6
	for round := range rounds {
		server.Do("acl", "setuser", "app", "resetpass", fmt.Sprint(">password", round))
		if feed.push(fmt.Sprint("password", round)); round%2 == 1 {
			server.Do("client", "kill", "user", "app")
		}
		require.NoError(t, crowd(t, s, 20)())
	}
	assertEachHas(t, s, 20, uploads(rounds))
}
