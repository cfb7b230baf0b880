package quota_test

import (
	"encoding/json"
	"math"
	"math/big"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestParseDayTakesOnlyRealDates(t *testing.T) {
	for _, good := range []string{"0001-01-01", "1969-12-31", "2024-02-29", "9999-12-31"} {
		assert.Equal(t, good, quotatest.Day(t, good).String())
	}
	for _, bad := range []string{"", "2026-02-29", "2026-3-1", "20260301", "0000-01-01", "2026-03-01T00:00:00Z"} {
		_, err := quota.ParseDay(bad)
		require.ErrorIs(t, err, quota.ErrInvalid, bad)
	}
	assert.True(t, quotatest.Day(t, "9999-12-31").AddDays(1).IsZero())
	assert.True(t, quotatest.Day(t, "2026-03-01").AddDays(math.MinInt).IsZero())
}

func TestDayUsageAsJSON(t *testing.T) {
	want := quota.DayUsage{Day: quotatest.Day(t, "2026-03-01"), Usage: upload}
	text, err := json.Marshal(want)
	require.NoError(t, err)
	assert.JSONEq(t, `{"day":"2026-03-01","files":1,"bytes":1000}`, string(text))
	var got quota.DayUsage
	require.NoError(t, json.Unmarshal(text, &got))
	assert.Equal(t, want, got)
}

func TestADayStartsWhereTheOneBeforeEnds(t *testing.T) {
	// Each of these has skipped or repeated a midnight.
	for _, name := range []string{"UTC", "America/Santiago", "America/Havana", "America/Sao_Paulo", "Asia/Beirut", "Atlantic/Azores"} {
		loc := zone(t, name)
		for day := quotatest.Day(t, "2015-01-01"); day.Before(quotatest.Day(t, "2027-01-01")); day = day.AddDays(1) {
			start := day.Start(loc)
			if quota.DayOf(start) != day || quota.DayOf(start.Add(-time.Second)) != day.AddDays(-1) {
				t.Fatalf("%s in %s starts at %s", day, name, start)
			}
		}
	}
}

func TestUsageArithmeticIsExactOrRefused(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, b := rapid.Int64().Draw(t, "a"), rapid.Int64().Draw(t, "b")
		check := func(got quota.Usage, err error, want *big.Int) {
			if !want.IsInt64() {
				require.ErrorIs(t, err, quota.ErrOverflow)
				return
			}
			require.NoError(t, err)
			require.Equal(t, want.Int64(), got.Files+got.Bytes)
		}
		sum, err := usage(a, 0).Add(usage(b, 0))
		check(sum, err, new(big.Int).Add(big.NewInt(a), big.NewInt(b)))
		difference, err := usage(0, a).Sub(usage(0, b))
		check(difference, err, new(big.Int).Sub(big.NewInt(a), big.NewInt(b)))
	})
}
