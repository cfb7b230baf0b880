package ingest

import (
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

// rowByRow hides that a store can take groups. Its ids are those of the first release.
type rowByRow struct{ quota.Store }

func countIDs(t *testing.T, store quota.Store) (ids int) {
	require.NoError(t, store.ScanIDs(t.Context(), func(page []quota.SeenID) error {
		ids += len(page)
		return nil
	}))
	return ids
}

// largeFile has 3,000 rows of each of three kinds. The last one's user is in GB18030.
func largeFile(t *testing.T) string { return kindsFile(t, 3000) }

func kindsFile(t *testing.T, each int) string {
	return writeFile(t, "user,time,bytes,kind\n"+
		strings.Repeat("a,2026-03-01 01:00:00,1,jpg\na,2026-03-01 23:00:00,2,png\n\xd5\xc5,2026-03-01 01:00:00,4,jpg\n", each))
}

func TestALargeFileIsRememberedByItsSums(t *testing.T) {
	for _, kind := range storeKinds {
		store := openStore(t, newStoreURL(t, kind))
		path := writeFile(t, "id,user,day,bytes,deleted_at\n"+strings.Repeat(",a,2026-03-01,1,\n,b,2026-03-01,2,2026-03-02\n7,a,2026-03-01,4,\n", 3000))
		for _, want := range [][2]int64{{9001, 2999}, {0, 12000}} {
			j := newJob(t, store, nil, Options{})
			require.NoError(t, j.Files(t.Context(), path))
			assert.Equal(t, want, [2]int64{j.Summary().Events, j.Summary().Duplicates}, kind)
			assert.ElementsMatch(t, []string{"a,2026-03-01,3001,3004", "b,2026-03-01,3000,6000", "b,2026-03-02,-3000,-6000"}, stored(t, store), kind)
		}
		assert.Equal(t, 4+markBits+1, countIDs(t, store), kind)
	}
}

func TestASecondRunWithOtherOptions(t *testing.T) {
	var (
		skipBad = Options{SkipBad: true}
		chinese = Options{Encoding: "gb18030"}
		western = Options{Encoding: "windows-1252"}
		jpg     = Options{Encoding: "gb18030", Where: []string{"kind=jpg"}}
		shifted = Options{Encoding: "gb18030", SourceLocation: time.FixedZone("", -8*3600)}
	)
	for name, c := range map[string]struct {
		each          int
		byRow         bool // the first run
		first, second Options
		added         int64 // or -1 for a refusal
	}{
		"wider":                       {3000, false, jpg, chinese, -1},
		"narrower":                    {3000, false, chinese, jpg, -1},
		"decoded":                     {3000, false, skipBad, chinese, -1},
		"undecoded":                   {3000, false, chinese, skipBad, -1},
		"on other days":               {3000, false, chinese, shifted, 0},
		"small, decoded":              {10, false, skipBad, chinese, 10},
		"small, undecoded":            {10, false, chinese, skipBad, -1},
		"small, decoded otherwise":    {10, false, western, chinese, -1},
		"small, wider":                {10, false, jpg, chinese, 10},
		"after the release, wider":    {3000, true, jpg, chinese, 3000},
		"after the release, decoded":  {3000, true, skipBad, chinese, 3000},
		"after the release, the same": {3000, true, chinese, chinese, 0},
	} {
		t.Run(name, func(t *testing.T) {
			store, path := newStore(t), kindsFile(t, c.each)
			firstStore := store
			if c.byRow {
				firstStore = rowByRow{store}
			}
			require.NoError(t, newJob(t, firstStore, nil, c.first).Files(t.Context(), path))
			before := stored(t, store)
			for _, added := range []int64{c.added, min(c.added, 0)} {
				j := newJob(t, store, nil, c.second)
				if err := j.Files(t.Context(), path); added < 0 {
					require.ErrorIs(t, err, ErrOtherRows)
					assert.ElementsMatch(t, before, stored(t, store))
				} else {
					require.NoError(t, err)
					assert.Equal(t, [2]int64{added, 3*int64(c.each) - added}, [2]int64{j.Summary().Events, j.Summary().Duplicates})
				}
			}
			j := newJob(t, store, nil, c.first)
			require.NoError(t, j.Files(t.Context(), path), "the first run can still be repeated")
			assert.Zero(t, j.Summary().Events)
		})
	}
}

func TestOfTwoRunsAtOnceWithOtherRowsAtMostOneCounts(t *testing.T) {
	store, path := newStore(t), largeFile(t)
	var (
		runs   sync.WaitGroup
		errors [2]error
	)
	for i, where := range []string{"kind=png", "user=a"} {
		j := newJob(t, store, nil, Options{Where: []string{where}})
		runs.Go(func() { errors[i] = j.Files(t.Context(), path) })
	}
	runs.Wait()
	assert.NotEqual(t, [2]error{}, errors)
	assert.Subset(t, []string{"a,2026-03-01,3000,6000", "a,2026-03-01,6000,9000"}, stored(t, store))
}

func TestInputThatWasBegunRowByRowIsFinishedSo(t *testing.T) {
	var changes strings.Builder
	for i := range 9000 {
		changes.WriteString(maxwell("insert", edit(row1, `"id":1`, fmt.Sprint(`"id":`, i)), "null") + "\n")
	}
	for _, kind := range storeKinds {
		for _, path := range []string{largeFile(t), writeFile(t, changes.String())} {
			store, opts := openStore(t, newStoreURL(t, kind)), Options{Encoding: "gb18030"}
			ctx, cancel := context.WithCancel(t.Context())
			first := newJob(t, intercepted{store, func(ctx context.Context, writes []quota.Write) []quota.Result {
				cancel()
				return store.Apply(ctx, writes)
			}}, nil, opts)
			require.ErrorIs(t, first.Files(ctx, path), context.Canceled)

			second := newJob(t, store, nil, opts)
			require.NoError(t, second.Files(t.Context(), path))
			assert.Equal(t, [2]int64{batchRecords, 9000 - batchRecords}, [2]int64{second.Summary().Duplicates, second.Summary().Events}, kind)
		}
	}
}

func TestASumThatTheStoreRefusesIsListed(t *testing.T) {
	store := newStore(t)
	j := newJob(t, store, nil, Options{})
	path := writeFile(t, fmt.Sprintf("user,day,bytes\na,2026-03-01,%d\n", math.MaxInt64)+strings.Repeat("a,2026-03-01,1\nb,2026-03-01,1\n", 1000))
	require.ErrorContains(t, j.Files(t.Context(), path), ":3: the sum of 1,000 events from here on: counter would overflow")
	assert.ElementsMatch(t, []string{"a,2026-03-01,1,9223372036854775807", "b,2026-03-01,1000,1000"}, stored(t, store))
	require.Len(t, j.rejects, 1)
	assert.Equal(t, quota.Usage{Files: 1000, Bytes: 1000}, j.rejects[0].Event.Delta)
	assert.EqualValues(t, 1000, j.Summary().Rejected)
}

func TestMoreCountersThanFitInMemory(t *testing.T) {
	const users = sumsBytes/(sumBytes+200) + 3*batchRecords
	var rows strings.Builder
	for i := range users + 100 {
		fmt.Fprintf(&rows, "%0200d,2026-03-01,1\n", i%users)
	}
	store, path := newStore(t), writeFile(t, "user,day,bytes\n"+rows.String())
	for _, want := range []int64{users + 100, 0} {
		j := newJob(t, store, nil, Options{})
		require.NoError(t, j.Files(t.Context(), path))
		assert.Equal(t, want, j.Summary().Total.Files)
	}
}

func TestIDsMoveWithASwitch(t *testing.T) {
	paths, opts := []string{largeFile(t), "testdata/canal.jsonl"}, Options{Encoding: "gb18030", Tables: []string{"files"}}
	for _, kinds := range [][2]string{{"leveldb", "redis"}, {"redis", "leveldb"}, {"scripts", "redis"}} {
		for _, mirrored := range []bool{true, false} {
			from, to := openStore(t, newStoreURL(t, kinds[0])), openStore(t, newStoreURL(t, kinds[1]))
			both, err := quota.NewSwitch(from, to, quota.Both, nil)
			require.NoError(t, err)
			if mirrored {
				require.NoError(t, newJob(t, both, nil, opts).Files(t.Context(), paths...))
				require.NoError(t, both.Flush(t.Context()))
			} else {
				require.NoError(t, newJob(t, from, nil, opts).Files(t.Context(), paths...))
				_, err = both.Sync(t.Context())
				require.NoError(t, err)
			}

			j := newJob(t, to, nil, opts)
			require.NoError(t, j.Files(t.Context(), paths...))
			assert.Zero(t, j.Summary().Events, kinds)
			assert.ElementsMatch(t, stored(t, from), stored(t, to), kinds)
			narrower := newJob(t, to, nil, Options{Encoding: "gb18030", Where: []string{"kind=png"}})
			assert.ErrorIs(t, narrower.Files(t.Context(), paths[0]), ErrOtherRows, kinds)
			require.NoError(t, both.Close())
		}
	}
}

func TestNoSetGrowsWithItsUser(t *testing.T) {
	server := redistest.Start(t)
	store, events := openStore(t, "redis://"+server.Addr), 0
	for _, size := range []int{300, 300, 20_000, 1} {
		var messages []Message
		for ; len(messages) < size; events++ {
			messages = append(messages, Message{Value: []byte(maxwell("insert", edit(row1, `"id":1`, fmt.Sprint(`"id":`, events)), "null"))})
		}
		require.NoError(t, newJob(t, store, nil, Options{}).Messages(t.Context(), messages))
	}
	assert.Equal(t, events, countIDs(t, store))
	sets := server.Admin.Keys(t.Context(), "*}:*").Val()
	assert.Less(t, len(sets), events/50)
	for _, key := range sets {
		assert.Equal(t, "intset", server.Admin.ObjectEncoding(t.Context(), key).Val(), key)
		assert.InDelta(t, 24*time.Hour, server.Admin.PTTL(t.Context(), key).Val(), float64(time.Hour), key)
	}
}
