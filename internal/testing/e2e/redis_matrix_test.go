package e2e_test

import (
	"context"
	"crypto/tls"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/extra/redisotel/v9"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

// fullMatrix runs the fault tests in every set-up, and at full length.
var fullMatrix = os.Getenv("QUOTA_FULL_MATRIX") == "1"

// rotatingUser is a line of redis.conf.
const rotatingUser = "user rotating on >odd >even ~* +@all"

// A setUp is a way in which users make their client.
type setUp struct {
	name  string
	quick bool // it is part of every run

	tls, balanced bool
	hidesItsNodes bool
	tune          func(*redis.UniversalOptions)
	wrap          func(*testing.T, redis.UniversalClient) redis.UniversalClient
}

var setUps = []setUp{
	{name: "bare", quick: true},
	{name: "TLS, tracing, wrapper", quick: true, tls: true, wrap: func(t *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
		return wrapped(t, traced(t, rdb))
	}},
	{name: "TLS", tls: true},
	{name: "balancer, tracing", balanced: true, wrap: traced},
	{name: "retrying hook", wrap: func(_ *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
		rdb.AddHook(pipelineHook(retryOnce))
		return rdb
	}},
	{name: "wrapper", wrap: wrapped},
	{name: "opaque wrapper", hidesItsNodes: true, wrap: opaque},
	{name: "auto-pipelining", wrap: func(t *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
		pipeliner, err := rdb.AutoPipeline()
		require.NoError(t, err)
		return pipeliner
	}},
	{name: "rotating credentials", tune: func(o *redis.UniversalOptions) {
		var logins atomic.Int64
		o.CredentialsProvider = func() (string, string) { return "rotating", []string{"even", "odd"}[logins.Add(1)%2] }
	}},
	{name: "context timeouts only", tune: func(o *redis.UniversalOptions) { o.ContextTimeoutEnabled, o.ReadTimeout = true, -1 }},
	{name: "no deadlines", tune: func(o *redis.UniversalOptions) { o.ReadTimeout, o.WriteTimeout, o.DialTimeout = -2, -2, -1 }},
	{name: "long timeouts, many retries", tune: func(o *redis.UniversalOptions) { o.ReadTimeout, o.MaxRetries = time.Hour, 20 }},
}

func chosenSetUps() []setUp {
	return slices.DeleteFunc(slices.Clone(setUps), func(s setUp) bool { return !s.quick && !fullMatrix })
}

// overTheMatrix runs test in each set-up, on a lone server and on a cluster of one.
func overTheMatrix(t *testing.T, test func(t *testing.T, s setUp, server *redistest.Server, clustered bool)) {
	for _, s := range chosenSetUps() {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			test(t, s, redistest.Start(t, rotatingUser), false)
		})
		t.Run(s.name+", cluster", func(t *testing.T) {
			t.Parallel()
			test(t, s, redistest.StartCluster(t, 1, 0, rotatingUser).Primaries[0], true)
		})
	}
}

func (s setUp) throughAProxy(t *testing.T, server *redistest.Server, clustered bool) (redis.UniversalClient, *redistest.Proxy) {
	s.balanced = true
	rdb, proxies := s.connect(t, redis.UniversalOptions{Addrs: []string{server.Addr}, IsClusterMode: clustered}, server)
	return rdb, proxies[server.Addr]
}

// connect returns a client, and the proxy that it has before each server, if any.
func (s setUp) connect(t *testing.T, o redis.UniversalOptions, servers ...*redistest.Server) (redis.UniversalClient, map[string]*redistest.Proxy) {
	proxies := map[string]*redistest.Proxy{}
	dial := new(net.Dialer).DialContext
	switch {
	case s.tls:
		certificate := redistest.NewCertificate(t)
		o.TLSConfig, dial = certificate.Config, (&tls.Dialer{Config: certificate.Config}).DialContext
		for _, server := range servers {
			proxies[server.Addr] = redistest.StartTLSProxy(server, certificate)
		}
	case s.balanced:
		for _, server := range servers {
			proxies[server.Addr] = redistest.StartProxy(server)
		}
	}
	if len(proxies) > 0 {
		o.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
			return dial(ctx, network, proxies[addr].Addr)
		}
	}
	if s.tune != nil {
		s.tune(&o)
	}
	rdb := redis.NewUniversalClient(&o)
	t.Cleanup(func() { _ = rdb.Close() })
	if s.wrap != nil {
		return s.wrap(t, rdb), proxies
	}
	return rdb, proxies
}

func traced(t *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
	require.NoError(t, redisotel.InstrumentTracing(rdb))
	return rdb
}

func wrapped(_ *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
	return struct{ redis.UniversalClient }{rdb}
}

// opaque returns a wrapper none of whose fields is a client.
func opaque(_ *testing.T, rdb redis.UniversalClient) redis.UniversalClient {
	return struct {
		redis.Cmdable
		otherMethods
	}{rdb, rdb}
}

type otherMethods interface {
	AddHook(redis.Hook)
	Watch(context.Context, func(*redis.Tx) error, ...string) error
	Do(context.Context, ...any) *redis.Cmd
	Process(context.Context, redis.Cmder) error
	AutoPipeline() (*redis.AutoPipeliner, error)
	AutoPipelineWithOptions(*redis.AutoPipelineOptions) (*redis.AutoPipeliner, error)
	AsyncAutoPipeline() (*redis.AutoPipeliner, error)
	AsyncAutoPipelineWithOptions(*redis.AutoPipelineOptions) (*redis.AutoPipeliner, error)
	Subscribe(context.Context, ...string) *redis.PubSub
	PSubscribe(context.Context, ...string) *redis.PubSub
	SSubscribe(context.Context, ...string) *redis.PubSub
	Close() error
	PoolStats() *redis.PoolStats
}

type pipelineHook func(ctx context.Context, cmds []redis.Cmder, next redis.ProcessPipelineHook) error

func (pipelineHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (pipelineHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (h pipelineHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { return h(ctx, cmds, next) }
}

// retryOnce is as careless as a hook can be.
func retryOnce(ctx context.Context, cmds []redis.Cmder, next redis.ProcessPipelineHook) error {
	if next(ctx, cmds) == nil {
		return nil
	}
	return next(ctx, cmds)
}
