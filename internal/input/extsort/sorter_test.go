package extsort_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
)

func TestAgreesWithAStableSortInMemory(t *testing.T) {
	dir := t.TempDir()
	long := strings.Repeat("x", 16)
	users := rapid.SampledFrom([]string{"", "a", "a\x00", "a\x00b", "b", "é", "\xff", long, long + "a", long + "b", strings.Repeat(long, 5000)})
	first := quota.DayOf(time.Time{})
	days := rapid.SampledFrom([]quota.Day{{}, first, first.AddDays(255), first.AddDays(739000), first.AddDays(3652058)})
	counters := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) quota.Counter {
		return quota.Counter{
			Key:   quota.Key{User: users.Draw(t, "user"), Day: days.Draw(t, "day")},
			Usage: quota.Usage{Files: rapid.Int64().Draw(t, "files"), Bytes: rapid.Int64().Draw(t, "bytes")},
			TTL:   time.Duration(rapid.Int64().Draw(t, "ttl")),
		}
	}), 0, 300)

	rapid.Check(t, func(t *rapid.T) {
		want := counters.Draw(t, "counters")
		sorter := extsort.New(extsort.Counters, &extsort.Options{Dir: dir, Memory: rapid.IntRange(0, 2000).Draw(t, "memory")})
		for _, c := range want {
			require.NoError(t, sorter.Add(c))
		}
		slices.SortStableFunc(want, func(a, b quota.Counter) int { return extsort.Compare(a.Key, b.Key) })
		for range 2 {
			got, it := []quota.Counter{}, sorter.Sorted()
			for c, ok := it.Next(); ok; c, ok = it.Next() {
				got = append(got, c)
			}
			require.NoError(t, it.Err())
			require.Equal(t, want, got)
		}
		require.NoError(t, sorter.Close())
		require.NoError(t, sorter.Close())
		left, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Empty(t, left)
	})
}

func TestKeepsDamage(t *testing.T) {
	sorter := extsort.New(extsort.Counters, nil)
	defer sorter.Close()
	damage := fmt.Errorf("%w: it is a list", quota.ErrCorrupt)
	require.NoError(t, sorter.Add(quota.Counter{Err: damage}))
	got, _ := sorter.Sorted().Next()
	require.ErrorIs(t, got.Err, quota.ErrCorrupt)
	require.EqualError(t, got.Err, damage.Error())
}

func TestReportsAFolderThatIsMissing(t *testing.T) {
	sorter := extsort.New(extsort.Counters, &extsort.Options{Dir: filepath.Join(t.TempDir(), "gone"), Memory: 1})
	require.ErrorIs(t, sorter.Add(quota.Counter{}), os.ErrNotExist)
	require.NoError(t, sorter.Close())
}
