package storetest

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

const lease = 10 * time.Minute

// limited returns another client on the fixture's store and clock.
func (f *fixture) limited(limits ...quota.Limit) *quota.Client {
	client, err := quota.New(f.Store, &quota.Options{
		Now:    f.clock.Now,
		Lease:  lease,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
	})
	require.NoError(f, err)
	return client
}

// wait passes time for the client, and for the store if it can.
func (f *fixture) wait(d time.Duration) {
	f.clock.Advance(d)
	if f.Advance != nil {
		f.Advance(d)
	}
}

func (f *fixture) reserve(client *quota.Client, want quota.Usage) *quota.Reservation {
	f.Helper()
	r, err := client.Reserve(f.Context(), "u", want)
	require.NoError(f, err)
	return r
}

func (f *fixture) refusal(client *quota.Client, want quota.Usage) *quota.LimitError {
	f.Helper()
	_, err := client.Reserve(f.Context(), "u", want)
	require.ErrorIs(f, err, quota.ErrOverLimit)
	var refusal *quota.LimitError
	require.ErrorAs(f, err, &refusal)
	return refusal
}

func (f *fixture) commit(r *quota.Reservation, actual quota.Usage) quota.Usage {
	f.Helper()
	total, err := r.Commit(f.Context(), actual)
	require.NoError(f, err)
	return total
}

// left returns the room under the client's first limit.
func (f *fixture) left(client *quota.Client) int64 {
	f.Helper()
	allowances, err := client.Remaining(f.Context(), "u")
	require.NoError(f, err)
	return allowances[0].Left
}

var reserveTests = []test{
	{"AReservationHoldsRoomAndBillsNothing", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		r := f.reserve(client, usage(1, 60))
		assert.Zero(f, f.get("u"))
		assert.Empty(f, f.scan(quota.Day{}, quota.Day{}))
		assert.EqualValues(f, 40, f.left(client))
		assert.Equal(f, quota.Allowance{Limit: quota.MaxBytes(100), Held: 60, Left: 40}, f.refusal(client, usage(1, 41)).Allowance)
		assert.EqualValues(f, 40, f.left(client), "a refusal spends nothing")

		assert.Equal(f, usage(1, 25), f.commit(r, usage(1, 25)))
		assert.EqualValues(f, 75, f.left(client))
		f.reserve(client, usage(1, 75))
	}},
	{"CommitAndReleaseAreSafeToRepeat", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		committed, released := f.reserve(client, usage(1, 10)), f.reserve(client, usage(1, 20))
		f.reserve(client, usage(1, 30))
		for range 2 {
			assert.Equal(f, usage(1, 10), f.commit(committed, usage(1, 10)))
			require.NoError(f, committed.Release(f.Context()))
			require.NoError(f, released.Release(f.Context()))
		}
		assert.Equal(f, usage(1, 10), f.get("u"))
		assert.EqualValues(f, 60, f.left(client))
	}},
	{"ADuplicateCommitFreesItsRoom", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		for _, duplicate := range []bool{false, true} {
			result := f.reserve(client, usage(1, 30)).CommitAs(f.Context(), "upload", usage(1, 30))
			assert.Equal(f, quota.Result{Total: usage(1, 30), Duplicate: duplicate}, result)
			assert.EqualValues(f, 70, f.left(client))
		}
	}},
	{"LimitsAreAllOrNothing", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100), quota.MaxFiles(2))
		f.reserve(client, usage(2, 10))
		assert.Equal(f, quota.MaxFiles(2), f.refusal(client, usage(1, 10)).Limit)
		assert.EqualValues(f, 90, f.left(client))
	}},
	{"ALimitCanSpanDays", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100).Over(3))
		for ago, bytes := range []int64{10, 20, 60, 1000} {
			f.apply(quota.Event{User: "u", At: f.clock.Now().AddDate(0, 0, -ago), Delta: usage(1, bytes)})
		}
		refusal := f.refusal(client, usage(1, 80))
		assert.EqualValues(f, 90, refusal.Used)
		assert.Equal(f, f.today.AddDays(2).Start(time.UTC), refusal.RetryAt)
		f.reserve(client, usage(1, 10))
	}},
	{"ALimitOverDaysHoldsAcrossMidnight", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100).Over(30))
		f.wait(12*time.Hour - time.Minute)
		early := f.reserve(client, usage(1, 1))
		f.wait(2 * time.Minute)
		f.commit(f.reserve(client, usage(1, 99)), usage(1, 99))
		require.ErrorIs(f, early.Resize(f.Context(), usage(1, 100)), quota.ErrOverLimit)

		f.clock.Advance(-time.Minute - time.Second) // a host whose clock is behind
		assert.EqualValues(f, 99, f.refusal(client, usage(1, 1)).Used)
	}},
	{"ANegativeDayIsNotFull", func(f *fixture) {
		f.add("u", usage(-3, -500))
		f.reserve(f.limited(quota.MaxBytes(100), quota.MaxFiles(1)), usage(1, 100))
	}},
	{"ALeaseLapsesAndALateCommitCountsOnce", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		r := f.reserve(client, usage(1, 100))
		assert.Equal(f, f.clock.Now().Add(lease), f.refusal(client, usage(1, 1)).RetryAt)
		f.wait(lease)
		assert.EqualValues(f, 100, f.left(client))
		f.reserve(client, usage(1, 1))
		require.ErrorIs(f, r.Extend(f.Context()), quota.ErrOverLimit)

		f.wait(day)
		f.commit(r, usage(1, 100))
		f.commit(r, usage(1, 100))
		assert.Equal(f, usage(1, 100), f.get("u"), "it counts on the day of the reservation")
		assert.EqualValues(f, 100, f.left(client))
	}},
	{"ExtendKeepsTheRoom", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		r := f.reserve(client, usage(1, 70))
		for range 5 {
			f.wait(lease / 2)
			require.NoError(f, r.Extend(f.Context()))
			assert.EqualValues(f, 30, f.left(client))
		}
		assert.Equal(f, f.clock.Now().Add(lease), r.Until())
	}},
	{"ARefusedResizeKeepsTheOldRoom", func(f *fixture) {
		client := f.limited(quota.MaxBytes(100))
		f.reserve(client, usage(1, 20))
		r := f.reserve(client, usage(1, 50))
		require.NoError(f, r.Resize(f.Context(), usage(1, 70)))
		require.ErrorIs(f, r.Resize(f.Context(), usage(1, 81)), quota.ErrOverLimit)
		assert.EqualValues(f, 10, f.left(client))
		require.NoError(f, r.Release(f.Context()))
		assert.EqualValues(f, 80, f.left(client))
	}},
	{"RacingCallersNeverPassTheLimit", func(f *fixture) {
		const limit = 1000
		client := f.limited(quota.MaxBytes(limit))
		var (
			wg      sync.WaitGroup
			granted atomic.Int64
		)
		for i := range int64(100) {
			wg.Go(func() {
				want := usage(1, 10+i%20)
				r, err := client.Reserve(f.Context(), "u", want)
				if errors.Is(err, quota.ErrOverLimit) || !assert.NoError(f, err) {
					return
				}
				granted.Add(want.Bytes)
				_, err = r.Commit(f.Context(), want)
				assert.NoError(f, err)
			})
		}
		wg.Wait()
		assert.LessOrEqual(f, granted.Load(), int64(limit))
		assert.GreaterOrEqual(f, granted.Load(), int64(limit/2))
		assert.Equal(f, granted.Load(), f.get("u").Bytes)
		f.reserve(client, usage(1, limit-granted.Load()))
	}},
}
