package inprocess

import (
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/keyspace"
)

const (
	massKeys = 1_000_000
	liveKeys = 1024
	// loadTime is enough to load massKeys before the first is due.
	loadTime = 10 * time.Second
	// patience is how long after the last deadline stale keys are waited for.
	patience = 5 * time.Second
)

// An expirer is something that holds counters and expires them.
type expirer struct {
	load  func(deadline func(i int) time.Time)
	call  func(key string) error
	count func() int
}

func newKeyspace(b *testing.B) *keyspace.Keyspace {
	keys, err := keyspace.New(nil)
	require.NoError(b, err)
	b.Cleanup(keys.Close)
	return keys
}

func keyspaceExpirer(b *testing.B) expirer {
	keys := newKeyspace(b)
	return expirer{
		load: func(deadline func(int) time.Time) {
			for i := range massKeys {
				if _, err := keys.HIncrBy(userID(i), "files", 1, time.Until(deadline(i))); err != nil {
					b.Fatal(err)
				}
			}
		},
		// Unlike an increment of a hash, this needs the lock that expiry takes.
		call:  func(key string) error { _, err := keys.IncrBy(key, 1, keyspace.Forever); return err },
		count: func() int { return keys.Stats().Expiring },
	}
}

func redisExpirer(b *testing.B) expirer {
	rdb, ctx := redistest.Start(b).Admin, b.Context()
	require.NoError(b, rdb.Set(ctx, "live", 0, 0).Err())
	return expirer{
		load: func(deadline func(int) time.Time) {
			pipe := rdb.Pipeline()
			for i := range massKeys {
				pipe.HIncrBy(ctx, userID(i), "files", 1)
				if pipe.PExpireAt(ctx, userID(i), deadline(i)); i%1000 == 999 {
					_, err := pipe.Exec(ctx)
					require.NoError(b, err)
				}
			}
		},
		call: func(string) error { return rdb.Incr(ctx, "live").Err() },
		count: func() int {
			n, err := rdb.DBSize(ctx).Result()
			require.NoError(b, err)
			return int(n) - 1
		},
	}
}

// BenchmarkMassExpiry lets all of a million keys, or a tenth, fall due within
// one second, while a caller works on other keys without a break. Run it with
// -benchtime 1x.
func BenchmarkMassExpiry(b *testing.B) {
	for _, due := range []int{massKeys, massKeys / 10} {
		b.Run("due="+strconv.Itoa(due)+"/keyspace", func(b *testing.B) {
			before := heapInUse()
			loaded := expire(b, keyspaceExpirer(b), due)
			b.ReportMetric(100*(heapInUse()-before)/(loaded-before), "heap-left-%")
		})
		b.Run("due="+strconv.Itoa(due)+"/redis", func(b *testing.B) { expire(b, redisExpirer(b), due) })
	}
}

// expire returns the size of the heap with all keys loaded.
func expire(b *testing.B, e expirer, due int) (loaded float64) {
	first := time.Now().Add(loadTime)
	last := first.Add(time.Second)
	e.load(func(i int) time.Time {
		if i%(massKeys/due) != 0 {
			return first.Add(time.Hour)
		}
		return first.Add(time.Duration(i) * time.Second / massKeys)
	})
	loaded = heapInUse()
	require.Greater(b, time.Until(first), 2*time.Second, "loading took too long")
	// The machine has pauses of its own, which show before any key is due.
	time.Sleep(time.Until(first) - 2*time.Second)
	b.ReportMetric(worstCall(b, e.call, func() bool { return time.Until(first) < 0 }).Seconds()*1000, "worst-before-ms")

	stale := func() int { return e.count() - (massKeys - due) }
	worst := worstCall(b, e.call, func() bool { return time.Since(last) > time.Second })
	b.ReportMetric(float64(stale()), "stale-after-1s")
	worst = max(worst, worstCall(b, e.call, func() bool { return stale() == 0 || time.Since(last) > patience }))
	b.ReportMetric(float64(stale()), "stale-at-end")
	b.ReportMetric(time.Since(last).Seconds(), "s-to-end")
	b.ReportMetric(worst.Seconds()*1000, "worst-call-ms")
	b.ReportMetric(0, "ns/op")
	return loaded
}

// worstCall makes calls until done, and returns the time of the slowest.
func worstCall(b *testing.B, call func(key string) error, done func() bool) (worst time.Duration) {
	keys := make([]string, liveKeys)
	for i := range keys {
		keys[i] = "live" + strconv.Itoa(i)
	}
	for !done() {
		for _, key := range keys {
			began := time.Now()
			if err := call(key); err != nil {
				b.Fatal(err)
			}
			worst = max(worst, time.Since(began))
		}
	}
	return worst
}

// BenchmarkHugeCollection adds a million members to a set in one call, reads
// them all and deletes the set, while a caller works on other keys. Run it with
// -benchtime 1x.
func BenchmarkHugeCollection(b *testing.B) {
	keys, members := newKeyspace(b), userIDs(massKeys)
	runtime.GC()
	longest := make(chan time.Duration, 1)
	go func() {
		began := time.Now()
		_, err := keys.SAdd("huge", members, time.Hour)
		took := time.Since(began)
		if all, _ := keys.SMembers("huge"); err != nil || len(all) != massKeys || !keys.Del("huge") {
			b.Errorf("got %d members: %v", len(all), err)
		}
		longest <- took
	}()
	worst := worstCall(b, func(key string) error { _, err := keys.IncrBy(key, 1, keyspace.Forever); return err },
		func() bool { return len(longest) > 0 })
	b.ReportMetric((<-longest).Seconds()*1000, "sadd-ms")
	b.ReportMetric(worst.Seconds()*1000, "worst-call-ms")
	b.ReportMetric(0, "ns/op")
}
