package inprocess

import (
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/quota/quota/keyspace"
)

func heapInUse() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapInuse)
}

func userIDs(n int) []string {
	ids := make([]string, n)
	for i := range ids {
		ids[i] = userID(i)
	}
	return ids
}

func errOf[T any](_ T, err error) error { return err }

// BenchmarkMemory compares the estimate with the growth of the heap, its unused
// parts included. Run it with -benchtime 1x.
func BenchmarkMemory(b *testing.B) {
	const ttl = time.Hour
	text := func(size int) func(*keyspace.Keyspace, string) error {
		return func(k *keyspace.Keyspace, key string) error { return k.SetEx(key, strings.Repeat("v", size), ttl) }
	}
	set := func(size int) func(*keyspace.Keyspace, string) error {
		return func(k *keyspace.Keyspace, key string) error { return errOf(k.SAdd(key, userIDs(size), ttl)) }
	}
	for _, shape := range []struct {
		name  string
		keys  int
		write func(k *keyspace.Keyspace, key string) error
	}{
		{"counters", massKeys, func(k *keyspace.Keyspace, key string) error {
			pair := []keyspace.Increment{{Field: "files", By: 1}, {Field: "bytes", By: 1}}
			if err := k.HIncrByAll(key, pair, ttl); err != nil {
				return err
			}
			return k.HIncrByAll(key, pair, ttl) // enters the index
		}},
		{"lasting-numbers", massKeys, func(k *keyspace.Keyspace, key string) error { return errOf(k.IncrBy(key, 1, keyspace.Forever)) }},
		{"short-strings", 200_000, text(40)},
		{"long-strings", 20_000, text(5000)},
		{"hashes", 100_000, func(k *keyspace.Keyspace, key string) error {
			fields := map[string]string{}
			for _, name := range userIDs(5) {
				fields[name] = strings.Repeat("v", 20)
			}
			return errOf(k.HSet(key, fields, ttl))
		}},
		{"small-sets", 100_000, set(10)},
		{"huge-sets", 2, set(massKeys)},
		{"lists", 5000, func(k *keyspace.Keyspace, key string) error { return errOf(k.LPush(key, userIDs(300), ttl)) }},
	} {
		b.Run(shape.name, func(b *testing.B) {
			before := heapInUse()
			keys := newKeyspace(b)
			for i := range shape.keys {
				if err := shape.write(keys, userID(i)); err != nil {
					b.Fatal(err)
				}
			}
			heap := heapInUse() - before
			b.ReportMetric(float64(keys.Stats().Memory)/heap, "estimate/heap")
			b.ReportMetric(heap/float64(shape.keys), "heap-B/key")
			b.ReportMetric(0, "ns/op")
		})
	}
}
