package redisstore_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

var (
	key    = quota.Key{User: "u", Day: quota.DayOf(clocktest.New().Now())}
	change = []quota.ShareChange{{Key: key, Source: "A", Counter: quotatest.Upload, Share: quotatest.Upload}}
)

func TestSharesAsStored(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		opts.TTLSpread = 100 * time.Hour
		require.NoError(t, quotatest.RedisStore(t, server.Client(), opts).AddShares(t.Context(), change)[0].Err)
		assert.Len(t, server.Admin.HGetAll(t.Context(), quotatest.KeyOfU).Val(), 2, "other programs read the counter")
		assert.Subset(t, server.Admin.HGetAll(t.Context(), "{u}:shares:20260301").Val(), map[string]string{"A:f": "1", "A:b": "1000"})
		quotatest.AssertTTL(t, quotatest.TTL(t, server, quotatest.KeyOfU), quotatest.TTL(t, server, "{u}:shares:20260301"))
	})
}

func TestAKeyOfAnotherTypeGetsNoShareAndNoExpiry(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		server.Do("set", quotatest.KeyOfU, "text")
		store := quotatest.RedisStore(t, server.Client(), opts)
		require.ErrorIs(t, store.AddShares(t.Context(), change)[0].Err, quota.ErrCorrupt)
		assert.Equal(t, quota.NoExpiry, quotatest.TTL(t, server, quotatest.KeyOfU))
		for _, value := range server.Admin.HVals(t.Context(), "{u}:shares:20260301").Val() {
			assert.Equal(t, "0", value)
		}
	})
}

func TestACorrectionByTheFirstReleaseShows(t *testing.T) {
	server := redistest.Start(t)
	server.Do("set", "{u}:corrected:20260301", 1)
	counters, err := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{}).Shares(t.Context(), []quota.Key{key})
	require.NoError(t, err)
	assert.NotZero(t, counters[0].Corrections)
}
