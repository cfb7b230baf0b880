package e2e_test

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
)

const raceLimit = 100_000

// raceForOneLimit has 4 clients of 75 goroutines want several times the room.
func raceForOneLimit(t *testing.T, user string, open func() quota.Store) {
	var (
		wg      sync.WaitGroup
		granted atomic.Int64
		start   = make(chan struct{})
		s       quotatest.Subject
	)
	for range 4 {
		client := quotatest.On(t, open(), quota.MaxBytes(raceLimit))
		client.MustGet(user)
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
	assert.Equal(t, granted.Load(), s.MustGet(user).Bytes)
	t.Logf("granted %d of %d", granted.Load(), raceLimit)
	_, err := s.Reserve(t.Context(), user, usage(1, raceLimit-granted.Load()))
	require.NoError(t, err, "all the rest can be used")
	_, err = s.Reserve(t.Context(), user, usage(1, 1))
	require.ErrorIs(t, err, quota.ErrOverLimit)
}

// tryUpload returns the bytes that it committed.
func tryUpload(t *testing.T, s quotatest.Subject, user string, want quota.Usage, commit bool) int64 {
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
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		raceForOneLimit(t, t.Name(), func() quota.Store { return quotatest.RedisStore(t, server.Client(), opts) })
	})
}

func TestClientsRaceForOneLimitOnACluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		raceForOneLimit(t, t.Name(), func() quota.Store { return quotatest.RedisStore(t, cluster.Client(), opts) })
	})
}

func TestClientsRaceForOneLimitThroughRedirects(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	open := func() quota.Store { return quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{}) }
	s := quotatest.On(t, open())
	for _, stays := range []string{"counter", "holds"} {
		// Keys that exist stay on the old node, and new ones go to the other.
		if stays == "counter" {
			s.MustAdd(stays, quota.Usage{})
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
		s := quotatest.OnRedis(t, redistest.Dial(t, &redis.Options{Addr: addr}), quota.RedisOptions{}, limit)
		_, err := s.Reserve(t.Context(), "u", upload)
		fmt.Println(err)
		<-t.Context().Done()
	}
	server := redistest.Start(t)
	child := childtest.Start(t, server.Addr)
	require.True(t, child.Output.Scan())
	require.Equal(t, "<nil>", child.Output.Text())
	child.Wait()
	quotatest.AwaitExpiries(t, server)

	s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}, limit)
	refusal := quotatest.Refusal(t, s.Client, upload)
	assert.Equal(t, s.Now().Add(5*time.Minute), refusal.RetryAt)
	s.Clock.Advance(10 * time.Minute)
	r, err := s.Reserve(t.Context(), "u", upload)
	require.NoError(t, err)
	require.NoError(t, r.Release(t.Context()))
	require.NoError(t, s.Close())
	assert.Zero(t, server.Admin.DBSize(t.Context()).Val(), "the lapsed hold is swept")
}
