package redisexpiry

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestMillisRoundUp(t *testing.T) {
	assert.Equal(t, []int64{1, 1, 2}, driver.Map([]time.Duration{1, time.Millisecond, time.Millisecond + 1}, Millis))
}

func TestSetMissingLeavesAnExpiryAloneAndNamesAbsentKeys(t *testing.T) {
	for _, old := range []bool{false, true} {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		if old {
			proxy.RejectNX()
		}
		server.Do("set", "bare", 1)
		server.Do("set", "expiring", 1, "ex", 3600)
		k := &Keeper{Pipe: redispipe.New(goredis.Wrap(proxy.Client()), redispipe.Options{Logger: slog.Default()})}
		absent := k.SetMissing(t.Context(), k.Expiry("bare", 9*time.Hour), k.Expiry("expiring", 9*time.Hour), k.Expiry("absent", time.Second))
		require.NoError(t, k.Pipe.Close())

		assert.Equal(t, []Expiry{{"absent", 1000}}, absent)
		assert.InDelta(t, 9, server.Admin.TTL(t.Context(), "bare").Val().Hours(), 0.1)
		assert.InDelta(t, 1, server.Admin.TTL(t.Context(), "expiring").Val().Hours(), 0.1)
		assert.Equal(t, old, k.lacksNX.Load())
	}
}
