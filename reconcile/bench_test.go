package reconcile_test

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/reconcile"
)

// fillScript writes counters inside the server, which is the quickest way.
const fillScript = `
for i = tonumber(ARGV[1]), tonumber(ARGV[2]) do
  local key = '{' .. i .. '}_20260301'
  redis.call('HSET', key, 'RealTimeFileNum', i % 100 == 0 and '2' or '3', 'RealTimeFileQuota', i * 100)
  redis.call('EXPIRE', key, '86400')
end
return 0`

// BenchmarkRedis sets a run against a bare scan of the same keys. With
// -benchtime 1x it takes about four minutes, and Redis needs 2 GiB.
func BenchmarkRedis(b *testing.B) {
	atScale(b, func(b *testing.B, n int) (quota.Store, func() time.Duration) {
		rdb := redistest.Start(b).Client()
		return inRedis(b, rdb, nil), func() time.Duration {
			for from, step := 0, 50_000; from < n; from += step {
				require.NoError(b, rdb.Eval(b.Context(), fillScript, nil, from, from+step-1).Err())
			}
			return bareScan(b, rdb, n)
		}
	})
}

// BenchmarkLevelDB shows how a run grows in a store that is read in order, and so
// does not itself slow down as it fills.
func BenchmarkLevelDB(b *testing.B) {
	atScale(b, func(b *testing.B, n int) (quota.Store, func() time.Duration) {
		store, page := levelDB(b, b.TempDir()), make([]quota.Counter, 10_000)
		return store, func() time.Duration {
			for from := 0; from < n; from += len(page) {
				for i := range page {
					user := int64(from + i)
					page[i] = quota.Counter{Key: key(strconv.FormatInt(user, 10)), Usage: use(2+min(user%100, 1), user*100)}
				}
				require.NoError(b, store.Put(b.Context(), page))
			}
			return 0
		}
	})
}

// atScale corrects one counter in a hundred from a CSV file. fill writes the n
// counters, and returns the time of a bare scan if it makes one.
func atScale(b *testing.B, open func(b *testing.B, n int) (store quota.Store, fill func() time.Duration)) {
	var first time.Duration
	for _, millions := range []int{1, 10} {
		b.Run(fmt.Sprint(millions, "M"), func(b *testing.B) {
			n := millions * 1_000_000
			store, fill := open(b, n)
			source := reconcile.Files(nil, writeTotals(b, n))
			var bare time.Duration
			for b.Loop() {
				b.StopTimer()
				bare += fill()
				b.StartTimer()

				report, err := reconcile.Run(b.Context(), store, apply(), source)
				require.NoError(b, err)
				require.EqualValues(b, n, report.Stores[0].Counters)
				require.EqualValues(b, n/100, report.Stores[0].Corrected)
			}
			took := b.Elapsed() / time.Duration(b.N)
			first = cmp.Or(first, took)
			b.ReportMetric(float64(n)/took.Seconds(), "user-days/s")
			b.ReportMetric(float64(took)/float64(first), "growth")
			if bare > 0 {
				b.ReportMetric(float64(bare)/float64(b.Elapsed()), "of-bare-scan")
			}
			reportPeakMemory(b)
		})
	}
}

// writeTotals lists the users out of order, as a batch job does.
func writeTotals(b *testing.B, n int) string {
	file, err := os.Create(filepath.Join(b.TempDir(), "totals.csv"))
	require.NoError(b, err)
	defer file.Close()
	out := bufio.NewWriter(file)
	fmt.Fprintln(out, "user,day,files,bytes")
	for i := range int64(n) {
		user := i * 2654435761 % int64(n)
		fmt.Fprintf(out, "%d,2026-03-01,3,%d\n", user, user*100)
	}
	require.NoError(b, out.Flush())
	return file.Name()
}

// bareScan reads each key's two fields and nothing else, not even its expiry.
func bareScan(b *testing.B, rdb *redis.Client, n int) time.Duration {
	ctx, began, read := b.Context(), time.Now(), 0
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		keys, next, err := rdb.Scan(ctx, cursor, "*_20260301", 1000).Result()
		require.NoError(b, err)
		pipe := rdb.Pipeline()
		for _, key := range keys {
			pipe.HMGet(ctx, key, "RealTimeFileNum", "RealTimeFileQuota")
		}
		_, err = pipe.Exec(ctx)
		require.NoError(b, err)
		cursor, read = next, read+len(keys)
	}
	require.GreaterOrEqual(b, read, n)
	return time.Since(began)
}

// reportPeakMemory gives the most that this process has had resident, on Linux.
func reportPeakMemory(b *testing.B) {
	status, _ := os.ReadFile("/proc/self/status")
	if m := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status); m != nil {
		kib, _ := strconv.ParseFloat(string(m[1]), 64)
		b.ReportMetric(kib/1024, "peak-MiB")
	}
}
