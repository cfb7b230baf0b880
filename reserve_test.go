package quota_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/childtest"
	"github.com/quota/quota/internal/clocktest"
	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/leveldbstore"
)

const raceLimit = 100_000

// raceForOneLimit has 4 clients of 75 goroutines want several times the room.
func raceForOneLimit(t *testing.T, user string, open func() quota.Store) {
	var (
		wg      sync.WaitGroup
		granted atomic.Int64
		start   = make(chan struct{})
		s       subject
	)
	for range 4 {
		client := subjectOn(t, open(), quota.MaxBytes(raceLimit))
		client.get(user)
		for i := range int64(75) {
			wg.Go(func() {
				<-start
				for try := range int64(3) {
					granted.Add(tryUpload(t, client, user, usage(1, 100+(i*37+try*211)%900), i%5 != 0))
				}
			})
		}
		s = client
	}
	close(start)
	wg.Wait()

	assert.LessOrEqual(t, granted.Load(), int64(raceLimit))
	assert.GreaterOrEqual(t, granted.Load(), int64(raceLimit/2))
	assert.Equal(t, granted.Load(), s.get(user).Bytes)
	t.Logf("granted %d of %d", granted.Load(), raceLimit)
	_, err := s.Reserve(t.Context(), user, usage(1, raceLimit-granted.Load()))
	require.NoError(t, err, "all the rest can be used")
	_, err = s.Reserve(t.Context(), user, usage(1, 1))
	require.ErrorIs(t, err, quota.ErrOverLimit)
}

// tryUpload returns the bytes that it committed.
func tryUpload(t *testing.T, s subject, user string, want quota.Usage, commit bool) int64 {
	r, err := s.Reserve(t.Context(), user, want)
	if errors.Is(err, quota.ErrOverLimit) || !assert.NoError(t, err) {
		return 0
	}
	if !commit {
		assert.NoError(t, r.Release(t.Context()))
		return 0
	}
	_, err = r.Commit(t.Context(), want)
	assert.NoError(t, err)
	return want.Bytes
}

func TestClientsRaceForOneLimitOnRedis(t *testing.T) {
	server := redistest.Start(t)
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		raceForOneLimit(t, t.Name(), func() quota.Store { return redisStore(t, server.Client(), opts) })
	})
}

func TestClientsRaceForOneLimitOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	inBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		raceForOneLimit(t, t.Name(), func() quota.Store { return redisStore(t, cluster.Client(), opts) })
	})
}

func TestClientsRaceForOneLimitThroughRedirects(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	open := func() quota.Store { return redisStore(t, cluster.Client(), quota.RedisOptions{}) }
	s := subjectOn(t, open())
	for _, stays := range []string{"counter", "holds"} {
		// Keys that exist stay on the old node, and new ones go to the other.
		if stays == "counter" {
			s.add(stays, quota.Usage{})
		} else {
			_, err := s.Reserve(t.Context(), stays, quota.Usage{})
			require.NoError(t, err)
		}
		slot, from := cluster.Slot(stays)
		move := redistest.BeginMove(slot, cluster.Primaries[from], cluster.Primaries[1-from])
		raceForOneLimit(t, stays, open)
		move.Finish()
	}
}

func TestClientsRaceForOneLimitOnLevelDB(t *testing.T) {
	store, err := leveldbstore.Open(t.TempDir(), nil)
	require.NoError(t, err)
	defer store.Close()
	raceForOneLimit(t, "u", func() quota.Store { return store })
}

func TestAKilledProcessGivesItsRoomBack(t *testing.T) {
	limit := quota.MaxFiles(1)
	if addr, isChild := childtest.Arg(); isChild {
		s := redisSubject(t, redistest.Dial(t, &redis.Options{Addr: addr}), quota.RedisOptions{}, limit)
		_, err := s.Reserve(t.Context(), "u", upload)
		fmt.Println(err)
		<-t.Context().Done()
	}
	server := redistest.Start(t)
	child := childtest.Start(t, server.Addr)
	require.True(t, child.Output.Scan())
	require.Equal(t, "<nil>", child.Output.Text())
	child.Wait()
	awaitExpiries(t, server)

	s := redisSubject(t, server.Client(), quota.RedisOptions{}, limit)
	refusal := refusalOf(t, s.Client, upload)
	assert.Equal(t, s.Now().Add(5*time.Minute), refusal.RetryAt)
	s.clock.Advance(10 * time.Minute)
	r, err := s.Reserve(t.Context(), "u", upload)
	require.NoError(t, err)
	require.NoError(t, r.Release(t.Context()))
	require.NoError(t, s.Close())
	assert.Zero(t, server.Admin.DBSize(t.Context()).Val(), "the lapsed hold is swept")
}

func refusalOf(t *testing.T, client *quota.Client, want quota.Usage) *quota.LimitError {
	t.Helper()
	_, err := client.Reserve(t.Context(), "u", want)
	var refusal *quota.LimitError
	require.ErrorAs(t, err, &refusal)
	return refusal
}

func TestTheResetIsRightOnADayWithoutMidnight(t *testing.T) {
	santiago := zone(t, "America/Santiago")
	clock := clocktest.At(time.Date(2021, 9, 4, 23, 30, 0, 0, santiago))
	client := memoryClient(t, &quota.Options{Now: clock.Now, Location: santiago, Limits: fixedLimits(quota.MaxFiles(1))})
	for _, want := range []struct{ day, reset string }{
		{"2021-09-04", "2021-09-05T01:00:00-03:00"},
		{"2021-09-05", "2021-09-06T00:00:00-03:00"},
		{"2021-09-06", "2021-09-07T00:00:00-03:00"},
	} {
		assert.Equal(t, want.day, client.Today().String())
		total, err := client.Add(t.Context(), "u", upload)
		require.NoError(t, err)
		assert.Equal(t, upload, total)
		reset := refusalOf(t, client, upload).RetryAt
		assert.Equal(t, want.reset, reset.Format(time.RFC3339))
		clock.Advance(reset.Sub(clock.Now()))
	}
}

func TestWhatCanNeverFitHasNoRetryTime(t *testing.T) {
	s := subjectOn(t, memoryStore(t), quota.MaxFiles(0), quota.MaxBytes(10))
	refusal := refusalOf(t, s.Client, usage(0, 11))
	assert.Zero(t, refusal.RetryAt)
	require.EqualError(t, refusal, "over the limit of 10 bytes a day: 11 can never fit")
}

func TestHugeDaysDoNotWrapALimit(t *testing.T) {
	s := subjectOn(t, memoryStore(t), quota.MaxBytes(math.MaxInt64).Over(2))
	s.add("u", usage(0, math.MaxInt64))
	s.clock.Advance(oneDay)
	s.add("u", usage(0, math.MaxInt64))
	assert.Zero(t, refusalOf(t, s.Client, usage(0, 1)).Left)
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
		Shadow: true, Limits: fixedLimits(quota.MaxBytes(1)), Logger: slog.New(slog.NewTextHandler(&log, nil)),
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
