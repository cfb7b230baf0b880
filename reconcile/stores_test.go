package reconcile_test

import (
	"context"
	"maps"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/reconcile"
)

func levelDB(tb testing.TB, dir string) quota.Store {
	store, err := leveldbstore.Open(dir, nil)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, store.Close()) })
	return store
}

func inRedis(tb testing.TB, rdb redis.UniversalClient, opts *quota.RedisOptions) *quota.RedisStore {
	store, err := quota.NewRedisStore(rdb, opts)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, store.Close()) })
	return store
}

func counter(t *testing.T, store quota.Store, key quota.Key) quota.Counter {
	counters, err := store.Lookup(t.Context(), []quota.Key{key})
	require.NoError(t, err)
	return counters[0]
}

func TestInEachStore(t *testing.T) {
	// Each test on a server has a prefix of its own.
	prefixed := func(rdb redis.UniversalClient, scripts bool) func(*testing.T) quota.Store {
		return func(t *testing.T) quota.Store {
			return inRedis(t, rdb, &quota.RedisOptions{Prefix: t.Name() + ":", Scripts: scripts})
		}
	}
	for name, start := range map[string]func(*testing.T) func(*testing.T) quota.Store{
		"LevelDB": func(*testing.T) func(*testing.T) quota.Store {
			return func(t *testing.T) quota.Store { return levelDB(t, t.TempDir()) }
		},
		"Redis": func(t *testing.T) func(*testing.T) quota.Store {
			return prefixed(redistest.Dial(t, redistest.Start(t).Restricted()), false)
		},
		"Scripts": func(t *testing.T) func(*testing.T) quota.Store { return prefixed(redistest.Start(t).Client(), true) },
		"Cluster": func(t *testing.T) func(*testing.T) quota.Store {
			return prefixed(redistest.StartCluster(t, 3, 0).Client(), false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			open := start(t)
			t.Run("EveryKindOfDrift", func(t *testing.T) { everyKindOfDrift(t, open(t)) })
			t.Run("AboveTheLimit", func(t *testing.T) { aboveTheLimit(t, open(t)) })
			t.Run("UploadsDuringTheRun", func(t *testing.T) { uploadsDuringTheRun(t, open(t)) })
			t.Run("JobsAtOnce", func(t *testing.T) { jobsAtOnce(t, open(t)) })
		})
	}
}

func everyKindOfDrift(t *testing.T, store quota.Store) {
	add(t, store, many(300, use(1, 1)))
	add(t, store, totals{"all gone": use(4, 40), "}x": use(1, 1), "*": use(1, 1)})
	before := quota.Key{User: "all gone", Day: march1.AddDays(-1)}
	require.NoError(t, store.Put(t.Context(), []quota.Counter{
		{Key: key("aged"), Usage: use(9, 9), TTL: time.Hour}, {Key: before, Usage: use(7, 7)},
	}))
	truth := many(330, use(2, 1<<53+1))
	maps.Copy(truth, totals{"aged": use(-1, -5), "}x": use(2, 2), "*": use(1, 1), "{a}": use(3, 3)})

	got := run(t, store, apply(), truth.source())
	assert.Equal(t, [5]int64{302, 31, 1, 334, 0}, [5]int64{got.Wrong, got.Missing, got.Extra, got.Corrected, got.Left})
	assert.Empty(t, run(t, store, apply(), truth.source()).Largest)
	truth["all gone"] = quota.Usage{}
	assert.Equal(t, truth, stored(t, store))
	assert.InDelta(t, 1, counter(t, store, key("aged")).TTL.Hours(), 0.1)
	assert.InDelta(t, quota.DefaultTTL.Hours(), counter(t, store, key("{a}")).TTL.Hours(), 0.1)
	assert.Equal(t, use(7, 7), counter(t, store, before).Usage)
}

func aboveTheLimit(t *testing.T, store quota.Store) {
	client, err := quota.New(store, &quota.Options{
		Now:    func() time.Time { return march1.Start(time.UTC) },
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxFiles(10)}, nil },
	})
	require.NoError(t, err)
	run(t, store, apply(), totals{"u": use(500, 1)}.source())
	assert.Equal(t, totals{"u": use(500, 1)}, stored(t, store))
	_, err = client.Reserve(t.Context(), "u", use(1, 1))
	require.ErrorIs(t, err, quota.ErrOverLimit)
}

func uploadsDuringTheRun(t *testing.T, store quota.Store) {
	add(t, store, totals{"wrong": use(9, 900), "right": use(1, 100), "extra": use(1, 100)})
	racing := hooked{
		Store:     beforeCorrect(store, func() { add(t, store, totals{"wrong": use(1, 2), "extra": use(1, 2), "missing": use(1, 2)}) }),
		afterScan: func() { add(t, store, totals{"wrong": use(1, 1), "right": use(1, 1), "new": use(1, 1)}) },
	}
	got := run(t, racing, apply(), totals{"wrong": use(2, 200), "right": use(1, 100), "missing": use(3, 300)}.source())
	assert.Zero(t, got.Left)
	assert.Equal(t, totals{"wrong": use(4, 203), "right": use(2, 101), "extra": use(1, 2), "missing": use(4, 302), "new": use(1, 1)}, stored(t, store))
}

// jobsAtOnce has every job finish its plan before any of them writes.
func jobsAtOnce(t *testing.T, store quota.Store) {
	add(t, store, many(300, use(1, 1)))
	truth, corrected := many(700, use(5, 50)), make([]int64, 3)
	var planning, running sync.WaitGroup
	planning.Add(len(corrected))
	for i := range corrected {
		planned := sync.OnceFunc(planning.Done)
		running.Go(func() {
			defer planned()
			report, err := reconcile.Run(t.Context(), beforeCorrect(store, func() { planned(); planning.Wait() }), apply(), truth.source())
			if assert.NoError(t, err) {
				corrected[i] = report.Stores[0].Corrected
			}
		})
	}
	running.Wait()
	assert.Equal(t, truth, stored(t, store))
	assert.EqualValues(t, len(truth), corrected[0]+corrected[1]+corrected[2])
}

func TestInRedisOnlyThePeriodAndTheLayoutAreTouched(t *testing.T) {
	server := redistest.Start(t)
	store, ctx := inRedis(t, server.Admin, nil), t.Context()
	foreign := []string{"{u}_20260228", "{u}_20260302", "other:{u}_20260301", "{u}_20260301:x", "u_20260301"}
	for _, name := range append(foreign, "{right}_20260301", "{wrong}_20260301") {
		server.Do("HSET", name, "RealTimeFileNum", 1, "RealTimeFileQuota", 10)
	}
	server.Do("SET", "{damaged}_20260301", "text")

	got := run(t, store, apply(), totals{"right": use(1, 10), "wrong": use(2, 20), "damaged": use(1, 1)}.source())
	assert.Equal(t, [4]int64{1, 1, 1, 1}, [4]int64{got.NoExpiry, got.Wrong, got.Damaged, got.Left})
	assert.Equal(t, "text", server.Admin.Get(ctx, "{damaged}_20260301").Val())
	for user, want := range (totals{"right": use(1, 10), "wrong": use(2, 20)}) {
		c := counter(t, store, key(user))
		assert.Equal(t, want, c.Usage)
		assert.Positive(t, c.TTL)
	}
	for _, name := range foreign {
		assert.Equal(t, "10", server.Admin.HGet(ctx, name, "RealTimeFileQuota").Val(), name)
		assert.EqualValues(t, -1, server.Admin.TTL(ctx, name).Val(), name)
	}
}

func TestBothStoresOfASwitch(t *testing.T) {
	old, next := levelDB(t, t.TempDir()), inRedis(t, redistest.Start(t).Client(), nil)
	add(t, old, totals{"a": use(1, 1), "b": use(2, 2)})
	add(t, next, totals{"a": use(5, 5), "c": use(3, 3)})
	both, opts := switched(t, old, next, quota.BothRedisFirst), journaled(t)
	add(t, both, totals{"queued": use(1, 1)})

	run(t, both, opts, totals{"a": use(5, 5), "b": use(2, 2), "queued": use(1, 1)}.source())
	assert.Equal(t, totals{"a": use(5, 5), "b": use(2, 2), "queued": use(1, 1)}, stored(t, old))
	assert.Equal(t, totals{"a": use(5, 5), "b": use(2, 2), "c": {}, "queued": use(1, 1)}, stored(t, next))

	undo(t, both, apply(), opts.Journal)
	assert.Equal(t, totals{"a": use(1, 1), "b": use(2, 2), "queued": use(1, 1)}, stored(t, old))
	assert.Equal(t, totals{"a": use(5, 5), "b": {}, "c": use(3, 3), "queued": use(1, 1)}, stored(t, next))
}
