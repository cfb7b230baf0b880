package inprocess

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/sethvargo/go-limiter/memorystore"
	"github.com/stretchr/testify/require"
	"github.com/ulule/limiter/v3"
	ululememory "github.com/ulule/limiter/v3/drivers/store/memory"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

const (
	callers       = 4
	rounds        = 9
	callsPerRound = 1_000_000
)

var upload = quota.Usage{Files: 1, Bytes: 2048}

// An adder counts one upload. The peers are spared the day in the key, and the
// two limiters keep one counter where memstore keeps two.
type adder func(user string) error

type contender struct {
	name string
	peer bool
	open func(*testing.B) adder
}

var contenders = []contender{
	{"client", false, openClient},
	{"store", false, openStore},
	{"sethvargo", true, openSethvargo},
	{"otter", true, openOtter},
	{"ulule", true, openUlule},
}

func newMemstore(b *testing.B) *memstore.Store {
	store, err := memstore.New(nil)
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, store.Close()) })
	return store
}

// openClient is the Add that programs call: it validates, and finds today.
func openClient(b *testing.B) adder {
	client, err := quota.New(newMemstore(b), nil)
	require.NoError(b, err)
	return func(user string) error {
		_, err := client.Add(context.Background(), user, upload)
		return err
	}
}

func openStore(b *testing.B) adder {
	store, today := newMemstore(b), quota.DayOf(time.Now())
	return func(user string) error {
		return store.Add(context.Background(), quota.Write{Key: quota.Key{User: user, Day: today}, Delta: upload}).Err
	}
}

func openSethvargo(b *testing.B) adder {
	store, err := memorystore.New(&memorystore.Config{Tokens: math.MaxInt64, Interval: quota.DefaultTTL})
	require.NoError(b, err)
	b.Cleanup(func() { require.NoError(b, store.Close(context.Background())) })
	return func(user string) error {
		_, _, _, ok, err := store.Take(context.Background(), user)
		if err == nil && !ok {
			return errors.New("refused")
		}
		return err
	}
}

func openOtter(b *testing.B) adder {
	cache := otter.Must(&otter.Options[string, quota.Usage]{
		ExpiryCalculator: otter.ExpiryCreating[string, quota.Usage](quota.DefaultTTL),
	})
	b.Cleanup(func() { cache.StopAllGoroutines() })
	return func(user string) error {
		cache.Compute(user, func(old quota.Usage, _ bool) (quota.Usage, otter.ComputeOp) {
			return quota.Usage{Files: old.Files + upload.Files, Bytes: old.Bytes + upload.Bytes}, otter.WriteOp
		})
		return nil
	}
}

func openUlule(*testing.B) adder {
	store, rate := ululememory.NewStore(), limiter.Rate{Period: quota.DefaultTTL, Limit: math.MaxInt64}
	return func(user string) error {
		_, err := store.Increment(context.Background(), user, upload.Bytes, rate)
		return err
	}
}

// BenchmarkAdd counts uploads of random users who exist already. The contenders
// take turns, so that a noisy moment hits them alike, and each reports the
// median of its rounds. Run it with -benchtime 1x.
func BenchmarkAdd(b *testing.B) {
	for _, population := range []int{1_000, 100_000, 1_000_000} {
		b.Run("users="+strconv.Itoa(population), func(b *testing.B) { compareAdds(b, population) })
	}
}

func compareAdds(b *testing.B, population int) {
	adders := make([]adder, len(contenders))
	for i, c := range contenders {
		adders[i] = c.open(b)
		for n := range population {
			require.NoError(b, adders[i](userID(n)))
		}
	}
	users := make([]string, callsPerRound) // in the order of use, as requests would bring them
	for i := range users {
		users[i] = userID(rand.IntN(population))
	}

	rates := make([][]float64, len(contenders))
	for range rounds * b.N {
		for i, add := range adders {
			rates[i] = append(rates[i], addsPerSecond(b, add, users))
		}
	}
	var fastestPeer float64
	for i, c := range contenders {
		b.ReportMetric(median(rates[i])/1e6, c.name+"-M/s")
		if c.peer {
			fastestPeer = max(fastestPeer, median(rates[i]))
		}
	}
	for i, c := range contenders {
		if !c.peer {
			b.ReportMetric(median(rates[i])/fastestPeer, c.name+"/fastest-peer")
			b.ReportMetric(testing.AllocsPerRun(1000, func() { _ = adders[i](users[0]) }), c.name+"-allocs")
		}
	}
	b.ReportMetric(0, "ns/op")
}

func userID(n int) string { return strconv.Itoa(10_000_000 + n) }

func addsPerSecond(b *testing.B, add adder, users []string) float64 {
	runtime.GC() // nobody pays for another's garbage
	var wg sync.WaitGroup
	began := time.Now()
	for share := range slices.Chunk(users, len(users)/callers) {
		wg.Go(func() {
			for _, user := range share {
				if err := add(user); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
	return callsPerRound / time.Since(began).Seconds()
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
