package quota_test

import (
	"context"
	"errors"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

func memoryStore(t testing.TB) *memstore.Store {
	store, err := memstore.New(&memstore.Options{Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func memoryClient(t testing.TB, opts *quota.Options) *quota.Client {
	client, err := quota.New(memoryStore(t), opts)
	require.NoError(t, err)
	return client
}

func zone(t testing.TB, name string) *time.Location {
	loc, err := time.LoadLocation(name)
	require.NoError(t, err)
	return loc
}

func TestNewRefusesWhatCannotWork(t *testing.T) {
	_, err := quota.New(nil, nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
	for _, opts := range []quota.Options{{Lease: -1}, {IDWindow: -1}} {
		_, err = quota.New(memoryStore(t), &opts)
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
}

func TestBadInputChangesNothing(t *testing.T) {
	store := memoryStore(t)
	s, ctx := quotatest.On(t, store), t.Context()
	for _, user := range []string{"", strings.Repeat("x", 257), "\xff"} {
		_, err := s.Add(ctx, user, upload)
		require.ErrorIs(t, err, quota.ErrInvalid)
		_, err = s.Get(ctx, user, s.Today())
		require.ErrorIs(t, err, quota.ErrInvalid)
		_, err = s.Reserve(ctx, user, upload)
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
	for _, e := range []quota.Event{
		{User: "u", ID: strings.Repeat("x", 257)},
		{User: "u", At: time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)},
	} {
		_, err := s.Apply(ctx, []quota.Event{e})
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
	for _, from := range []quota.Day{{}, s.Today().AddDays(1), s.Today().AddDays(-3660)} {
		_, err := s.Range(ctx, "u", from, s.Today())
		require.ErrorIs(t, err, quota.ErrInvalid)
	}
	_, err := s.Reserve(ctx, "u", usage(1, -1))
	require.ErrorIs(t, err, quota.ErrInvalid)

	require.NoError(t, store.Scan(ctx, quota.Day{}, quota.Day{}, func([]quota.Counter) error {
		return errors.New("something was stored")
	}))
}

func TestDaysAreThoseOfTheConfiguredZone(t *testing.T) {
	lateInUTC := time.Date(2026, 3, 1, 23, 30, 0, 0, time.UTC).In(zone(t, "Pacific/Auckland"))
	now := clocktest.At(lateInUTC).Now
	assert.Equal(t, "2026-03-01", memoryClient(t, &quota.Options{Now: now}).Today().String())

	client := memoryClient(t, &quota.Options{Now: now, Location: zone(t, "Asia/Shanghai")})
	_, err := client.Apply(t.Context(), []quota.Event{
		{User: "u", Delta: upload}, {User: "u", At: lateInUTC.Add(-8 * time.Hour), Delta: uploads(2)},
	})
	require.NoError(t, err)
	days, err := client.Range(t.Context(), "u", quotatest.Day(t, "2026-03-01"), client.Today())
	require.NoError(t, err)
	assert.Equal(t, []quota.DayUsage{
		{Day: quotatest.Day(t, "2026-03-01"), Usage: uploads(2)}, {Day: quotatest.Day(t, "2026-03-02"), Usage: upload},
	}, days)
}

func TestADayIsCompleteUntilItsFirstCounterCanExpire(t *testing.T) {
	s := quotatest.On(t, memoryStore(t))
	assert.True(t, s.Complete(s.Today().AddDays(-29)))
	assert.False(t, s.Complete(s.Today().AddDays(-30)))
}

func TestARepeatedIDInOneBatchTakesOverFromAFailedFirst(t *testing.T) {
	s := quotatest.On(t, memoryStore(t))
	s.MustAdd("u", usage(0, 1))
	results, err := s.Apply(t.Context(), []quota.Event{
		{User: "u", ID: "e", Delta: usage(0, math.MaxInt64)}, {User: "u", ID: "e", Delta: usage(0, 2)}, {User: "u", ID: "e", Delta: usage(0, 4)},
	})
	require.ErrorIs(t, err, quota.ErrOverflow)
	assert.Equal(t, []quota.Result{{Total: usage(0, 3)}, {Total: usage(0, 3), Duplicate: true}}, results[1:])
}

func TestTheObserverHearsOfEachCall(t *testing.T) {
	var (
		mu    sync.Mutex
		calls []string
	)
	note := func(s string) {
		mu.Lock()
		defer mu.Unlock()
		calls = append(calls, s)
	}
	client := memoryClient(t, &quota.Options{Limits: quotatest.Limits(quota.MaxFiles(1)), Observer: quota.Observer{
		Call:    func(op, outcome string, _ time.Duration) { note(op + " " + outcome) },
		Refusal: func(err *quota.LimitError, _ bool) { note(err.Limit.String()) },
	}})
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	_, _ = client.Add(t.Context(), "u", upload)
	_, _ = client.Add(t.Context(), "", upload)
	_, _ = client.Get(ended, "u", client.Today())
	_, _ = client.Reserve(t.Context(), "u", upload)
	assert.Equal(t, []string{"add ok", "add invalid", "get canceled", "1 files a day", "reserve over_limit"}, calls)
}
