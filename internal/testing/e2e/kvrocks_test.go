package e2e_test

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/erase"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// startKvrocksCluster returns a client of two primaries.
func startKvrocksCluster(t *testing.T) *redis.ClusterClient {
	binary, err := exec.LookPath("kvrocks")
	if err != nil {
		t.Skip("this test needs kvrocks")
	}
	var (
		nodes    []*redis.Client
		topology []string
	)
	nodeID := func(i int) string { return strings.Repeat(strconv.Itoa(i+1), 40) }
	for i, slots := range []string{"0-8191", "8192-16383"} {
		port := strconv.Itoa(servertest.FreePort(t))
		process := exec.Command(binary, "--bind", "127.0.0.1", "--port", port, "--dir", t.TempDir(), "--cluster-enabled", "yes", "--workers", "2")
		servertest.DieWithParent(process)
		require.NoError(t, process.Start())
		t.Cleanup(func() {
			_ = process.Process.Kill()
			_ = process.Wait() // always "killed"
		})
		node := redistest.Dial(t, &redis.Options{Addr: "127.0.0.1:" + port})
		servertest.Await(t, "kvrocks to start", func() error { return node.Ping(t.Context()).Err() })
		nodes = append(nodes, node)
		topology = append(topology, fmt.Sprint(nodeID(i), " 127.0.0.1 ", port, " master - ", slots))
	}
	for i, node := range nodes {
		require.NoError(t, node.Do(t.Context(), "clusterx", "setnodeid", nodeID(i)).Err())
		require.NoError(t, node.Do(t.Context(), "clusterx", "setnodes", strings.Join(topology, "\n"), 1).Err())
	}
	rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{nodes[0].Options().Addr}})
	t.Cleanup(func() { assert.NoError(t, rdb.Close()) })
	return rdb
}

func TestAScanOfAKvrocksClusterFindsEverything(t *testing.T) {
	const users = 500
	rdb := startKvrocksCluster(t)
	for _, prefix := range []string{"", "app:", "*"} {
		store := quotatest.RedisStore(t, rdb, quota.RedisOptions{Prefix: prefix})
		s := quotatest.On(t, store)
		for user := range users {
			require.NoError(t, s.Send(t.Context(), strconv.Itoa(user), "event").Err)
		}
		var counters, ids int
		require.NoError(t, store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
			counters += len(page)
			return nil
		}))
		require.NoError(t, store.ScanIDs(t.Context(), func(page []quota.SeenID) error {
			ids += len(page)
			return nil
		}))
		assert.Equal(t, users, counters, prefix)
		assert.Equal(t, users, ids, prefix)

		report, err := erase.User(t.Context(), store, "42", &erase.Options{Redis: rdb, Apply: true})
		require.NoError(t, err)
		assert.Equal(t, erase.Count{Counters: 1, IDs: 1}, report.Count, prefix)
	}
}
