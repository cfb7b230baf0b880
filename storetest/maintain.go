package storetest

import (
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

func (f *fixture) scan(from, to quota.Day) map[quota.Key]quota.Counter {
	f.Helper()
	found := map[quota.Key]quota.Counter{}
	require.NoError(f, f.Store.Scan(f.Context(), from, to, func(page []quota.Counter) error {
		for _, c := range page {
			found[c.Key] = c
		}
		return nil
	}))
	return found
}

func (f *fixture) correct(old, right quota.Usage) error {
	return f.Store.Correct(f.Context(), []quota.Correction{{Key: f.key("u"), Old: old, New: right}})[0]
}

var maintainTests = []test{
	{"ScanFindsTheChosenDays", func(f *fixture) {
		const users = 400
		var events []quota.Event
		for i := range 3 * users {
			at := f.clock.Now().AddDate(0, 0, i%3)
			events = append(events, quota.Event{User: strconv.Itoa(i / 3), At: at, Delta: usage(1, int64(i))})
		}
		f.apply(events...)

		middle := f.today.AddDays(1)
		found := f.scan(middle, middle)
		require.Len(f, found, users)
		for i := range users {
			c := found[quota.Key{User: strconv.Itoa(i), Day: middle}]
			require.NoError(f, c.Err)
			require.Equal(f, usage(1, int64(3*i+1)), c.Usage)
			f.assertTTL(quota.DefaultTTL, c.TTL)
		}
		assert.Len(f, f.scan(middle, quota.Day{}), 2*users)
		assert.Len(f, f.scan(quota.Day{}, middle), 2*users)
		assert.Len(f, f.scan(quota.Day{}, quota.Day{}), 3*users)
	}},
	{"AVisitorCanWriteAndStopTheScan", func(f *fixture) {
		f.add("u", usage(1, 1))
		stop := errors.New("stop")
		require.ErrorIs(f, f.Store.Scan(f.Context(), f.today, f.today, func([]quota.Counter) error {
			f.add("u", usage(1, 1))
			return stop
		}), stop)
		assert.Equal(f, usage(2, 2), f.get("u"))
	}},
	{"LookupTellsZeroFromAbsent", func(f *fixture) {
		f.add("zero", usage(0, 0))
		assert.Positive(f, f.lookup("zero").TTL)
		assert.Equal(f, quota.Counter{Key: f.key("absent")}, f.lookup("absent"))
	}},
	{"ACorrectionKeepsTheExpiry", func(f *fixture) {
		f.add("u", usage(5, 50))
		f.age(day)
		require.NoError(f, f.correct(usage(5, 50), usage(2, 70)))
		assert.Equal(f, usage(2, 70), f.get("u"))
		f.assertTTL(quota.DefaultTTL-day, f.lookup("u").TTL)
	}},
	{"ACorrectionCreatesAMissingCounter", func(f *fixture) {
		require.NoError(f, f.correct(usage(0, 0), usage(2, 70)))
		assert.Equal(f, usage(2, 70), f.get("u"))
		f.assertTTL(quota.DefaultTTL, f.lookup("u").TTL)
		assert.Len(f, f.scan(quota.Day{}, quota.Day{}), 1)
	}},
	{"ACorrectionKeepsAWriteSinceItsRead", func(f *fixture) {
		read := f.add("u", usage(5, 50))
		f.add("u", usage(1, 7))
		require.NoError(f, f.correct(read, usage(2, 20)))
		assert.Equal(f, usage(3, 27), f.get("u"))
		require.NoError(f, f.correct(usage(3, 27), usage(9, 9)), "a fresh read can correct again")
		assert.Equal(f, usage(9, 9), f.get("u"))
	}},
	{"RacingJobsCorrectOnce", func(f *fixture) {
		read := f.add("u", usage(5, 50))
		errs := make([]error, 8)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { errs[i] = f.correct(read, usage(7, 70)) })
		}
		wg.Wait()
		conflicts := 0
		for _, err := range errs {
			if err != nil {
				require.ErrorIs(f, err, quota.ErrConflict)
				conflicts++
			}
		}
		assert.Equal(f, len(errs)-1, conflicts)
		assert.Equal(f, usage(7, 70), f.get("u"))
	}},
	{"ACorrectionOfAnExpiredCounterConflicts", func(f *fixture) {
		read := f.add("u", usage(5, 50))
		f.age(quota.DefaultTTL + slack)
		require.ErrorIs(f, f.correct(read, usage(1, 1)), quota.ErrConflict)
		assert.Zero(f, f.lookup("u").TTL)
	}},
	{"PutSetsTheValueAndTheExpiry", func(f *fixture) {
		f.add("old", usage(5, 50))
		require.NoError(f, f.Store.Put(f.Context(), []quota.Counter{
			{Key: f.key("old"), Usage: usage(1, 2), TTL: time.Hour},
			{Key: f.key("new"), Usage: usage(3, 4), TTL: quota.NoExpiry},
		}))
		assert.Equal(f, usage(2, 3), f.add("old", usage(1, 1)))
		f.assertTTL(time.Hour, f.lookup("old").TTL)
		assert.Equal(f, usage(3, 4), f.get("new"))
		f.assertTTL(quota.DefaultTTL, f.lookup("new").TTL)
		assert.Equal(f, quota.DefaultTTL, f.Store.TTL())
	}},
}
