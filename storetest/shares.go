package storetest

import (
	"math"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
)

var shareTests = []test{
	{"RecordsAreSetOnceOrReplaced", func(f *fixture) {
		s := f.shareStore()
		put := func(name, value string, replace bool) {
			require.NoError(f, s.PutRecord(f.Context(), name, value, replace))
		}
		put("kept", "first", false)
		put("kept", "second", false)
		put("replaced", "first", true)
		put("replaced", `{"é": 2}`, true)
		put("removed", "first", true)
		put("removed", "", true)
		records, err := s.Records(f.Context())
		require.NoError(f, err)
		assert.Equal(f, map[string]string{"kept": "first", "replaced": `{"é": 2}`}, records)
	}},
	{"SharesAddUpBesideTheirCounter", func(f *fixture) {
		const huge = 1<<53 + 1
		f.add("u", usage(1, 1))
		f.addShare(quota.ShareChange{Source: "A", Counter: usage(2, huge), Share: usage(2, huge)})
		f.addShare(quota.ShareChange{Source: "B+", Share: usage(7, 7)})
		assert.Equal(f, usage(2, huge), f.addShare(quota.ShareChange{Source: "A", Counter: usage(-1, -1), Share: usage(-1, -1)}))
		a := quota.Share{Key: f.key("u"), Source: "A", Usage: usage(1, huge-1)}
		assert.ElementsMatch(f, []quota.Share{a, {Key: a.Key, Source: "B+", Usage: usage(7, 7)}}, f.shares().Shares)

		a.Files, a.Unsure, a.Corrections = -5, true, 3
		require.NoError(f, f.shareStore().PutShares(f.Context(), []quota.Share{a, {Key: a.Key, Source: "B+"}}))
		assert.Equal(f, []quota.Share{a}, f.shares().Shares)
		assert.Equal(f, usage(2, huge), f.shares().Usage)
	}},
	{"SharesExpireWithTheirCounter", func(f *fixture) {
		change := quota.ShareChange{Source: "A", Counter: usage(1, 1), Share: usage(1, 1)}
		f.add("u", usage(1, 1))
		f.age(20 * day)
		f.addShare(change)
		f.assertTTL(10*day, f.lookup("u").TTL)
		f.age(11 * day)
		assert.Empty(f, f.shares().Shares)

		f.addShare(change)
		change.TTL = 50 * day
		f.addShare(change)
		f.age(49 * day)
		assert.Len(f, f.shares().Shares, 1)
		f.age(2 * day)
		assert.Equal(f, quota.SharedCounter{Counter: quota.Counter{Key: f.key("u")}}, f.shares())
	}},
	{"AShareThatOverflowsChangesNothing", func(f *fixture) {
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		f.add("u", usage(1, math.MaxInt64))
		change := quota.ShareChange{Key: f.key("u"), Source: "A", Counter: usage(1, 1), Share: usage(1, 1)}
		require.ErrorIs(f, f.shareStore().AddShares(f.Context(), []quota.ShareChange{change})[0].Err, quota.ErrOverflow)
		assert.Equal(f, usage(1, math.MaxInt64), f.get("u"))
		for _, share := range f.shares().Shares {
			assert.Equal(f, quota.Share{Key: change.Key, Source: "A"}, share)
		}
	}},
	{"CorrectionsShowDuringAMigration", func(f *fixture) {
		store := f.shareStore()
		source, err := memstore.New(nil)
		require.NoError(f, err)
		both, err := quota.NewSwitch(source, store, quota.Both, nil)
		require.NoError(f, err)
		defer both.Close()
		_, err = both.Sync(f.Context())
		require.NoError(f, err)

		seen := []int64{f.shares().Corrections}
		for n := range int64(2) {
			require.NoError(f, f.Store.Correct(f.Context(), []quota.Correction{{Key: f.key("u"), Old: usage(n, n), New: usage(n+1, n+1)}})[0])
			assert.NotContains(f, seen, f.shares().Corrections)
			seen = append(seen, f.shares().Corrections)
		}
	}},
}

func (f *fixture) shareStore() quota.ShareStore {
	store, ok := quota.As[quota.ShareStore](f.Store)
	if !ok {
		f.Skip("it is no ShareStore")
	}
	return store
}

// addShare changes the counter of "u", and returns its total.
func (f *fixture) addShare(change quota.ShareChange) quota.Usage {
	f.Helper()
	change.Key = f.key("u")
	result := f.shareStore().AddShares(f.Context(), []quota.ShareChange{change})[0]
	require.NoError(f, result.Err)
	return result.Total
}

func (f *fixture) shares() quota.SharedCounter {
	f.Helper()
	counters, err := f.shareStore().Shares(f.Context(), []quota.Key{f.key("u")})
	require.NoError(f, err)
	return counters[0]
}
