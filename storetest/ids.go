package storetest

import (
	"math"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

func upload(user, id string) quota.Event { return quota.Event{User: user, ID: id, Delta: usage(1, 10)} }

var idTests = []test{
	{"AnIDCountsOnceForItsUser", func(f *fixture) {
		assert.Equal(f, []quota.Result{
			{Total: usage(1, 10)}, {Total: usage(1, 10), Duplicate: true}, {Total: usage(1, 10)},
		}, f.apply(upload("u", "e"), upload("u", "e"), upload("v", "e")))
		assert.Equal(f, []quota.Result{
			{Total: usage(2, 20)}, {Total: usage(2, 20), Duplicate: true}, {Total: usage(3, 30)},
		}, f.apply(upload("u", "d"), upload("u", "e"), upload("u", "f")))

		for _, result := range f.apply(upload("a", "bc"), upload("ab", "c"), upload("a:b", "c"), upload("a", "b:c")) {
			assert.False(f, result.Duplicate)
		}
	}},
	{"ARetryAcrossMidnightIsADuplicate", func(f *fixture) {
		f.apply(upload("u", "e"))
		f.clock.Advance(13 * time.Hour)
		assert.Equal(f, []quota.Result{{Duplicate: true}}, f.apply(upload("u", "e")))
		assert.Len(f, f.scan(quota.Day{}, quota.Day{}), 1)
	}},
	{"ADeleteTwiceOrEarlyIsOneDebit", func(f *fixture) {
		remove := quota.Event{User: "u", ID: "delete", Delta: usage(-1, -10)}
		f.apply(remove)
		f.apply(remove)
		assert.Equal(f, usage(-1, -10), f.get("u"))
		f.apply(upload("u", "upload"))
		assert.Zero(f, f.get("u"))
	}},
	{"AnIDIsForgottenAfterItsWindow", func(f *fixture) {
		f.apply(upload("u", "e"))
		f.age(day - 2*slack)
		assert.True(f, f.apply(upload("u", "e"))[0].Duplicate)
		f.age(3 * slack)
		assert.False(f, f.apply(upload("u", "e"))[0].Duplicate, "a duplicate must not renew the window")
	}},
	{"AnImportedIDLivesAsLongAsItsCounter", func(f *fixture) {
		_, err := f.client.Import(f.Context(), []quota.Event{upload("u", "row")})
		require.NoError(f, err)
		f.age(quota.DefaultTTL - 2*slack)
		assert.Equal(f, []quota.Result{{Total: usage(1, 10), Duplicate: true}}, f.apply(upload("u", "row")))
	}},
	{"TheIDOfARefusedWriteCanBeUsedAgain", func(f *fixture) {
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		f.add("u", usage(0, math.MaxInt64))
		_, err := f.client.Apply(f.Context(), []quota.Event{upload("u", "e")})
		require.ErrorIs(f, err, quota.ErrOverflow)
		f.add("u", usage(0, -math.MaxInt64))
		assert.Equal(f, []quota.Result{{Total: usage(1, 10)}}, f.apply(upload("u", "e")))
	}},
	{"RacingCallersCountAnIDOnce", func(f *fixture) {
		const ids = 40
		var (
			wg      sync.WaitGroup
			counted atomic.Int64
		)
		for range 8 {
			wg.Go(func() {
				for i := range ids {
					results, err := f.client.Apply(f.Context(), []quota.Event{upload("u", strconv.Itoa(i))})
					if assert.NoError(f, err) && !results[0].Duplicate {
						counted.Add(1)
					}
				}
			})
		}
		wg.Wait()
		assert.EqualValues(f, ids, counted.Load())
		assert.Equal(f, usage(ids, 10*ids), f.get("u"))
	}},
	{"IDsCanBeCopied", func(f *fixture) {
		f.apply(upload("{a}", "x}_20260301"))
		require.NoError(f, f.Store.PutIDs(f.Context(), []quota.SeenID{
			{User: "u", ID: "done", TTL: time.Hour}, {User: "u", ID: "unsure", TTL: 2 * time.Hour, Unsure: true},
		}))
		seen := map[string]quota.SeenID{}
		require.NoError(f, f.Store.ScanIDs(f.Context(), func(page []quota.SeenID) error {
			for _, id := range page {
				seen[id.User+" "+id.ID] = id
			}
			return nil
		}))
		require.Len(f, seen, 3)
		f.assertTTL(day, seen["{a} x}_20260301"].TTL)
		f.assertTTL(time.Hour, seen["u done"].TTL)
		assert.False(f, seen["u done"].Unsure)
		assert.True(f, seen["u unsure"].Unsure)

		results, err := f.client.Apply(f.Context(), []quota.Event{upload("u", "done"), upload("u", "unsure")})
		require.ErrorIs(f, err, quota.ErrOutcomeUnknown)
		assert.Equal(f, quota.Result{Duplicate: true}, results[0])
		require.ErrorIs(f, results[1].Err, quota.ErrOutcomeUnknown)
		assert.False(f, results[1].Duplicate)
		assert.Zero(f, f.get("u"))
	}},
}
