package redisstore

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/testing/clocktest"
)

func TestAnUndoneHalfShowsInNoLaterTotal(t *testing.T) {
	c, server := start(t)
	server.Do("hset", counterOfU, BytesField, 1)
	results := c.Apply(t.Context(), []driver.Write{
		{Key: keyOfU, Delta: driver.Usage{Files: math.MinInt64, Bytes: math.MaxInt64}, ID: "e"},
		{Key: keyOfU, Delta: driver.Usage{Files: 1, Bytes: 1}},
	})
	require.ErrorIs(t, results[0].Err, driver.ErrOverflow)
	assert.Equal(t, driver.Result{Total: driver.Usage{Files: 1, Bytes: 2}}, results[1])
	require.NoError(t, c.pipe.Close())
	assert.Equal(t, []string{counterOfU}, server.Admin.Keys(t.Context(), "*").Val(), "the claim is released")
}

func TestOnlyOurOwnClaimsAreDeleted(t *testing.T) {
	c, server := start(t)
	server.Do("mset", "ours", "?1", "theirs", "?2")
	c.deleteOwn(t.Context(), map[string]string{"ours": "?1", "theirs": "?1", "gone": "?1"})
	assert.Equal(t, []string{"theirs"}, server.Admin.Keys(t.Context(), "*").Val())
}

func TestAClaimReadsAsUnknown(t *testing.T) {
	c, server := start(t)
	server.Do("mset", "u:e:counted", "1", "u:e:scripted", "77", "u:e:claimed", "?77")
	ids := driver.Map([]string{"counted", "scripted", "claimed", "new"}, func(id string) driver.UserID { return driver.UserID{User: "u", ID: id} })
	states, err := c.FindIDs(t.Context(), ids)
	require.NoError(t, err)
	assert.Equal(t, []driver.IDState{driver.IDCounted, driver.IDCounted, driver.IDUnknown, driver.IDAbsent}, states)
}

func TestABusyCounterGetsALostExpiryWithinTwoMinutes(t *testing.T) {
	c, server := start(t)
	clock := clocktest.At(time.Now())
	c.expiry.Now = clock.Now
	add := func() time.Duration {
		require.NoError(t, c.Add(t.Context(), driver.Write{Key: keyOfU, Delta: driver.Usage{Files: 1, Bytes: 1}}).Err)
		return server.Admin.TTL(t.Context(), counterOfU).Val()
	}
	add()
	server.Do("persist", counterOfU)
	assert.Negative(t, add())
	for range 11 {
		clock.Advance(10 * time.Second)
		add()
	}
	clock.Advance(10 * time.Second)
	assert.Positive(t, add())
}

func TestACounterThatIsCreatedAgainGetsItsExpiryAtOnce(t *testing.T) {
	s, server := start(t)
	for range 2 {
		server.Do("del", counterOfU)
		require.NoError(t, s.Add(t.Context(), driver.Write{Key: keyOfU, Delta: upload}).Err)
		assert.Positive(t, server.Admin.TTL(t.Context(), counterOfU).Val())
	}
}
