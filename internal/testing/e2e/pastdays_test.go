package e2e_test

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/erase"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/offline"
)

// A cachingClient has a limit of 10 files in 30 days, and a user who uploaded one
// yesterday.
type cachingClient struct {
	*quota.Client
	t      *testing.T
	clock  *clocktest.Clock
	server *redistest.Server
	proxy  *redistest.Proxy
	user   string // of its own, as a write clears the caches of parallel tests too
}

func newCachingClient(t *testing.T, cacheFor time.Duration, wrap func(quota.Store) quota.Store) *cachingClient {
	c := &cachingClient{t: t, clock: clocktest.New(), server: redistest.Start(t), user: t.Name()}
	c.proxy = redistest.StartProxy(c.server)
	var store quota.Store = quotatest.RedisStore(t, c.proxy.Client(), quota.RedisOptions{})
	if wrap != nil {
		store = wrap(store)
	}
	var err error
	c.Client, err = quota.New(store, &quota.Options{Now: c.clock.Now, Limits: quotatest.Limits(quota.MaxFiles(10).Over(30)), CachePastDays: cacheFor})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	c.addElsewhere(march1.AddDays(-1), 1)
	return c
}

// addElsewhere changes a counter as another process would.
func (c *cachingClient) addElsewhere(day quota.Day, files int) {
	c.server.Do("hincrby", "{"+c.user+"}_"+day.Start(time.UTC).Format("20060102"), "RealTimeFileNum", files)
}

// look returns the files used, and how many days it read from Redis.
func (c *cachingClient) look() [2]int {
	var allowances []quota.Allowance
	traffic := c.proxy.Measure(func() {
		var err error
		allowances, err = c.Remaining(c.t.Context(), c.user)
		require.NoError(c.t, err)
	})
	return [2]int{int(allowances[0].Used), len(slices.DeleteFunc(traffic.Commands, func(name string) bool { return name != "hmget" }))}
}

func TestPastDaysAreReadOnceAndTodayEveryTime(t *testing.T) {
	for name, wrap := range map[string]func(quota.Store) quota.Store{
		"bare": nil,
		"offline": func(remote quota.Store) quota.Store {
			store, err := offline.New(remote, memoryStore(t), nil)
			require.NoError(t, err)
			return store
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCachingClient(t, time.Minute, wrap)
			assert.Equal(t, [2]int{1, 30}, c.look())
			c.addElsewhere(march1, 2)
			c.addElsewhere(march1.AddDays(-29), 4)
			r, err := c.Reserve(t.Context(), c.user, upload)
			require.NoError(t, err)
			_, err = r.Commit(t.Context(), upload)
			require.NoError(t, err)
			assert.Equal(t, [2]int{4, 1}, c.look())
			_, err = c.Reserve(t.Context(), c.user, uploads(7))
			require.ErrorIs(t, err, quota.ErrOverLimit)

			old, err := c.Get(t.Context(), c.user, march1.AddDays(-29))
			require.NoError(t, err)
			assert.EqualValues(t, 4, old.Files, "only limits use the cache")
			c.clock.Advance(time.Minute)
			assert.Equal(t, [2]int{8, 30}, c.look())
		})
	}
}

func TestPastDaysAreNotCachedByDefault(t *testing.T) {
	c := newCachingClient(t, 0, nil)
	c.look()
	assert.Equal(t, [2]int{1, 30}, c.look())
	_, err := quota.New(memoryStore(t), &quota.Options{CachePastDays: -1})
	require.ErrorIs(t, err, quota.ErrInvalid)
}

func TestAnyWriteOfThisProcessClearsACachedDay(t *testing.T) {
	c := newCachingClient(t, time.Hour, nil)
	ctx, key, rdb := t.Context(), quota.Key{User: c.user, Day: march1.AddDays(-1)}, c.server.Client()
	other := quotatest.RedisStore(t, rdb, quota.RedisOptions{})
	one := quota.Write{Key: key, Delta: usage(1, 0)}
	for _, step := range []struct {
		files int
		write func() error
	}{
		{2, func() error { return other.Add(ctx, one).Err }},
		{4, func() error { return other.Apply(ctx, []quota.Write{one, one})[1].Err }},
		{5, func() error { return other.Put(ctx, []quota.Counter{{Key: key, Usage: usage(5, 0)}}) }},
		{6, func() error {
			return other.Correct(ctx, []quota.Correction{{Key: key, Old: usage(5, 0), New: usage(6, 0)}})[0]
		}},
		{7, func() error {
			return other.AddShares(ctx, []quota.ShareChange{{Key: key, Source: "a", Counter: one.Delta, Share: one.Delta}})[0].Err
		}},
		{0, func() error {
			_, err := erase.User(ctx, other, c.user, &erase.Options{Apply: true, Redis: rdb})
			return err
		}},
	} {
		c.look()
		require.Equal(t, 1, c.look()[1])
		require.NoError(t, step.write())
		assert.Equal(t, step.files, c.look()[0])
	}
}

func TestYesterdayIsNotCachedWhileALeaseFromItCanRun(t *testing.T) {
	c := newCachingClient(t, time.Hour, nil)
	c.clock.Advance(12*time.Hour + time.Minute)
	c.look()
	c.addElsewhere(march1, 1)
	assert.Equal(t, [2]int{2, 2}, c.look())
}

func TestADayWithALongReservationIsNotCached(t *testing.T) {
	c := newCachingClient(t, time.Hour, nil)
	_, err := c.ReserveAs(t.Context(), c.user, "presigned", upload, 72*time.Hour)
	require.NoError(t, err)
	c.clock.Advance(48 * time.Hour)
	c.look()
	assert.Equal(t, [2]int{1, 3}, c.look())

	c.addElsewhere(march1, 1) // another process commits it
	c.server.Do("del", "{"+c.user+"}:holds")
	assert.Equal(t, [2]int{2, 3}, c.look())
}
