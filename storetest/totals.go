package storetest

import (
	"context"
	"math"
	"sync"
	"sync/atomic"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// withTotals returns another client on the fixture's store and clock, which keeps totals.
func (f *fixture) withTotals(uploadsOnly bool, limits ...quota.Limit) *quota.Client {
	if totals, ok := quota.As[quota.TotalStore](f.Store); !ok || !totals.KeepsTotals() {
		f.Skip("it is no TotalStore")
	}
	client, err := quota.New(f.Store, &quota.Options{
		Now: f.clock.Now, Lease: lease, KeepTotals: true, UploadsOnly: uploadsOnly,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
	})
	require.NoError(f, err)
	return client
}

var totalOfU = quota.Key{User: "u", Day: quota.TotalDay()}

func (f *fixture) total() quota.Counter {
	f.Helper()
	counters, err := f.Store.Lookup(f.Context(), []quota.Key{totalOfU})
	require.NoError(f, err)
	require.NoError(f, counters[0].Err)
	return counters[0]
}

func (f *fixture) keysWithin(from, to quota.Day) (keys []quota.Key) {
	f.Helper()
	require.NoError(f, f.Store.Scan(f.Context(), from, to, func(page []quota.Counter) error {
		for _, c := range page {
			keys = append(keys, c.Key)
		}
		return nil
	}))
	return keys
}

func (f *fixture) send(client *quota.Client, id string, delta quota.Usage) quota.Result {
	results, _ := client.Apply(f.Context(), []quota.Event{{User: "u", ID: id, Delta: delta}})
	return results[0]
}

// idsOfEachForm has no id, a caller's, and one of those that ingest makes.
var idsOfEachForm = []string{"", "event", "~q1AAAAAAAAAAAAAAAB"}

var totalTests = []test{
	{"AnIDCoversTheDayAndTheTotal", func(f *fixture) {
		client := f.withTotals(false)
		for i, id := range idsOfEachForm {
			want := usage(int64(i+1), 10*int64(i+1))
			assert.Equal(f, quota.Result{Total: want}, f.send(client, id, usage(1, 10)))
			if id != "" {
				assert.Equal(f, quota.Result{Total: want, Duplicate: true}, f.send(client, id, usage(1, 10)))
			}
			total, err := client.Total(f.Context(), "u")
			require.NoError(f, err)
			assert.Equal(f, want, total)
		}
	}},
	{"EachWriteOfABatchGetsItsOwnRunningTotal", func(f *fixture) {
		f.withTotals(false)
		totals, _ := quota.As[quota.TotalStore](f.Store)
		var writes []quota.TotalWrite
		for _, id := range []string{"~q1AAAAAAAAAAAAAAAB", "~q1AAAAAAAAAAAAAAAC", "~q1AAAAAAAAAAAAAAAD"} {
			writes = append(writes, quota.TotalWrite{Write: quota.Write{Key: f.key("u"), Delta: usage(1, 0), ID: id}, Running: usage(0, 5)})
		}
		require.NoError(f, totals.AddWithTotal(f.Context(), writes[1]).Err)
		assert.Equal(f, []quota.TotalResult{
			{Result: quota.Result{Total: usage(2, 0)}, Running: usage(0, 10)},
			{Result: quota.Result{Total: usage(2, 0), Duplicate: true}, Running: usage(0, 10)},
			{Result: quota.Result{Total: usage(3, 0)}, Running: usage(0, 15)},
		}, totals.ApplyWithTotals(f.Context(), writes))
	}},
	{"ATotalIsNoDay", func(f *fixture) {
		require.NoError(f, f.send(f.withTotals(false), "", usage(1, 10)).Err)
		assert.Equal(f, []quota.Key{f.key("u")}, f.keysWithin(quota.Day{}, quota.Day{}))
		assert.Equal(f, []quota.Key{f.key("u")}, f.keysWithin(quota.Day{}, f.today))
		assert.Equal(f, []quota.Key{totalOfU}, f.keysWithin(quota.TotalDay(), quota.TotalDay()))
	}},
	{"ATotalOutlivesTheDaysAndEachWriteRenewsIt", func(f *fixture) {
		client := f.withTotals(false)
		for _, id := range idsOfEachForm {
			require.NoError(f, f.send(client, id, usage(1, 10)).Err)
			f.assertTTL(quota.TotalTTL, f.total().TTL)
			f.age(100 * day)
		}
		assert.Zero(f, f.get("u"))
		assert.Equal(f, usage(3, 30), f.total().Usage)
		f.assertTTL(quota.TotalTTL-100*day, f.total().TTL)
	}},
	{"WithUploadsOnlyADeleteFreesStoredRoomAlone", func(f *fixture) {
		client := f.withTotals(true, quota.MaxBytes(100).InTotal(), quota.MaxFiles(2))
		for _, id := range idsOfEachForm {
			assert.Equal(f, quota.Result{}, f.send(client, id, usage(-1, -10)))
		}
		assert.Empty(f, f.keysWithin(quota.Day{}, quota.Day{}), "a delete makes no counter")
		f.commit(f.reserve(client, usage(1, 100)), usage(1, 130))
		assert.True(f, f.refusal(client, usage(1, 1)).RetryAt.IsZero(), "waiting makes no room")

		assert.Equal(f, quota.Result{Total: usage(1, 130)}, f.send(client, "", usage(-1, -60)))
		f.commit(f.reserveAs(client, objectKey, 60), usage(1, 10))
		assert.Equal(f, quota.MaxFiles(2), f.refusal(client, usage(1, 1)).Limit)
		assert.Equal(f, usage(-2, 50), f.total().Usage)
	}},
	{"AWriteThatOverflowsEitherCounterChangesNeither", func(f *fixture) {
		client := f.withTotals(false)
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		full, some := usage(1, math.MaxInt64), usage(1, 1)
		for _, values := range [][2]quota.Usage{{full, some}, {some, full}} {
			require.NoError(f, f.Store.Put(f.Context(), []quota.Counter{{Key: f.key("u"), Usage: values[0]}, {Key: totalOfU, Usage: values[1]}}))
			for _, id := range idsOfEachForm {
				require.ErrorIs(f, f.send(client, id, usage(1, 10)).Err, quota.ErrOverflow)
				assert.Equal(f, values, [2]quota.Usage{f.get("u"), f.total().Usage})
			}
		}
	}},
	{"ATotalIsCorrectedApartFromTheDays", func(f *fixture) {
		client := f.withTotals(false)
		correct := func(key quota.Key, old, value quota.Usage) {
			require.NoError(f, f.Store.Correct(f.Context(), []quota.Correction{{Key: key, Old: old, New: value}})[0])
		}
		correct(totalOfU, usage(0, 0), usage(5, 50))
		f.assertTTL(quota.TotalTTL, f.total().TTL)
		assert.Empty(f, f.keysWithin(quota.Day{}, quota.Day{}))

		require.NoError(f, f.send(client, "", usage(1, 10)).Err)
		correct(f.key("u"), usage(1, 10), usage(2, 20))
		assert.Equal(f, usage(6, 60), f.total().Usage)
	}},
	{"RacersNeverPassALimitOnTheTotal", func(f *fixture) {
		const racers, limit = 32, 20
		client := f.withTotals(true, quota.MaxFiles(limit).InTotal())
		var granted atomic.Int64
		var wg sync.WaitGroup
		for range racers {
			wg.Go(func() {
				for r, err := client.Reserve(f.Context(), "u", usage(1, 1)); err == nil; r, err = client.Reserve(f.Context(), "u", usage(1, 1)) {
					granted.Add(1)
					if _, err := r.Commit(f.Context(), usage(1, 1)); !assert.NoError(f, err) {
						return
					}
				}
			})
		}
		wg.Wait()
		assert.LessOrEqual(f, granted.Load(), int64(limit))
		assert.Equal(f, granted.Load(), f.total().Files)
	}},
	{"AHoldFromAnEarlierDayCountsAgainstTheTotal", func(f *fixture) {
		client := f.withTotals(false, quota.MaxBytes(100).InTotal())
		_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 60), 7*day)
		require.NoError(f, err)
		f.clock.Advance(3 * day)
		assert.EqualValues(f, 40, f.left(client))
		assert.False(f, f.refusal(client, usage(1, 41)).RetryAt.IsZero(), "the hold may lapse")
	}},
}
