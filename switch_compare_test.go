package quota_test

import (
	"context"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

func TestLiveWritesCauseNoDifference(t *testing.T) {
	first, err := memstore.New(nil)
	require.NoError(t, err)
	second, err := memstore.New(nil)
	require.NoError(t, err)
	both, err := quota.NewSwitch(first, second, quota.Both, &quota.SwitchOptions{CompareWrites: true, Logger: quotatest.Quiet})
	require.NoError(t, err)
	defer both.Close()
	_, err = both.Sync(t.Context())
	require.NoError(t, err)

	const users = 20
	upload := func(i int) {
		key := quota.Key{User: strconv.Itoa(i % users), Day: quota.DayOf(time.Now())}
		assert.NoError(t, both.Add(t.Context(), quota.Write{Key: key, Delta: quota.Usage{Files: 1}}).Err)
	}
	for i := range users {
		upload(i)
	}
	ctx, stop := context.WithCancel(t.Context())
	var writing sync.WaitGroup
	defer writing.Wait()
	defer stop()
	writing.Go(func() {
		for i := 0; ctx.Err() == nil && i < 50_000; i++ { // fewer than the mirror's queue holds
			upload(i)
		}
	})
	for range 50 {
		found, err := both.Compare(t.Context())
		require.NoError(t, err)
		require.GreaterOrEqual(t, found.Counters, users)
		require.Zero(t, found.Different, "%+v", found)
	}
	assert.Zero(t, both.Status().Mismatches)
}
