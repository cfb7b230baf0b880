package quota_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

func TestTheResetIsRightOnADayWithoutMidnight(t *testing.T) {
	santiago := zone(t, "America/Santiago")
	clock := clocktest.At(time.Date(2021, 9, 4, 23, 30, 0, 0, santiago))
	client := memoryClient(t, &quota.Options{Now: clock.Now, Location: santiago, Limits: quotatest.Limits(quota.MaxFiles(1))})
	for _, want := range []struct{ day, reset string }{
		{"2021-09-04", "2021-09-05T01:00:00-03:00"},
		{"2021-09-05", "2021-09-06T00:00:00-03:00"},
		{"2021-09-06", "2021-09-07T00:00:00-03:00"},
	} {
		assert.Equal(t, want.day, client.Today().String())
		total, err := client.Add(t.Context(), "u", upload)
		require.NoError(t, err)
		assert.Equal(t, upload, total)
		reset := quotatest.Refusal(t, client, upload).RetryAt
		assert.Equal(t, want.reset, reset.Format(time.RFC3339))
		clock.Advance(reset.Sub(clock.Now()))
	}
}

func TestWhatCanNeverFitHasNoRetryTime(t *testing.T) {
	s := quotatest.On(t, memoryStore(t), quota.MaxFiles(0), quota.MaxBytes(10))
	refusal := quotatest.Refusal(t, s.Client, usage(0, 11))
	assert.Zero(t, refusal.RetryAt)
	require.EqualError(t, refusal, "over the limit of 10 bytes a day: 11 can never fit")
}

func TestHugeDaysDoNotWrapALimit(t *testing.T) {
	s := quotatest.On(t, memoryStore(t), quota.MaxBytes(math.MaxInt64).Over(2))
	s.MustAdd("u", usage(0, math.MaxInt64))
	s.Clock.Advance(oneDay)
	s.MustAdd("u", usage(0, math.MaxInt64))
	assert.Zero(t, quotatest.Refusal(t, s.Client, usage(0, 1)).Left)
}

func TestLimitsAreChosenAtEachCall(t *testing.T) {
	broken := errors.New("no plan")
	client := memoryClient(t, &quota.Options{Limits: func(_ context.Context, user string) ([]quota.Limit, error) {
		switch user {
		case "free":
			return []quota.Limit{quota.MaxBytes(1)}, nil
		case "too long":
			return []quota.Limit{quota.MaxBytes(1).Over(31)}, nil
		case "paid":
			return nil, nil
		}
		return nil, broken
	}})
	for user, want := range map[string]error{"free": quota.ErrOverLimit, "too long": quota.ErrInvalid, "paid": nil, "other": broken} {
		_, err := client.Reserve(t.Context(), user, upload)
		require.ErrorIs(t, err, want, user)
	}
}

func TestShadowModeReportsAndGrants(t *testing.T) {
	var (
		log      strings.Builder
		shadowed int
	)
	client := memoryClient(t, &quota.Options{
		Shadow: true, Limits: quotatest.Limits(quota.MaxBytes(1)), Logger: slog.New(slog.NewTextHandler(&log, nil)),
		Observer: quota.Observer{Refusal: func(_ *quota.LimitError, shadow bool) {
			assert.True(t, shadow)
			shadowed++
		}},
	})
	r, err := client.Reserve(t.Context(), "u", upload)
	require.NoError(t, err)
	total, err := r.Commit(t.Context(), upload)
	require.NoError(t, err)
	assert.Equal(t, upload, total)
	assert.Equal(t, 1, shadowed)
	assert.Contains(t, log.String(), "can never fit")
}

func TestALimitPerMonth(t *testing.T) {
	berlin := zone(t, "Europe/Berlin")
	clock := clocktest.At(time.Date(2026, 9, 30, 23, 59, 0, 0, berlin))
	limit := quota.MaxBytes(100).PerMonth()
	client := agingClient(t, clock, 32*oneDay, quota.Options{Location: berlin, Limits: quotatest.Limits(limit)})
	september := mustReserve(t, client, 10)
	clock.Advance(time.Minute)
	mustCommit(t, mustReserve(t, client, 100), 100)
	require.NoError(t, september.Resize(t.Context(), usage(1, 100)))

	november := time.Date(2026, 11, 1, 0, 0, 0, 0, berlin)
	for _, at := range []time.Time{clock.Now(), november.Add(-time.Second)} { // October has an hour more
		clock.Advance(at.Sub(clock.Now()))
		require.EqualError(t, quotatest.Refusal(t, client, usage(1, 1)),
			"over the limit of 100 bytes a month: 100 used, 0 reserved and 1 wanted; there is room again at 2026-11-01T00:00:00+01:00")
	}
	clock.Advance(time.Second)
	mustReserve(t, client, 100)
}

func agingClient(t *testing.T, clock *clocktest.Clock, ttl time.Duration, opts quota.Options) *quota.Client {
	store, err := memstore.New(&memstore.Options{Now: clock.Now, TTL: ttl})
	require.NoError(t, err)
	opts.Now = clock.Now
	client, err := quota.New(store, &opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return client
}

func mustReserve(t *testing.T, client *quota.Client, bytes int64) *quota.Reservation {
	t.Helper()
	r, err := client.Reserve(t.Context(), "u", usage(1, bytes))
	require.NoError(t, err)
	return r
}

func mustCommit(t *testing.T, r *quota.Reservation, bytes int64) {
	t.Helper()
	_, err := r.Commit(t.Context(), usage(1, bytes))
	require.NoError(t, err)
}

func TestLimitsThatCannotBeEnforced(t *testing.T) {
	clock := clocktest.New()
	today, most := quota.DayOf(clock.Now()), quota.MaxBytes(100)
	for _, tc := range []struct {
		limit quota.Limit
		ttl   time.Duration
		zone  string
		want  string
	}{
		{most, time.Hour, "UTC", "must be 24h0m0s"},
		{most.PerMonth(), 30 * oneDay, "UTC", "the store's TTL is 720h0m0s, and must be 744h0m0s or more"},
		{most.PerMonth(), 31 * oneDay, "Europe/Berlin", "must be 745h0m0s"},
		{most.PerMonth(), 31 * oneDay, "Asia/Shanghai", ""},
		{most.Over(quota.CalendarMonth), 32 * oneDay, "UTC", "needs 1 to 3660 days"},
		{most.Stored(0, today.AddDays(-30)), 30 * oneDay, "UTC", ""},
		{most.Stored(0, today.AddDays(-31)), 30 * oneDay, "UTC", "is from 2026-01-29, older than the counters"},
		{most.Stored(0, today), 30 * oneDay, "UTC", "which has not come"},
		{most.Stored(0, quota.Day{}), 30 * oneDay, "UTC", "and its day"},
		{most.Stored(-1, today.AddDays(-1)), 30 * oneDay, "UTC", "a base of 0 or more"},
		{most.Stored(1, today).Over(2), 30 * oneDay, "UTC", ""},
		{quota.Limit{quota.Bytes, 100, quota.AllDays}, 30 * oneDay, "UTC", "needs a base"}, // released programs may leave out the names
	} {
		client := agingClient(t, clock, tc.ttl, quota.Options{Location: zone(t, tc.zone), Limits: quotatest.Limits(tc.limit)})
		if _, err := client.Remaining(t.Context(), "u"); tc.want == "" {
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, quota.ErrInvalid)
			require.ErrorContains(t, err, tc.want)
		}
	}
}

func TestALimitOnWhatIsStored(t *testing.T) {
	clock := clocktest.New()
	first := quota.DayOf(clock.Now())
	limit := quota.MaxBytes(100).Stored(70, first.AddDays(-1))
	client := agingClient(t, clock, 0, quota.Options{Lease: 2 * oneDay, Limits: func(context.Context, string) ([]quota.Limit, error) {
		return []quota.Limit{limit}, nil
	}})
	mustCommit(t, mustReserve(t, client, 20), 20)
	open := mustReserve(t, client, 5)
	clock.Advance(oneDay)
	for _, limit = range []quota.Limit{limit, limit.Stored(90, first)} {
		refusal := quotatest.Refusal(t, client, usage(1, 6))
		assert.Equal(t, quota.Allowance{Limit: quota.Limit{Unit: quota.Bytes, Max: 100, Days: quota.AllDays}, Used: 90, Held: 5, Left: 5}, refusal.Allowance)
		assert.Equal(t, open.Until(), refusal.RetryAt)
		require.EqualError(t, quotatest.Refusal(t, client, usage(1, 11)),
			"over the limit of 100 bytes stored: 90 used, 5 reserved and 11 wanted; only deleting makes room")
	}
	_, err := client.Add(t.Context(), "u", usage(-1, -70))
	require.NoError(t, err)
	mustReserve(t, client, 75)
	assert.Zero(t, quotatest.Refusal(t, client, usage(1, 1)).Left)
}

func TestAResizeAfterMidnightFitsEachPeriod(t *testing.T) {
	clock := clocktest.At(time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC))
	client := agingClient(t, clock, 3*oneDay, quota.Options{Limits: quotatest.Limits(quota.MaxBytes(100).Over(3))})
	mustCommit(t, mustReserve(t, client, 50), 50)
	clock.Advance(3*oneDay - time.Minute)
	r := mustReserve(t, client, 1)
	clock.Advance(2 * time.Minute) // and the first counter expires
	mustCommit(t, mustReserve(t, client, 40), 40)
	for range 2 {
		require.ErrorIs(t, r.Resize(t.Context(), usage(1, 51)), quota.ErrOverLimit)
		require.NoError(t, r.Resize(t.Context(), usage(1, 50)))
	}
}

func TestANamedReservationThatOutgrowsAnExpiredPeriodMovesToToday(t *testing.T) {
	clock := clocktest.New()
	client := agingClient(t, clock, 2*oneDay, quota.Options{Limits: quotatest.Limits(quota.MaxBytes(100).Over(2))})
	for id, size := range map[string]int64{"kept": 10, "grown": 20} {
		first := client.Today()
		_, err := client.ReserveAs(t.Context(), id, id, usage(1, 10), 2*oneDay)
		require.NoError(t, err)
		clock.Advance(oneDay)
		r, err := client.ReserveAs(t.Context(), id, id, usage(1, size), 0)
		require.NoError(t, err)
		mustCommit(t, r, size)
		got, err := client.Get(t.Context(), id, first)
		require.NoError(t, err)
		assert.Equal(t, id == "kept", got.Files == 1, id)
	}
}

func TestALeaseThatAHostAheadSawLapseIsCheckedAgain(t *testing.T) {
	store := memoryStore(t)
	behind, ahead := quotatest.On(t, store, quota.MaxBytes(100)), quotatest.On(t, store, quota.MaxBytes(100))
	r := mustReserve(t, behind.Client, 100)
	behind.Clock.Advance(5*time.Minute - 2*time.Second)
	ahead.Clock.Advance(5*time.Minute + 2*time.Second)
	mustReserve(t, ahead.Client, 100)
	require.ErrorIs(t, r.Extend(t.Context()), quota.ErrOverLimit)
	require.ErrorIs(t, r.Resize(t.Context(), usage(1, 50)), quota.ErrOverLimit)
}

func TestNamedReservationsRefuseWhatCannotWork(t *testing.T) {
	s := quotatest.On(t, memoryStore(t))
	reject := func(_ *quota.Reservation, err error) {
		t.Helper()
		assert.ErrorIs(t, err, quota.ErrInvalid)
	}
	reject(s.ReserveAs(t.Context(), "u", "", upload, 0))
	reject(s.ReserveAs(t.Context(), "", "id", upload, 0))
	reject(s.ReserveAs(t.Context(), "u", "id", usage(1, -1), 0))
	reject(s.ReserveAs(t.Context(), "u", "id", upload, -1))
	reject(s.ReserveAs(t.Context(), "u", "id", upload, 8*oneDay))
	reject(s.Resume(t.Context(), "u", ""))
	gone, err := s.Resume(t.Context(), "u", "id")
	require.NoError(t, err)
	assert.Zero(t, gone.Until())
	reject(nil, gone.Extend(t.Context()))
}

func TestNoUploadIDIsAnotherOnesMarker(t *testing.T) {
	store := memoryStore(t)
	s := quotatest.On(t, store)
	r, err := s.ReserveAs(t.Context(), "u", "id", upload, 0)
	require.NoError(t, err)
	require.NoError(t, r.CommitAs(t.Context(), "", quota.Usage{}).Err)
	var marker string
	require.NoError(t, store.ScanIDs(t.Context(), func(ids []quota.SeenID) error {
		for _, id := range ids {
			marker = max(marker, id.ID)
		}
		return nil
	}))
	require.Contains(t, marker, "upload-committed:")
	r, err = s.ReserveAs(t.Context(), "u", marker, upload, 0)
	require.NoError(t, err)
	assert.Equal(t, quota.Result{Total: upload}, r.CommitAs(t.Context(), "", upload))
}

// A tripCounter counts the calls that reservations make.
type tripCounter struct {
	quota.Store
	trips atomic.Int64
}

func (s *tripCounter) Add(ctx context.Context, w quota.Write) quota.Result {
	s.trips.Add(1)
	return s.Store.Add(ctx, w)
}

func (s *tripCounter) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	s.trips.Add(1)
	return s.Store.Standing(ctx, w)
}

func (s *tripCounter) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	s.trips.Add(1)
	return s.Store.Range(ctx, user, from, to)
}

func TestEachCrossingWarnsOnce(t *testing.T) {
	var (
		clock    = clocktest.New()
		store    = &tripCounter{Store: memoryStore(t)}
		limit    = quota.MaxBytes(100).Over(7)
		warnings = make(chan quota.Warning, 100)
	)
	client, err := quota.New(store, &quota.Options{
		Now: clock.Now, Limits: quotatest.Limits(limit, quota.MaxFiles(math.MaxInt64)),
		WarnAt: []int{80, 100}, OnWarning: func(_ context.Context, w quota.Warning) { warnings <- w },
	})
	require.NoError(t, err)
	mustCommit(t, mustReserve(t, client, 50), 50)
	clock.Advance(oneDay)

	var commits sync.WaitGroup
	for range 40 {
		r := mustReserve(t, client, 1)
		commits.Go(func() {
			for range 2 {
				_, err := r.Commit(t.Context(), usage(1, 1))
				assert.NoError(t, err)
			}
		})
	}
	commits.Wait()
	require.Len(t, warnings, 1)
	assert.Equal(t, quota.Warning{User: "u", Limit: limit, Percent: 80, Used: 80}, <-warnings)
	assert.EqualValues(t, 41, store.trips.Load())

	_, err = client.Add(t.Context(), "u", usage(-1, -20))
	require.NoError(t, err)
	for range 2 { // a callback comes twice
		r, err := client.Resume(t.Context(), "u", "id")
		require.NoError(t, err)
		mustCommit(t, r, 35)
	}
	require.Len(t, warnings, 2)
	assert.Equal(t, []int{80, 100}, []int{(<-warnings).Percent, (<-warnings).Percent})
	assert.EqualValues(t, 41+1+2*3, store.trips.Load(), "Resume reads, and a named Commit reads and writes")
}

// A deafStore makes writes, and loses the replies to the next ones.
type deafStore struct {
	quota.Store
	lose int
}

func (s *deafStore) Add(ctx context.Context, w quota.Write) quota.Result {
	if s.lose--; s.lose < 0 {
		return s.Store.Add(ctx, w)
	}
	var err error
	if w.ID != "" { // as Redis does without scripts
		err = s.PutIDs(ctx, []quota.SeenID{{User: w.User, ID: w.ID, TTL: w.IDWindow, Unsure: true}})
	}
	return quota.Result{Err: errors.Join(quota.ErrOutcomeUnknown, err)}
}

func TestALostReplyDoesNotUseUpAnID(t *testing.T) {
	store := &deafStore{Store: memoryStore(t), lose: 2}
	s := quotatest.On(t, store)
	_, err := s.ReserveAs(t.Context(), "u", "id", upload, 0)
	require.ErrorIs(t, err, quota.ErrUnavailable)
	require.NotErrorIs(t, err, quota.ErrOutcomeUnknown)
	_, err = s.ReserveAs(t.Context(), "u", "id", upload, 0)
	require.NoError(t, err)
}

func TestWhenEachKindOfLimitResets(t *testing.T) {
	zone := time.FixedZone("", 8*60*60)
	now := time.Date(2028, time.February, 10, 1, 0, 0, 0, zone)
	for limit, want := range map[quota.Limit]time.Time{
		quota.MaxFiles(1):            time.Date(2028, time.February, 11, 0, 0, 0, 0, zone),
		quota.MaxFiles(1).Over(7):    time.Date(2028, time.February, 11, 0, 0, 0, 0, zone),
		quota.MaxFiles(1).PerMonth(): time.Date(2028, time.March, 1, 0, 0, 0, 0, zone),

		quota.MaxFiles(1).Stored(0, quota.DayOf(now).AddDays(-1)): {},
	} {
		assert.Equal(t, want, limit.ResetsAt(now), limit.String())
	}
}

func TestABillingMonth(t *testing.T) {
	for _, c := range []struct {
		from             int
		now, first, next string
	}{
		{15, "2026-03-14", "2026-02-15", "2026-03-15"},
		{15, "2026-03-15", "2026-03-15", "2026-04-15"},
		{15, "2026-01-01", "2025-12-15", "2026-01-15"},
		{31, "2026-02-27", "2026-01-31", "2026-02-28"},
		{31, "2026-02-28", "2026-02-28", "2026-03-31"},
		{30, "2028-03-29", "2028-02-29", "2028-03-30"},
		{1, "2026-12-31", "2026-12-01", "2027-01-01"},
	} {
		limit, next := quota.MaxFiles(2).PerMonthFrom(c.from), quotatest.Day(t, c.next).Start(time.UTC)
		clock := clocktest.At(quotatest.Day(t, c.now).Start(time.UTC).Add(time.Hour))
		client := agingClient(t, clock, 32*oneDay, quota.Options{Limits: quotatest.Limits(limit)})
		first := quotatest.Day(t, c.first).Start(time.UTC)
		_, err := client.Apply(t.Context(), []quota.Event{{User: "u", At: first, Delta: upload}, {User: "u", At: first.Add(-time.Second), Delta: upload}})
		require.NoError(t, err)
		mustCommit(t, mustReserve(t, client, 1), 1)
		assert.Equal(t, next, quotatest.Refusal(t, client, upload).RetryAt, c)
		assert.Equal(t, next, limit.ResetsAt(clock.Now()), c)
	}
	assert.Equal(t, "2 files a month from 15", quota.MaxFiles(2).PerMonthFrom(15).String())
}

func TestLimitsThatNeedOtherOptionsAreRefused(t *testing.T) {
	yesterday := quota.DayOf(time.Now()).AddDays(-1)
	for advice, limit := range map[string]quota.Limit{
		"KeepTotals": quota.MaxFiles(1).InTotal(),
		"InTotal":    quota.MaxFiles(1).Stored(0, yesterday),
		"1 to 31":    quota.MaxFiles(1).PerMonthFrom(32),
	} {
		client, err := quota.New(memoryStore(t), &quota.Options{UploadsOnly: true, Limits: quotatest.Limits(limit)})
		require.NoError(t, err)
		_, err = client.Reserve(t.Context(), "u", upload)
		require.ErrorIs(t, err, quota.ErrInvalid)
		require.ErrorContains(t, err, advice)
	}
	_, err := quota.New(struct{ quota.Store }{memoryStore(t)}, &quota.Options{KeepTotals: true})
	require.ErrorContains(t, err, "Unwrap")
}

func TestACommitWarnsWhenItFillsAShareOfTheTotal(t *testing.T) {
	var warnings []quota.Warning
	limit := quota.MaxBytes(100).InTotal()
	clock := clocktest.New()
	client := agingClient(t, clock, oneDay, quota.Options{
		KeepTotals: true, Limits: quotatest.Limits(limit), WarnAt: []int{80},
		OnWarning: func(_ context.Context, w quota.Warning) { warnings = append(warnings, w) },
	})
	for range 3 {
		mustCommit(t, mustReserve(t, client, 30), 30)
		clock.Advance(2 * oneDay)
	}
	assert.Equal(t, []quota.Warning{{User: "u", Limit: limit, Percent: 80, Used: 90}}, warnings)
}

func TestCheckTellsAProcessThatCountsAnotherWay(t *testing.T) {
	ways := []quota.Options{{}, {KeepTotals: true}, {UploadsOnly: true}, {KeepTotals: true, UploadsOnly: true}}
	for first := range ways {
		store := memoryStore(t)
		for _, way := range append([]int{first}, 0, 1, 2, 3) {
			client, err := quota.New(store, &ways[way])
			require.NoError(t, err)
			if err := client.Check(t.Context()); way == first {
				require.NoError(t, err)
			} else {
				require.ErrorIs(t, err, quota.ErrSettings)
			}
		}
	}
}
