package storetest

import (
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

const objectKey = "photos/2026/a cat {1}.jpg"

func (f *fixture) reserveAs(client *quota.Client, id string, bytes int64) *quota.Reservation {
	f.Helper()
	r, err := client.ReserveAs(f.Context(), "u", id, usage(1, bytes), 0)
	require.NoError(f, err)
	return r
}

// resume uses a client of its own, as another process would.
func (f *fixture) resume(id string, limits ...quota.Limit) *quota.Reservation {
	f.Helper()
	r, err := f.limited(limits...).Resume(f.Context(), "u", id)
	require.NoError(f, err)
	return r
}

var resumeTests = []test{
	{"ANamedReservationHoldsOnceAndCountsOnce", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		for _, id := range []string{objectKey, strings.Repeat("long/", 200), "\x00\xff\r\n"} {
			first := f.reserveAs(client, id, 60)
			f.reserveAs(client, id, 60)
			assert.EqualValues(f, 40-f.get("u").Bytes, f.left(client))
			assert.True(f, first.Until().Equal(f.resume(id).Until()))

			want := usage(f.get("u").Files+1, f.get("u").Bytes+10)
			for _, r := range []*quota.Reservation{f.resume(id), f.resume(id), first} {
				assert.Equal(f, want, f.commit(r, usage(1, 10)))
			}
			assert.Equal(f, want, f.commit(f.resume(id), usage(1, 10)))
			assert.Equal(f, 100-want.Bytes, f.left(client))
		}
		assert.True(f, f.apply(upload("u", objectKey))[0].Duplicate, "it counted under its own id")
	}},
	{"ASmallerVersionOfAFileMakesRoom", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		f.add("u", usage(1, 60))
		r := f.reserveAs(client, objectKey, 10)
		_, err := r.CommitReplacing(f.Context(), usage(1, 10), usage(-1, 0))
		require.ErrorIs(f, err, quota.ErrInvalid)
		for _, r := range []*quota.Reservation{r, r, f.resume(objectKey)} {
			total, err := r.CommitReplacing(f.Context(), usage(1, 10), usage(1, 60))
			require.NoError(f, err)
			assert.Equal(f, usage(1, 10), total)
		}
		assert.EqualValues(f, 90, f.left(client))
	}},
	{"ARefusedRepeatKeepsTheNamedRoom", func(f *fixture) {
		limit := quota.MaxBytes(100)
		client := f.limited(limit)
		f.reserveAs(client, objectKey, 60)
		_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 101), 0)
		require.ErrorIs(f, err, quota.ErrOverLimit)
		assert.EqualValues(f, 40, f.left(client))

		require.NoError(f, f.resume(objectKey, limit).Resize(f.Context(), usage(1, 90)))
		assert.EqualValues(f, 10, f.left(client))
		f.add("u", usage(1, 50))
		f.reserveAs(client, objectKey, 90) // granted before the user went over
		require.NoError(f, f.resume(objectKey).Release(f.Context()))
		assert.EqualValues(f, 50, f.left(client))
		f.reserveAs(client, objectKey, 50)
	}},
	{"ACommittedIDGetsNoMoreRoom", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		stale := f.reserveAs(client, objectKey, 60)
		f.commit(f.resume(objectKey), usage(1, 60))
		for range 2 {
			_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 60), 0)
			require.ErrorIs(f, err, quota.ErrIDUsed)
		}
		require.ErrorIs(f, stale.Resize(f.Context(), usage(1, 10)), quota.ErrIDUsed)
		require.ErrorIs(f, f.resume(objectKey).Extend(f.Context()), quota.ErrIDUsed)
		assert.EqualValues(f, 40, f.left(client))

		f.age(day - slack)
		_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 10), 0)
		require.ErrorIs(f, err, quota.ErrIDUsed)
		f.age(2 * slack)
		assert.Equal(f, usage(2, 70), f.commit(f.reserveAs(client, objectKey, 10), usage(1, 10)))
	}},
	{"ANamedUploadCountsAfterItsLease", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		f.reserveAs(client, "again", 100)
		f.wait(lease)
		f.reserveAs(client, "again", 100)
		f.wait(lease)
		f.commit(f.reserve(client, usage(1, 100)), usage(1, 100))
		for _, id := range []string{"again", "again", "never reserved", "never reserved"} {
			f.commit(f.resume(id), usage(1, 10))
		}
		assert.Equal(f, usage(3, 120), f.get("u"))
	}},
	{"ANamedUploadAfterItsLeaseCountsOnTheDayOfItsCommit", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		var early []*quota.Reservation
		for _, id := range []string{"kept", "read", "unread"} {
			r, err := client.ReserveAs(f.Context(), "u", id, usage(1, 10), 11*time.Hour)
			require.NoError(f, err)
			early = append(early, r)
		}
		f.clock.Advance(21 * time.Hour)
		f.commit(f.resume("unread"), usage(1, 10))
		assert.EqualValues(f, 90, f.left(client))
		f.commit(f.resume("read"), usage(1, 10))
		assert.Equal(f, usage(3, 30), f.commit(early[0], usage(1, 10)))
		assert.Zero(f, f.get("u"))
	}},
	{"ACommitFreesAHoldThatItHasNeverSeen", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		f.reserveAs(client, "replaced", 10)
		before, stale := f.resume("new"), f.resume("replaced")
		require.NoError(f, f.resume("replaced").Release(f.Context()))
		f.reserveAs(client, "new", 10)
		f.reserveAs(client, "replaced", 10)
		f.commit(before, usage(1, 10))
		f.commit(stale, usage(1, 10))
		assert.EqualValues(f, 80, f.left(client))
	}},
	{"ManyOpenUploadsAddUp", func(f *fixture) {
		const open = 100
		client := f.limited(quota.MaxFiles(open))
		for id := range open {
			f.reserveAs(client, strconv.Itoa(id), 1)
		}
		assert.EqualValues(f, open, f.refusal(client, usage(1, 1)).Held)
		for id := range open {
			f.commit(f.resume(strconv.Itoa(id)), usage(int64(id%2), 1))
		}
		assert.EqualValues(f, open/2, f.left(client))
	}},
	{"UsersWithHoldsAreListed", func(f *fixture) {
		f.reserveAs(f.client, objectKey, 1)
		f.add("no holds", usage(1, 1))
		var users []string
		err := quota.WithHolds(f.Store).ScanHolders(f.Context(), func(page []string) error {
			users = append(users, page...)
			return nil
		})
		if errors.Is(err, errors.ErrUnsupported) {
			f.Skip("it is no HoldStore")
		}
		require.NoError(f, err)
		assert.Contains(f, users, "u")
		assert.NotContains(f, users, "no holds")
	}},
	{"ALongLeaseOutlastsShortOnesAndKeepsItsDay", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100).Over(10))
		_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 60), 7*day)
		require.NoError(f, err)
		f.reserveAs(client, objectKey, 60)
		require.NoError(f, f.reserve(client, usage(1, 1)).Release(f.Context()))
		f.wait(7*day - time.Hour)
		assert.EqualValues(f, 40, f.left(client))
		f.commit(f.resume(objectKey), usage(1, 60))
		assert.Equal(f, usage(1, 60), f.get("u"))
	}},
	{"RacingRepeatsHoldOnceAndCountOnce", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		race := func(call func()) {
			var wg sync.WaitGroup
			for range 16 {
				wg.Go(call)
			}
			wg.Wait()
		}
		race(func() {
			_, err := client.ReserveAs(f.Context(), "u", objectKey, usage(1, 60), 0)
			assert.NoError(f, err)
		})
		assert.EqualValues(f, 40, f.left(client))
		race(func() {
			_, err := client.ReserveAs(f.Context(), "u", "too much", usage(1, 41), 0)
			assert.True(f, errors.Is(err, quota.ErrOverLimit), "got %v", err)
		})
		var counted atomic.Int64
		race(func() {
			if r, err := client.Resume(f.Context(), "u", objectKey); assert.NoError(f, err) {
				if result := r.CommitAs(f.Context(), "", usage(1, 60)); assert.NoError(f, result.Err) && !result.Duplicate {
					counted.Add(1)
				}
			}
		})
		assert.EqualValues(f, 1, counted.Load())
		assert.EqualValues(f, 40, f.left(client))
	}},
}
