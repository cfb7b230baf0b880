package storetest

import (
	"context"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

var oddUsers = []string{
	"}x", "a}b", "{a}", "a", "a_20260301", "*", "{}", "}", "{", "%7D", "{%7D", "a}_20260301",
	"007", "7", "A", " a", "a\r\nb", "\x00", "用户", "[a]?\\", strings.Repeat("}", 256),
}

var countTests = []test{
	{"AddReturnsTheNewTotal", func(f *fixture) {
		assert.Zero(f, f.get("u"))
		assert.Equal(f, usage(1, 100), f.add("u", usage(1, 100)))
		assert.Equal(f, usage(3, 150), f.add("u", usage(2, 50)))
		assert.Equal(f, usage(3, 150), f.add("u", usage(0, 0)))
		assert.Equal(f, usage(-1, -50), f.add("u", usage(-4, -200)))
		assert.Equal(f, usage(-1, -50), f.get("u"))
		assert.Zero(f, f.get("other"))
	}},
	{"RangeHasEveryDay", func(f *fixture) {
		now := f.clock.Now()
		f.apply(
			quota.Event{User: "u", At: now.Add(-2 * day), Delta: usage(1, 10)},
			quota.Event{User: "u", Delta: usage(2, 20)},
			quota.Event{User: "u", At: now.Add(day), Delta: usage(3, 30)},
			quota.Event{User: "u", At: now.Add(-400 * day), Delta: usage(4, 40)},
		)
		days, err := f.client.Range(f.Context(), "u", f.today.AddDays(-2), f.today)
		require.NoError(f, err)
		assert.Equal(f, []quota.DayUsage{
			{Day: f.today.AddDays(-2), Usage: usage(1, 10)}, {Day: f.today.AddDays(-1)}, {Day: f.today, Usage: usage(2, 20)},
		}, days)

		days, err = f.client.Range(f.Context(), "u", f.today.AddDays(-3659), f.today)
		require.NoError(f, err)
		require.Len(f, days, 3660)
		assert.Equal(f, usage(4, 40), days[3659-400].Usage, "a day older than the TTL counts like any other")
	}},
	{"ValuesAreExactOverInt64", func(f *fixture) {
		assert.Equal(f, usage(1<<53+1, math.MaxInt64-1), f.add("u", usage(1<<53+1, math.MaxInt64-1)))
		assert.Equal(f, usage(1<<53+3, math.MaxInt64), f.add("u", usage(2, 1)))
		assert.Equal(f, usage(1<<53+3, math.MaxInt64), f.get("u"))
		assert.Equal(f, usage(math.MinInt64, -1<<53-1), f.add("v", usage(math.MinInt64, -1<<53-1)))
	}},
	{"OverflowChangesNothing", func(f *fixture) {
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		for i, tc := range []struct{ start, delta quota.Usage }{
			{usage(1, math.MaxInt64), usage(1, 1)},
			{usage(math.MaxInt64, 1), usage(1, 1)},
			{usage(1, math.MinInt64), usage(-1, -1)},
			{usage(5, -1), usage(math.MinInt64, math.MinInt64)},
			{usage(math.MaxInt64, math.MaxInt64), usage(1, 1)},
		} {
			user := strconv.Itoa(i)
			f.add(user, tc.start)
			_, err := f.client.Add(f.Context(), user, tc.delta)
			require.ErrorIs(f, err, quota.ErrOverflow)
			assert.NotErrorIs(f, err, quota.ErrOutcomeUnknown)
			assert.Equal(f, tc.start, f.get(user))
		}
	}},
	{"ABadEventFailsAlone", func(f *fixture) {
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		f.add("full", usage(1, math.MaxInt64))
		results, err := f.client.Apply(f.Context(), []quota.Event{
			{User: "a", Delta: usage(1, 1)},
			{User: "full", Delta: usage(1, 1)},
			{User: "", Delta: usage(1, 1)},
			{User: "full", Delta: usage(1, -5)},
			{User: "a", Delta: usage(1, 1)},
		})
		require.Error(f, err)
		assert.Equal(f, quota.Result{Total: usage(1, 1)}, results[0])
		require.ErrorIs(f, results[1].Err, quota.ErrOverflow)
		require.ErrorIs(f, results[2].Err, quota.ErrInvalid)
		assert.Equal(f, quota.Result{Total: usage(2, math.MaxInt64-5)}, results[3])
		assert.Equal(f, quota.Result{Total: usage(2, 2)}, results[4])
		assert.Equal(f, usage(2, math.MaxInt64-5), f.get("full"))
	}},
	{"ApplyKeepsAUsersOrder", func(f *fixture) {
		events := make([]quota.Event, 1500)
		for i := range events {
			events[i] = quota.Event{User: strconv.Itoa(i % 3), Delta: usage(1, 2)}
			if i%2 == 0 {
				events[i].ID = strconv.Itoa(i)
			}
		}
		for i, result := range f.apply(events...) {
			n := int64(i/3 + 1)
			require.Equal(f, quota.Result{Total: usage(n, 2*n)}, result, "event %d", i)
		}
		assert.Empty(f, f.apply())
	}},
	{"OddUsersAreSeparate", func(f *fixture) {
		for i, user := range oddUsers {
			f.apply(quota.Event{User: user, Delta: usage(1, int64(i)), ID: "same"})
		}
		scanned := f.scan(quota.Day{}, quota.Day{})
		assert.Len(f, scanned, len(oddUsers))
		for i, user := range oddUsers {
			assert.Equal(f, usage(1, int64(i)), f.get(user), "%q", user)
			assert.Equal(f, usage(1, int64(i)), scanned[f.key(user)].Usage, "%q", user)
		}
	}},
	{"ConcurrentAddsEachGetTheirOwnTotal", func(f *fixture) {
		const callers, each = 32, 25
		var (
			wg     sync.WaitGroup
			totals sync.Map
		)
		for range callers {
			wg.Go(func() {
				for range each {
					total, err := f.client.Add(f.Context(), "u", usage(1, 3))
					assert.NoError(f, err)
					_, repeated := totals.LoadOrStore(total.Files, true)
					assert.False(f, repeated, "two callers got %d files", total.Files)
				}
			})
		}
		wg.Wait()
		assert.Equal(f, usage(callers*each, 3*callers*each), f.get("u"))
	}},
	{"ExpiryIsSetOnceFromCreation", func(f *fixture) {
		f.add("u", usage(5, 5))
		f.assertTTL(quota.DefaultTTL, f.lookup("u").TTL)
		f.add("u", usage(-5, -5))
		f.age(day)
		f.add("u", usage(5, 5))
		f.assertTTL(quota.DefaultTTL-day, f.lookup("u").TTL)

		f.age(quota.DefaultTTL - day - 2*slack)
		assert.Equal(f, usage(5, 5), f.get("u"))
		f.age(3 * slack)
		assert.Zero(f, f.get("u"))
		assert.Empty(f, f.scan(quota.Day{}, quota.Day{}))
	}},
	{"SubtractingFromAnExpiredDayMakesAKeyThatExpires", func(f *fixture) {
		f.add("u", usage(5, 5))
		f.age(quota.DefaultTTL + slack)
		assert.Equal(f, usage(-1, -1), f.add("u", usage(-1, -1)))
		f.assertTTL(quota.DefaultTTL, f.lookup("u").TTL)
	}},
	{"AnEndedContextCountsNothing", func(f *fixture) {
		ctx, cancel := context.WithCancel(f.Context())
		cancel()
		_, err := f.client.Add(ctx, "u", usage(1, 1))
		require.ErrorIs(f, err, context.Canceled)
		assert.NotErrorIs(f, err, quota.ErrOutcomeUnknown)
		assert.Zero(f, f.get("u"))
	}},
	{"CloseFinishesOrRefusesEveryCall", func(f *fixture) {
		var (
			wg, started sync.WaitGroup
			highest     atomic.Int64
			counted     atomic.Int64
		)
		for range 16 {
			started.Add(1)
			wg.Go(func() {
				ready := sync.OnceFunc(started.Done)
				for {
					total, err := f.client.Add(f.Context(), "u", usage(1, 1))
					ready()
					if err != nil {
						assert.ErrorIs(f, err, quota.ErrClosed)
						return
					}
					counted.Add(1)
					for old := highest.Load(); total.Files > old && !highest.CompareAndSwap(old, total.Files); {
						old = highest.Load()
					}
				}
			})
		}
		started.Wait()
		require.NoError(f, f.client.Close())
		wg.Wait()
		assert.Equal(f, counted.Load(), highest.Load())

		_, err := f.client.Get(f.Context(), "u", f.today)
		require.ErrorIs(f, err, quota.ErrClosed)
		_, err = f.client.Apply(f.Context(), []quota.Event{{User: "u"}})
		require.ErrorIs(f, err, quota.ErrClosed)
		_, err = f.client.Reserve(f.Context(), "u", usage(1, 1))
		require.ErrorIs(f, err, quota.ErrClosed)
		err = f.Store.Scan(f.Context(), quota.Day{}, quota.Day{}, func([]quota.Counter) error { return nil })
		require.ErrorIs(f, err, quota.ErrClosed)
	}},
}
