package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

// servers start when a contender first needs them.
type servers struct {
	single  func() *redistest.Server
	cluster func() *redistest.Cluster
}

func newServers(tb testing.TB) servers {
	const config = "enable-debug-command local"
	return servers{
		single:  sync.OnceValue(func() *redistest.Server { return redistest.Start(tb, config) }),
		cluster: sync.OnceValue(func() *redistest.Cluster { return redistest.StartCluster(tb, 3, 0, config) }),
	}
}

// A stage is where one trial runs.
type stage struct {
	testing.TB
	nodes []*redistest.Server
	users []string
	today quota.Day
}

func (s stage) addr() string { return s.nodes[0].Addr }

// redis returns a client with the settings that suit every go-redis contender:
// RESP2, which spares a look for push messages before each reply.
func (s stage) redis(poolSize int) redis.UniversalClient {
	opts := &redis.UniversalOptions{Protocol: 2, PoolSize: poolSize, PipelinePoolSize: poolSize, PoolTimeout: time.Minute}
	for _, node := range s.nodes {
		opts.Addrs = append(opts.Addrs, node.Addr)
	}
	rdb := redis.NewUniversalClient(opts)
	s.Cleanup(func() { _ = rdb.Close() })
	return rdb
}

// client returns a quota client whose day cannot change during a trial, though
// it pays for reading the clock.
func (s stage) client(store quota.Store, opts quota.Options) *quota.Client {
	shift := time.Until(s.today.Start(time.UTC).Add(12 * time.Hour))
	opts.Now = func() time.Time { return time.Now().Add(shift) }
	client, err := quota.New(store, &opts)
	check(s, err)
	s.Cleanup(func() { check(s, client.Close()) })
	return client
}

func (s stage) store(scripts bool) *quota.RedisStore {
	store, err := quota.NewRedisStore(s.redis(0), &quota.RedisOptions{Scripts: scripts})
	check(s, err)
	return store
}

// fillRedis creates every user's counters at zero, so that a slow contender does not
// spend more of its trial on creating keys than a fast one.
func (s stage) fillRedis(days int) {
	store := s.store(false)
	defer store.Close()
	for day := range days {
		writes := make([]quota.Write, len(s.users))
		for i, user := range s.users {
			writes[i].Key = quota.Key{User: user, Day: s.today.AddDays(-day)}
		}
		for _, result := range store.Apply(context.Background(), writes) {
			check(s, result.Err)
		}
	}
}

// warmUp brings client to the state of a long run, in which it has lately written to
// every counter. The result is storedUploads without those writes.
func (s stage) warmUp(client *quota.Client) (stored func() int64) {
	const passes = 2 // the first grows the table of keys that were seen
	for range passes {
		for users := range slices.Chunk(s.users, 10_000) {
			events := make([]quota.Event, len(users))
			for i, user := range users {
				events[i] = quota.Event{User: user, Delta: upload}
			}
			_, err := client.Apply(context.Background(), events)
			check(s, err)
		}
	}
	return func() int64 { return s.storedUploads() - int64(passes*len(s.users)) }
}

// sum adds up, on every node, a Lua expression of each key that matches.
func (s stage) sum(pattern, expression string) (total int64) {
	script := "local n = 0 for _, key in ipairs(redis.call('KEYS', ARGV[1])) do n = n + " + expression + " end return n"
	for _, node := range s.nodes {
		n, err := node.Admin.WithTimeout(time.Minute).Eval(context.Background(), script, nil, pattern).Int64()
		check(s, err)
		total += n
	}
	return total
}

// storedUploads returns how many uploads the counters hold. It checks that their
// bytes agree, and that every key has an expiry.
func (s stage) storedUploads() int64 {
	const pattern = "{*}_*"
	for _, node := range s.nodes {
		var keys, expiring int
		_, _ = fmt.Sscanf(node.Admin.InfoMap(context.Background(), "keyspace").Item("Keyspace", "db0"), "keys=%d,expires=%d", &keys, &expiring)
		if keys == 0 || keys != expiring {
			s.Fatalf("%d of %d keys have an expiry", expiring, keys)
		}
	}
	if s.sum(pattern, "math.abs(redis.call('HGET', key, 'RealTimeFileQuota') - "+strconv.Itoa(uploadBytes)+" * redis.call('HGET', key, 'RealTimeFileNum'))") != 0 {
		s.Fatal("a counter's bytes do not match its files")
	}
	return s.sum(pattern, "redis.call('HGET', key, 'RealTimeFileNum')")
}

func (s stage) redisCPU() (total time.Duration) {
	for _, node := range s.nodes {
		info := node.Admin.InfoMap(context.Background(), "cpu")
		for _, field := range []string{"used_cpu_sys", "used_cpu_user"} {
			used, err := time.ParseDuration(info.Item("CPU", field) + "s")
			check(s, err)
			total += used
		}
	}
	return total
}
