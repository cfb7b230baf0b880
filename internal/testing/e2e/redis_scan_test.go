package e2e_test

import (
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
	"github.com/quota/quota/internal/testing/servertest"
)

const scanned = 6000

// filled returns a store with counters enough for several pages on each node.
func filled(t *testing.T, rdb redis.UniversalClient) *quota.RedisStore {
	store := quotatest.RedisStore(t, rdb, quota.RedisOptions{RetryFor: 30 * time.Second})
	counters := make([]quota.Counter, scanned)
	for i := range counters {
		counters[i] = quota.Counter{Key: quota.Key{User: strconv.Itoa(i), Day: march1}, Usage: upload}
	}
	require.NoError(t, store.Put(t.Context(), counters))
	return store
}

// scanWhile calls meanwhile after the first page. A scan that succeeds must be whole.
func scanWhile(t *testing.T, store quota.Store, meanwhile func()) error {
	users, once := map[string]bool{}, sync.OnceFunc(meanwhile)
	err := store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			users[c.User] = true
		}
		once()
		return nil
	})
	if err == nil {
		assert.Equal(t, scanned, len(users))
	} else {
		assert.ErrorIs(t, err, quota.ErrUnavailable)
	}
	return err
}

func TestAScanOfAClusterIsWholeOrFails(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	store := filled(t, wrapped(t, cluster.Client()))
	require.NoError(t, scanWhile(t, store, func() {}))

	slot, _ := cluster.Slot(userOn(cluster, 2))
	from, to := cluster.Primaries[2], cluster.Primaries[0]
	var move redistest.Move
	require.ErrorContains(t, scanWhile(t, store, func() { move = redistest.BeginMove(slot, from, to) }), "slots are moving")
	require.ErrorContains(t, scanWhile(t, store, func() { t.Error("it began") }), "slots are moving")
	move.Finish()
	cluster.AwaitAgreement()
	require.NoError(t, scanWhile(t, store, func() {}))

	for _, node := range cluster.Nodes() {
		node.Do("acl", "setuser", "default", "-cluster|nodes", "-info")
	}
	require.NoError(t, scanWhile(t, store, func() {}))
	require.ErrorContains(t, scanWhile(t, store, func() { redistest.BeginMove(slot, to, from).Finish() }), "slots are moving")

	for _, part := range []redis.UniversalClient{from.Client(), opaque(t, cluster.Client())} {
		require.ErrorContains(t, scanWhile(t, quotatest.RedisStore(t, part, quota.RedisOptions{}), func() {}), "redis-cluster://")
	}
}

func TestAScanNoticesThatItsServerWasReplaced(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "user narrow on nopass ~* +@all -info")
	restart := func() {
		server.Do("save")
		server.Kill()
		server.Restart()
	}
	store := filled(t, server.Client())
	require.NoError(t, scanWhile(t, store, func() { server.Do("client", "kill", "type", "normal") }))
	require.ErrorContains(t, scanWhile(t, store, restart), "restarted or replaced")

	store = filled(t, redistest.Dial(t, &redis.Options{Addr: server.Addr, Username: "narrow", Password: "any"}))
	require.NoError(t, scanWhile(t, store, func() {}))
	require.ErrorContains(t, scanWhile(t, store, restart), "restarted or replaced")
}

func TestAScanNoticesASentinelFailover(t *testing.T) {
	t.Parallel()
	sentinel := redistest.StartSentinel(t)
	rdb, _ := setUp{}.connect(t, redis.UniversalOptions{Addrs: []string{sentinel.Watcher.Addr}, MasterName: redistest.SentinelName})
	store := filled(t, rdb)
	servertest.Await(t, "the replica", func() error { return unless(sentinel.Replica.Admin.DBSize(t.Context()).Val() == scanned) })
	require.ErrorContains(t, scanWhile(t, store, func() {
		sentinel.Primary.Kill()
		awaitPrimary(t, sentinel.Replica)
	}), "restarted or replaced")
	require.NoError(t, scanWhile(t, store, func() {}))
}

func TestAScanOfARingNeedsEveryShard(t *testing.T) {
	t.Parallel()
	a, b := redistest.Start(t), redistest.Start(t)
	ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": a.Addr, "b": b.Addr}, DialerRetries: 1, MaxRetries: -1})
	t.Cleanup(func() { _ = ring.Close() })
	require.NoError(t, scanWhile(t, filled(t, ring), func() {}))
	b.Kill()
	servertest.Await(t, "the ring to drop the shard", func() error { return unless(ring.Len() == 1) })
	require.ErrorContains(t, scanWhile(t, quotatest.RedisStore(t, ring, quota.RedisOptions{RetryFor: -1}), func() {}), "1 of the 2 shards")
}
