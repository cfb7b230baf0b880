package storetest

import (
	"crypto/sha256"
	"errors"
	"math"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/compactid"
)

// madeID returns an id in the form that ingest makes, which a store may keep in its own way.
func madeID(n int) string {
	digest := sha256.Sum256([]byte(strconv.Itoa(n)))
	return compactid.New(20513, digest[:]).String()
}

func madeUploads(user string, from, to int) (events []quota.Event) {
	for n := from; n < to; n++ {
		events = append(events, upload(user, madeID(n)))
	}
	return events
}

func (f *fixture) seenIDs() map[quota.UserID]quota.SeenID {
	seen := map[quota.UserID]quota.SeenID{}
	require.NoError(f, f.Store.ScanIDs(f.Context(), func(page []quota.SeenID) error {
		for _, id := range page {
			seen[quota.UserID{User: id.User, ID: id.ID}] = id
		}
		return nil
	}))
	return seen
}

var madeIDTests = []test{
	{"MadeIDsCountOnceAndInOrder", func(f *fixture) {
		f.apply(upload("u", madeID(1)))
		assert.Equal(f, []quota.Result{
			{Total: usage(2, 20)}, {Total: usage(1, 10)}, {Total: usage(2, 20), Duplicate: true}, {Total: usage(1, 10)}, {Total: usage(3, 30)},
		}, f.apply(upload("u", madeID(0)), upload("{v}", madeID(1)), upload("u", madeID(1)), upload("w", "own"), upload("u", madeID(2))))
		f.assertTTL(f.Store.TTL(), f.lookup("u").TTL)
	}},
	{"ManyMadeIDsOfOneUser", func(f *fixture) {
		for _, to := range []int{400, 600, 3000} {
			f.apply(madeUploads("u", 0, to)...)
			assert.Equal(f, usage(int64(to), 10*int64(to)), f.get("u"))
		}
		assert.Len(f, f.seenIDs(), 3000)
	}},
	{"RacingMadeIDsCountOnce", func(f *fixture) {
		var (
			wg      sync.WaitGroup
			counted atomic.Int64
		)
		for writer := range 4 {
			wg.Go(func() {
				for from := 0; from < 600; from += 100 {
					results, err := f.client.Apply(f.Context(), madeUploads("u", from, min(from+100+10*writer, 600)))
					for _, r := range results {
						if assert.NoError(f, err) && !r.Duplicate {
							counted.Add(1)
						}
					}
				}
			})
		}
		wg.Wait()
		assert.EqualValues(f, 600, counted.Load())
		assert.Equal(f, usage(600, 6000), f.get("u"))
	}},
	{"AnOverflowAmongMadeIDsFailsNoOther", func(f *fixture) {
		if f.Wraps {
			f.Skip("the server wraps around")
		}
		f.add("u", usage(0, math.MaxInt64-25))
		events := madeUploads("u", 0, 4)
		events[1].Delta.Bytes, events[3].Delta.Bytes = 100, math.MaxInt64
		results, err := f.client.Apply(f.Context(), events)
		require.ErrorIs(f, err, quota.ErrOverflow)
		assert.Equal(f, []bool{true, false, true, false}, []bool{results[0].Err == nil, results[1].Err == nil, results[2].Err == nil, results[3].Err == nil})
		assert.Equal(f, usage(2, math.MaxInt64-5), f.get("u"))
		assert.Len(f, f.seenIDs(), 2)
	}},
	{"MadeIDsLastTheirWindowAndExpire", func(f *fixture) {
		_, err := f.client.Import(f.Context(), madeUploads("file", 0, 600))
		require.NoError(f, err)
		f.apply(append(madeUploads("file", 600, 700), madeUploads("queue", 0, 600)...)...)
		f.age(day + time.Hour)
		assert.False(f, f.apply(upload("queue", madeID(0)))[0].Duplicate)
		assert.True(f, f.apply(upload("file", madeID(0)))[0].Duplicate, "a shorter window came later")
		f.age(f.Store.TTL())
		assert.Empty(f, f.seenIDs())
	}},
	{"MadeIDsCanBeCopied", func(f *fixture) {
		f.apply(upload("u", madeID(0)))
		ids := []quota.SeenID{{User: "u", ID: madeID(0), TTL: time.Hour, Unsure: true}, {User: "u", ID: madeID(1), TTL: time.Hour, Unsure: true}}
		for n := range 700 {
			ids = append(ids, quota.SeenID{User: "{v}", ID: madeID(n), TTL: time.Hour})
		}
		require.NoError(f, f.Store.PutIDs(f.Context(), ids))
		require.NoError(f, f.Store.PutIDs(f.Context(), []quota.SeenID{{User: "u", ID: madeID(1), TTL: time.Hour}}))
		seen := f.seenIDs()
		require.Len(f, seen, 702)
		f.assertTTL(time.Hour, seen[quota.UserID{User: "{v}", ID: madeID(699)}].TTL)
		assert.True(f, seen[quota.UserID{User: "u", ID: madeID(0)}].Unsure)
		assert.False(f, seen[quota.UserID{User: "u", ID: madeID(1)}].Unsure)

		results, _ := f.client.Apply(f.Context(), append(madeUploads("u", 0, 3), madeUploads("{v}", 0, 701)...))
		require.ErrorIs(f, results[0].Err, quota.ErrOutcomeUnknown)
		assert.Equal(f, []quota.Result{{Total: usage(1, 10), Duplicate: true}, {Total: usage(2, 20)}}, results[1:3])
		assert.Equal(f, usage(1, 10), f.get("{v}"))
	}},
	{"IDsCanBeFound", func(f *fixture) {
		finder, ok := quota.As[quota.IDFinder](f.Store)
		if !ok {
			f.Skip("it is no IDFinder")
		}
		f.apply(upload("u", "done"), upload("u", madeID(0)))
		require.NoError(f, f.Store.PutIDs(f.Context(), []quota.SeenID{{User: "u", ID: "unsure", Unsure: true}, {User: "u", ID: madeID(1), Unsure: true}}))
		var ids []quota.UserID
		for _, id := range []string{"done", madeID(0), "unsure", madeID(1), "new", madeID(2)} {
			ids = append(ids, quota.UserID{User: "u", ID: id})
		}
		states, err := finder.FindIDs(f.Context(), append(ids, quota.UserID{User: "v", ID: "done"}))
		if errors.Is(err, errors.ErrUnsupported) {
			f.Skip("it cannot find ids")
		}
		require.NoError(f, err)
		assert.Equal(f, []quota.IDState{
			quota.IDCounted, quota.IDCounted, quota.IDUnsure, quota.IDUnsure, quota.IDAbsent, quota.IDAbsent, quota.IDAbsent,
		}, states)
		assert.Len(f, f.seenIDs(), 4)
	}},
}
