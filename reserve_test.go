package quota_test

import (
	"context"
	"errors"
	"log/slog"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/clocktest"
	"github.com/quota/quota/internal/quotatest"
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
