package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"hash/maphash"
	"sync"
	"time"

	"github.com/go-redis/redis_rate/v10"
	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/ulule/limiter/v3"
	ululeredis "github.com/ulule/limiter/v3/drivers/store/redis"
)

const (
	filesField = "RealTimeFileNum"
	bytesField = "RealTimeFileQuota"
	ttl        = 30 * 24 * time.Hour
)

// Each peer's settings are the fastest of those that were tried: pools of 16 to
// 512 connections; for AutoPipeline 1 to 4 batches at once, and full duplex; for
// rueidis 1 or 2 connections and flush delays of 0 to 100 µs.
const peerPool = 64

// keyOf gives peers the day for free.
func keyOf(user string) string { return "{" + user + "}_20260301" }

func openSeparateCalls(s stage) trial {
	s.fillRedis(1)
	rdb := s.redis(peerPool)
	return trial{func(ctx context.Context, c *caller) error {
		key := keyOf(c.user())
		return c.wrote(cmp.Or(
			rdb.Exists(ctx, key).Err(),
			rdb.HIncrBy(ctx, key, filesField, 1).Err(),
			rdb.HIncrBy(ctx, key, bytesField, uploadBytes).Err(),
			rdb.Expire(ctx, key, ttl).Err()))
	}, s.storedUploads}
}

func openSeparateReads(s stage) trial {
	s.fillRedis(30)
	rdb := s.redis(peerPool)
	var days []string
	for i := range 30 {
		days = append(days, s.today.AddDays(-i).Start(time.UTC).Format("}_20060102"))
	}
	return trial{call: func(ctx context.Context, c *caller) (err error) {
		user := c.user()
		for _, day := range days {
			err = cmp.Or(err, rdb.HMGet(ctx, "{"+user+day, filesField, bytesField).Err())
		}
		return c.read(err)
	}}
}

func openPipelinePerCall(s stage) trial {
	s.fillRedis(1)
	rdb := s.redis(peerPool)
	return trial{func(ctx context.Context, c *caller) error {
		key, pipeline := keyOf(c.user()), rdb.Pipeline()
		pipeline.HIncrBy(ctx, key, filesField, 1)
		pipeline.HIncrBy(ctx, key, bytesField, uploadBytes)
		pipeline.ExpireNX(ctx, key, ttl)
		_, err := pipeline.Exec(ctx)
		return c.wrote(err)
	}, s.storedUploads}
}

func openAutoPipeline(s stage) trial {
	s.fillRedis(1)
	auto, err := s.redis(peerPool).(*redis.Client).AsyncAutoPipelineWithOptions(&redis.AutoPipelineOptions{
		MaxBatchSize: 384,
	})
	check(s, err)
	return trial{func(ctx context.Context, c *caller) error {
		key := keyOf(c.user())
		files, bytes, expiry := auto.HIncrBy(ctx, key, filesField, 1), auto.HIncrBy(ctx, key, bytesField, uploadBytes), auto.ExpireNX(ctx, key, ttl)
		return c.wrote(cmp.Or(files.Err(), bytes.Err(), expiry.Err()))
	}, s.storedUploads}
}

func openRueidis(s stage) trial {
	s.fillRedis(1)
	client, err := rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{s.addr()}, DisableCache: true, AlwaysPipelining: true, ForceSingleClient: true,
		PipelineMultiplex: -1, MaxFlushDelay: 100 * time.Microsecond,
	})
	check(s, err)
	s.Cleanup(client.Close)
	return trial{func(ctx context.Context, c *caller) (err error) {
		key := keyOf(c.user())
		for _, reply := range client.DoMulti(ctx,
			client.B().Hincrby().Key(key).Field(filesField).Increment(1).Build(),
			client.B().Hincrby().Key(key).Field(bytesField).Increment(uploadBytes).Build(),
			client.B().Expire().Key(key).Seconds(int64(ttl/time.Second)).Nx().Build(),
		) {
			err = cmp.Or(err, reply.Error())
		}
		return c.wrote(err)
	}, s.storedUploads}
}

// openUlule keeps one counter where the others keep two.
func openUlule(s stage) trial {
	rdb := s.redis(peerPool)
	_, err := rdb.Pipelined(context.Background(), func(p redis.Pipeliner) error {
		for _, user := range s.users {
			p.Set(context.Background(), "limiter:"+user, 0, ttl)
		}
		return nil
	})
	check(s, err)
	store, err := ululeredis.NewStore(rdb)
	check(s, err)
	limits := limiter.New(store, limiter.Rate{Period: ttl, Limit: 1 << 50})
	return trial{func(ctx context.Context, c *caller) error {
		_, err := limits.Increment(ctx, c.user(), 1)
		return c.wrote(err)
	}, func() int64 { return s.sum("limiter:*", "redis.call('GET', key)") }}
}

// openRedisRate keeps a time for each user, and so no total to check.
func openRedisRate(s stage) trial {
	limits := redis_rate.NewLimiter(s.redis(peerPool))
	limit := redis_rate.Limit{Rate: 1000, Burst: 1_000_000, Period: 24 * time.Hour}
	return trial{call: func(ctx context.Context, c *caller) error {
		_, err := limits.Allow(ctx, c.user(), limit)
		return c.wrote(err)
	}}
}

// openBareLevelDB has the same database options as leveldbstore, and no expiry.
func openBareLevelDB(s stage) trial {
	db, err := leveldb.OpenFile(s.TempDir(), &opt.Options{
		Filter: filter.NewBloomFilter(10), BlockCacheCapacity: 32 * opt.MiB, WriteBuffer: 8 * opt.MiB,
	})
	check(s, err)
	s.Cleanup(func() { check(s, db.Close()) })
	for _, user := range s.users {
		check(s, db.Put([]byte(keyOf(user)), make([]byte, 16), nil))
	}
	var locks [4096]sync.Mutex
	seed := maphash.MakeSeed()
	call := func(_ context.Context, c *caller) error {
		key := []byte(keyOf(c.user()))
		lock := &locks[maphash.Bytes(seed, key)%uint64(len(locks))]
		lock.Lock()
		defer lock.Unlock()
		value, err := db.Get(key, nil)
		if err != nil {
			return err
		}
		binary.BigEndian.PutUint64(value, binary.BigEndian.Uint64(value)+1)
		binary.BigEndian.PutUint64(value[8:], binary.BigEndian.Uint64(value[8:])+uploadBytes)
		return c.wrote(db.Put(key, value, nil))
	}
	return trial{call, func() (files int64) {
		records := db.NewIterator(nil, nil)
		for records.Next() {
			files += int64(binary.BigEndian.Uint64(records.Value()))
		}
		records.Release()
		check(s, records.Error())
		return files
	}}
}
