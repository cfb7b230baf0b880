package rediscounter

import (
	"log/slog"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/redistest"
)

func start(t *testing.T) (*Counters, *redistest.Server) {
	server := redistest.Start(t)
	pipe := redispipe.New(server.Client(), redispipe.Options{Logger: slog.Default()})
	t.Cleanup(func() { assert.NoError(t, pipe.Close()) })
	return New(&redisexpiry.Keeper{Pipe: pipe}, time.Hour, false), server
}

func TestAnUndoneHalfShowsInNoLaterTotal(t *testing.T) {
	c, server := start(t)
	server.Do("hset", "k", BytesField, 1)
	results := c.Apply(t.Context(), []Write{
		{Key: "k", Delta: driver.Usage{Files: math.MinInt64, Bytes: math.MaxInt64}, ID: "e", IDKey: "id"},
		{Key: "k", Delta: driver.Usage{Files: 1, Bytes: 1}},
	})
	require.ErrorIs(t, results[0].Err, driver.ErrOverflow)
	assert.Equal(t, driver.Result{Total: driver.Usage{Files: 1, Bytes: 2}}, results[1])
	require.NoError(t, c.pipe.Close())
	assert.Equal(t, []string{"k"}, server.Admin.Keys(t.Context(), "*").Val(), "the claim is released")
}

func TestOnlyOurOwnClaimsAreDeleted(t *testing.T) {
	c, server := start(t)
	server.Do("mset", "ours", "?1", "theirs", "?2")
	c.deleteOwn(t.Context(), map[string]string{"ours": "?1", "theirs": "?1", "gone": "?1"})
	assert.Equal(t, []string{"theirs"}, server.Admin.Keys(t.Context(), "*").Val())
}

func TestAClaimReadsAsUnsure(t *testing.T) {
	c, server := start(t)
	server.Do("mset", "counted", "1", "scripted", "77", "claimed", "?77")
	ids, err := c.LookupIDs(t.Context(), []string{"counted", "scripted", "claimed", "new"})
	require.NoError(t, err)
	assert.Equal(t, []ID{{"counted", -1, false}, {"scripted", -1, false}, {"claimed", -1, true}, {}}, ids)
}

func TestABusyCounterGetsALostExpiryWithinTwoMinutes(t *testing.T) {
	c, server := start(t)
	clock := clocktest.At(time.Now())
	c.expiry.Now = clock.Now
	add := func() time.Duration {
		require.NoError(t, c.Add(t.Context(), Write{Key: "k", Delta: driver.Usage{Files: 1, Bytes: 1}}).Err)
		return server.Admin.TTL(t.Context(), "k").Val()
	}
	add()
	server.Do("persist", "k")
	assert.Negative(t, add())
	for range 11 {
		clock.Advance(10 * time.Second)
		add()
	}
	clock.Advance(10 * time.Second)
	assert.Positive(t, add())
}
