package quota_test

import (
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/storetest"
)

func runSuite(t *testing.T, rdb redis.UniversalClient, opts quota.RedisOptions, servers ...*redistest.Server) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		for _, server := range servers {
			server.Do("flushall")
		}
		return storetest.Subject{Store: quotatest.RedisStore(t, rdb, opts), Advance: func(d time.Duration) { quotatest.Age(t, d, servers...) }}
	})
}

func TestSuiteOnMiniredis(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		server := miniredis.RunT(t)
		rdb := redistest.Dial(t, &redis.Options{Addr: server.Addr()})
		return storetest.Subject{Store: quotatest.RedisStore(t, rdb, quota.RedisOptions{}), Advance: server.FastForward, Wraps: true}
	})
}

func TestSuiteAsARestrictedUser(t *testing.T) {
	server := redistest.Start(t)
	runSuite(t, redistest.Dial(t, server.Restricted()), quota.RedisOptions{}, server)
}

func TestSuiteWithScripts(t *testing.T) {
	server := redistest.Start(t)
	runSuite(t, server.Client(), quota.RedisOptions{Scripts: true}, server)
}

func TestSuiteWithOtherKeysAndRESP2(t *testing.T) {
	server := redistest.Start(t)
	rdb := redistest.Dial(t, &redis.Options{Addr: server.Addr, Protocol: 2})
	runSuite(t, rdb, quota.RedisOptions{Prefix: `q[1]*\:`, DateLayout: "02 Jan 2006", TTLSpread: time.Minute}, server)
}

func TestSuiteWithoutExpireNX(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	proxy.RejectNX()
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) { runSuite(t, proxy.Client(), opts, server) })
}

func TestSuiteOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		runSuite(t, cluster.Client(), opts, cluster.Primaries...)
	})
}

func TestSuiteOnOneClusterNodeThroughAPlainClient(t *testing.T) {
	t.Parallel()
	node := redistest.StartCluster(t, 1, 0).Primaries[0]
	runSuite(t, node.Client(), quota.RedisOptions{Scripts: true}, node)
}

func TestSuiteOnARing(t *testing.T) {
	a, b := redistest.Start(t), redistest.Start(t)
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": a.Addr, "b": b.Addr}})
	t.Cleanup(func() { _ = ring.Close() })
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) { runSuite(t, ring, opts, a, b) })
}

func TestSuiteOnAWrappedClient(t *testing.T) {
	server := redistest.Start(t)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		runSuite(t, struct{ redis.UniversalClient }{server.Client()}, opts, server)
	})
}
