package redistest

import (
	"context"
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/testing/servertest"
)

// SentinelName is the name under which a [Sentinel] watches its primary.
const SentinelName = "counters"

// A Sentinel watches a primary with one replica.
type Sentinel struct {
	Watcher, Primary, Replica *Server
}

// StartReplica runs a replica of primary, and waits until it has caught up.
func StartReplica(primary *Server) *Server {
	primary.Do("config", "set", "repl-diskless-sync-delay", 0)
	replica := Start(primary.tb, append([]string{fmt.Sprintf("replicaof 127.0.0.1 %d", primary.port)}, promptReplication...)...)
	replica.awaitReplication()
	return replica
}

// StartSentinel runs a primary, a replica and a sentinel that is ready to
// promote the replica.
func StartSentinel(tb testing.TB) *Sentinel {
	tb.Helper()
	s := &Sentinel{Primary: Start(tb, promptReplication...)}
	s.Replica = StartReplica(s.Primary)
	s.Watcher = start(tb, func() []string {
		return []string{
			fmt.Sprintf("sentinel monitor %s 127.0.0.1 %d 1", SentinelName, s.Primary.port),
			"sentinel down-after-milliseconds " + SentinelName + " 3000",
			"sentinel failover-timeout " + SentinelName + " 5000",
		}
	}, "--sentinel")
	watcher := redis.NewSentinelClient(&redis.Options{Addr: s.Watcher.Addr})
	defer watcher.Close()
	servertest.Await(tb, "the sentinel to find the replica", func() error {
		replicas, err := watcher.Replicas(context.Background(), SentinelName).Result()
		if err == nil && (len(replicas) == 0 || replicas[0]["master-link-status"] != "ok") {
			err = fmt.Errorf("it knows of %v", replicas)
		}
		return err
	})
	return s
}
