package standing

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

func TestEachKindOfLimitSaysWhenRoomReturns(t *testing.T) {
	store, err := memstore.New(&memstore.Options{TTL: 32 * 24 * time.Hour, Now: clocktest.New().Now})
	require.NoError(t, err)
	defer store.Close()
	s := quotatest.On(t, store,
		quota.MaxFiles(3), quota.MaxFiles(4).Over(7), quota.MaxBytes(1<<20).PerMonth(),
		quota.MaxBytes(8000).Stored(5000, quotatest.Day(t, "2026-02-28")))
	reader := Reader{Client: s.Client, Store: store}
	outlooks := func(user string) (lines []string) {
		report, err := reader.Report(t.Context(), user)
		require.NoError(t, err)
		for _, l := range report.Limits {
			lines = append(lines, l.Text+": "+l.Amount(l.Left)+", "+l.Outlook())
		}
		return lines
	}
	assert.Equal(t, "3 files/day: 3 files, all is free", outlooks("u")[0])

	require.NoError(t, store.Add(t.Context(), quota.Write{Key: quota.Key{User: "u", Day: s.Today().AddDays(-2)}, Delta: quotatest.Uploads(2)}).Err)
	s.MustAdd("u", quotatest.Uploads(3))
	assert.Equal(t, []string{
		"3 files/day: 0 files, 2026-03-02 00:00 UTC",
		"4 files/7 days: 0 files, 2026-03-06 00:00 UTC",
		"1 MiB/month: 1021.1 KiB, 2026-04-01 00:00 UTC",
		"7.8 KiB stored: 0 B, after a delete",
	}, outlooks("u"))

	_, err = s.Reserve(t.Context(), "holder", quotatest.Upload)
	require.NoError(t, err)
	assert.Equal(t, "3 files/day: 2 files, 2026-03-01 12:05 UTC", outlooks("holder")[0])
	report, err := reader.Report(t.Context(), "holder")
	require.NoError(t, err)
	assert.Equal(t, []Hold{{s.Today(), quotatest.Upload, s.Now().Add(5 * time.Minute)}}, report.Holds, "a look places no hold")
	assert.Equal(t, "75% of 7.8 KiB stored", Fullest(report.Limits), "the hold counts")
}

// The forecast must say what the client itself says when each moment comes.
func TestAForecastComesTrue(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		store, err := memstore.New(&memstore.Options{TTL: 90 * 24 * time.Hour, Now: clocktest.New().Now})
		require.NoError(rt, err)
		defer store.Close()
		s := quotatest.On(t, store, quota.MaxFiles(6), quota.MaxBytes(20_000).Stored(0, quotatest.Day(t, "2026-02-19")),
			quota.MaxFiles(12).Over(7), quota.MaxBytes(9000).PerMonth())
		for range rapid.IntRange(0, 2).Draw(rt, "holds") {
			_, err := s.Reserve(t.Context(), "u", quotatest.Upload)
			require.NoError(rt, err)
			s.Clock.Advance(time.Second)
		}
		for ago, n := range rapid.SliceOfN(rapid.Int64Range(-2, 6), 0, 9).Draw(rt, "uploads") {
			write := quota.Write{Key: quota.Key{User: "u", Day: s.Today().AddDays(-ago)}, Delta: quotatest.Uploads(n)}
			require.NoError(rt, store.Add(t.Context(), write).Err)
		}
		reader := Reader{Client: s.Client, Store: store}
		report, err := reader.Report(t.Context(), "u")
		require.NoError(rt, err)
		steps, err := reader.Forecast(t.Context(), report)
		require.NoError(rt, err)

		leftAt := func(at time.Time) []int64 {
			s.Clock.Advance(at.Sub(s.Now()))
			limits, err := reader.Limits(t.Context(), "u")
			require.NoError(rt, err)
			return Report{Limits: limits}.Left()
		}
		last, end := report.Left(), s.Now().AddDate(0, 2, 0)
		for _, step := range steps {
			if step.At.Hour() == 0 { // of the holds, only some have a step
				assert.Equal(rt, last, leftAt(step.At.Add(-time.Hour)), "no step is missing")
			}
			last = leftAt(step.At)
			assert.Equal(rt, last, step.Left)
		}
		assert.Equal(rt, last, leftAt(end), "nothing returns after the last step")
	})
}

func TestPercentIsFullOnlyAtTheLimit(t *testing.T) {
	assert.EqualValues(t, 99, percent(math.MaxInt64-1, math.MaxInt64))
	assert.EqualValues(t, 100, percent(0, 0))
	assert.EqualValues(t, math.MaxInt64, percent(math.MaxInt64, 1))
}
