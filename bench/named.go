package main

import (
	"context"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

// A namedService makes named uploads under limits that nobody reaches.
type namedService struct {
	testing.TB
	*quota.Client
}

func serviceOn(tb testing.TB, store quota.Store) namedService {
	limits := []quota.Limit{quota.MaxFiles(1 << 40), quota.MaxBytes(1 << 60)}
	client, err := quota.New(store, &quota.Options{Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil }})
	check(tb, err)
	tb.Cleanup(func() { check(tb, client.Close()) })
	return namedService{tb, client}
}

func (s namedService) reserve(user string, id int) {
	_, err := s.ReserveAs(context.Background(), user, strconv.Itoa(id), upload, time.Hour)
	check(s, err)
}

func (s namedService) callBack(user string, id int) {
	r, err := s.Resume(context.Background(), user, strconv.Itoa(id))
	check(s, err)
	_, err = r.Commit(context.Background(), upload)
	check(s, err)
}

// inTurns has so many callers share n calls.
func inTurns(callers, n int, call func(i int)) {
	var all sync.WaitGroup
	for first := range callers {
		all.Go(func() {
			for i := first; i < n; i += callers {
				call(i)
			}
		})
	}
	all.Wait()
}

func redisStore(tb testing.TB, server interface{ Client() *redis.Client }) quota.Store {
	store, err := quota.NewRedisStore(server.Client(), nil)
	check(tb, err)
	return store
}

func (p plan) printNamed(tb testing.TB, out io.Writer, server *redistest.Server) {
	defer server.Do("flushall", "sync")
	fmt.Fprintln(out, "\n| named uploads | |\n|---|--:|")
	p.printTraffic(tb, out, server)

	open := 1000 / p.shrink
	var growth []float64
	for range p.rounds {
		growth = append(growth, levelDBTime(tb, 10*open).Seconds()/levelDBTime(tb, open).Seconds())
	}
	slices.Sort(growth)
	fmt.Fprintf(out, "| LevelDB's CPU for %d open uploads of one user, against %d | %.1fx |\n", 10*open, open, growth[len(growth)/2])

	for _, name := range []string{"a Switch", "offline mode"} {
		inScope(tb, func(tb testing.TB) {
			fmt.Fprintf(out, "| bytes that %s keeps for an upload that another process finishes | %.1f |\n", name, p.bytesKept(tb, server, name))
		})
	}
}

func (p plan) printTraffic(tb testing.TB, out io.Writer, server *redistest.Server) {
	const callers = 200
	proxy := redistest.StartProxy(server)
	s := serviceOn(tb, redisStore(tb, proxy))
	whole := func(id int) {
		s.reserve("busy", id)
		s.callBack("busy", id)
	}
	readings := func(traffic redistest.Traffic) float64 {
		return float64(len(slices.DeleteFunc(traffic.Commands, func(name string) bool { return name != "hvals" })))
	}
	whole(-1)
	fmt.Fprintf(out, "| round trips of ReserveAs | %d |\n", proxy.Measure(func() { s.reserve("busy", -2) }).Trips)
	alone := proxy.Measure(func() { whole(-3) })
	fmt.Fprintf(out, "| round trips of ReserveAs, Resume and Commit | %d |\n", alone.Trips)
	fmt.Fprintf(out, "| readings of all the user's holds, alone | %.0f |\n", readings(alone))

	open, uploads := 10_000/p.shrink, 10*callers
	inTurns(callers, open, func(i int) { s.reserve("busy", uploads+i) })
	together := proxy.Measure(func() { inTurns(callers, uploads, whole) })
	fmt.Fprintf(out, "| the same for each of %d at once, beside %d open uploads | %.3f |\n", callers, open, readings(together)/float64(uploads))
}

// levelDBTime returns the CPU time to open n uploads of one user, and then to finish them.
func levelDBTime(tb testing.TB, n int) (took time.Duration) {
	inScope(tb, func(tb testing.TB) {
		store, err := leveldbstore.Open(tb.TempDir(), nil)
		check(tb, err)
		s := serviceOn(tb, store)
		runtime.GC()
		began := cpuTime(tb)
		inTurns(1, n, func(i int) { s.reserve("busy", i) })
		inTurns(1, n, func(i int) { s.callBack("busy", i) })
		took = cpuTime(tb) - began
	})
	return max(took, time.Microsecond)
}

// bytesKept returns how the heap grows with uploads of new users, once it has had a first lot.
func (p plan) bytesKept(tb testing.TB, server *redistest.Server, stack string) float64 {
	local, err := memstore.New(nil)
	check(tb, err)
	var store quota.Store
	if stack == "a Switch" {
		store, err = quota.NewSwitch(local, redisStore(tb, server), quota.RedisOnly, nil)
	} else {
		store, err = offline.New(redisStore(tb, server), local, nil)
	}
	check(tb, err)
	a, b := serviceOn(tb, store), serviceOn(tb, redisStore(tb, server))
	uploads := 50_000 / p.shrink
	heapAfter := func(lot int) float64 {
		inTurns(64, uploads, func(i int) {
			user := stack + userName(lot*uploads+i)
			a.reserve(user, i)
			b.callBack(user, i)
		})
		runtime.GC()
		runtime.GC()
		var memory runtime.MemStats
		runtime.ReadMemStats(&memory)
		return float64(memory.HeapAlloc)
	}
	before := heapAfter(0)
	return (heapAfter(1) - before) / float64(uploads)
}

func openNamed(s stage) trial {
	s.fillRedis(1)
	limits := []quota.Limit{quota.MaxFiles(1 << 40), quota.MaxBytes(1 << 60)}
	client := s.client(s.store(false), quota.Options{Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil }})
	return trial{func(ctx context.Context, c *caller) error {
		user, id := c.user(), strconv.FormatInt(int64(c.id+1)<<32+c.written, 10)
		if _, err := client.ReserveAs(ctx, user, id, upload, time.Hour); err != nil {
			return err
		}
		r, err := client.Resume(ctx, user, id)
		if err == nil {
			_, err = r.Commit(ctx, upload)
		}
		return c.wrote(err)
	}, s.warmUp(client)}
}
