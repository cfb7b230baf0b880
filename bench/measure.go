package main

import (
	"cmp"
	"context"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

const (
	defaultUsers   = 100_000
	defaultCallers = 512
	zipfSkew       = 1.1
	// timedEvery keeps the cost of reading the clock out of the throughput.
	timedEvery = 8
)

// A contender is a way to do the job, under a load.
type contender struct {
	name string
	open func(stage) trial

	callers, users int // zero for the defaults
	spans          int // how many times longer than others it runs
	zipf, cluster  bool
	charted        bool
}

// A trial is a contender that is ready to be called.
type trial struct {
	call func(context.Context, *caller) error
	// stored returns the uploads that the store holds. It is nil where the
	// contender keeps no total.
	stored func() int64
}

// A caller is one goroutine's share of the load.
type caller struct {
	id    int
	users int
	rng   *rand.Rand
	zipf  *rand.Zipf

	done             atomic.Int64 // operations that succeeded
	written, unknown int64
	latencies        []time.Duration
}

// user makes the name anew, as a list would add its own cache misses to a trial
// with many users.
func (c *caller) user() string {
	if c.zipf != nil {
		return userName(int(c.zipf.Uint64()))
	}
	return userName(c.rng.IntN(c.users))
}

func userName(n int) string { return strconv.Itoa(10_000_000 + n) }

func (c *caller) wrote(err error) error {
	if err == nil {
		c.written++
		c.done.Add(1)
	}
	return err
}

func (c *caller) read(err error) error {
	c.done.Add(1)
	return err
}

// A sample is the outcome of a trial. Its costs are per operation.
type sample struct {
	rate, allocs        float64
	p50, p99            time.Duration
	redisCPU, clientCPU time.Duration
	memory              uint64 // heap and stacks in use at the end
}

// A reading is the running totals at one moment.
type reading struct {
	at                  time.Time
	done                int64
	redisCPU, clientCPU time.Duration
	memory              runtime.MemStats
}

func (p plan) measure(tb testing.TB, servers servers, c contender, threads int) sample {
	s := stage{TB: tb, today: quota.DayOf(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC))}
	if s.nodes = []*redistest.Server{servers.single()}; c.cluster {
		s.nodes = servers.cluster().Primaries
	}
	for i := range max(cmp.Or(c.users, defaultUsers)/p.shrink, 1) {
		s.users = append(s.users, userName(i))
	}
	defer func() {
		for _, node := range s.nodes {
			node.Do("flushall", "sync")
		}
	}()
	t := c.open(s)
	runtime.GC() // twice, to empty the pools of earlier trials
	runtime.GC()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(threads))

	callers := make([]*caller, max(cmp.Or(c.callers, defaultCallers)/p.shrink, 1))
	for i := range callers {
		callers[i] = &caller{id: i, users: len(s.users), rng: rand.New(rand.NewPCG(1, uint64(i)))}
		if c.zipf {
			callers[i].zipf = rand.NewZipf(callers[i].rng, zipfSkew, 1, uint64(len(s.users)-1))
		}
	}
	before, after := s.drive(t, callers, p.span*time.Duration(max(c.spans, 1)))

	var (
		written, unknown int64
		latencies        []time.Duration
	)
	for _, c := range callers {
		written, unknown, latencies = written+c.written, unknown+c.unknown, append(latencies, c.latencies...)
	}
	if t.stored != nil {
		if stored := t.stored(); stored < written || stored > written+unknown {
			tb.Fatalf("%s: %d writes were acknowledged and %d unknown, but %d are stored", c.name, written, unknown, stored)
		}
	}
	return sampleOf(before, after, latencies)
}

// drive warms the trial up, and then takes readings a span apart.
func (s stage) drive(t trial, callers []*caller, span time.Duration) (before, after reading) {
	var (
		wg            sync.WaitGroup
		timing, ended atomic.Bool
		errs          = make([]error, len(callers))
	)
	for i, c := range callers {
		wg.Go(func() {
			for n := i; errs[i] == nil && !ended.Load(); n++ {
				if n%timedEvery != 0 || !timing.Load() {
					errs[i] = t.call(context.Background(), c)
					continue
				}
				began := time.Now()
				errs[i] = t.call(context.Background(), c)
				c.latencies = append(c.latencies, time.Since(began))
			}
		})
	}
	time.Sleep(span / 5)
	before = s.read(callers)
	timing.Store(true)
	time.Sleep(span)
	after = s.read(callers)
	ended.Store(true)
	wg.Wait()
	check(s, cmp.Or(errs...))
	return before, after
}

func (s stage) read(callers []*caller) (r reading) {
	r.redisCPU = s.redisCPU()
	runtime.ReadMemStats(&r.memory)
	r.clientCPU = cpuTime(s)
	for _, c := range callers {
		r.done += c.done.Load()
	}
	r.at = time.Now()
	return r
}

// cpuTime returns what this process has used.
func cpuTime(tb testing.TB) time.Duration {
	var usage syscall.Rusage
	check(tb, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func sampleOf(before, after reading, latencies []time.Duration) sample {
	done := max(after.done-before.done, 1)
	s := sample{
		rate:      float64(done) / after.at.Sub(before.at).Seconds(),
		allocs:    float64(after.memory.Mallocs-before.memory.Mallocs) / float64(done),
		redisCPU:  (after.redisCPU - before.redisCPU) / time.Duration(done),
		clientCPU: (after.clientCPU - before.clientCPU) / time.Duration(done),
		memory:    after.memory.HeapAlloc + after.memory.StackInuse,
	}
	if slices.Sort(latencies); len(latencies) > 0 {
		s.p50, s.p99 = latencies[len(latencies)/2], latencies[len(latencies)*99/100]
	}
	return s
}
