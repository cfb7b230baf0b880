package quotaadmin_test

import (
	"context"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaadmin"
)

// catchingUp is withService for controls that catch up.
func catchingUp(t *testing.T, test func(service)) {
	withService(t, func(s service) {
		controls, err := quotaadmin.NewControls(s.stores, quotaadmin.BearerToken("token"))
		require.NoError(s, err)
		s.admin = controls
		ctx, stop := context.WithCancel(s.Context())
		var running sync.WaitGroup
		running.Go(func() { controls.CatchUp(ctx, quotatest.Quiet) })
		defer running.Wait()
		defer stop()
		test(s)
	})
}

func TestTheFollowerCatchesUpByItself(t *testing.T) {
	catchingUp(t, func(s service) {
		assert.Equal(s, "none", s.statusAfter(time.Minute).SyncState)
		assert.True(s, s.call(http.StatusOK, "POST", "/mode", "mode=both").Unsynced)
		status := s.statusAfter(5 * time.Second)
		assert.Equal(s, "running", status.SyncState)
		assert.True(s, status.Unsynced)

		status = s.statusAfter(time.Minute)
		assert.Equal(s, "done", status.SyncState)
		assert.False(s, status.Unsynced)
		assert.Equal(s, counters, status.Sync.Copied, "one sync, and no other after it")
		s.call(http.StatusOK, "POST", "/mode", "mode=both-redis-first")
	})
}

func TestTheOperatorOverrulesACatchUp(t *testing.T) {
	catchingUp(t, func(s service) {
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		assert.Equal(s, "running", s.statusAfter(3*time.Second).SyncState)
		s.call(http.StatusAccepted, "POST", "/sync", "existing=adopt")
		s.call(http.StatusOK, "DELETE", "/sync", "")
		assert.Equal(s, "stopped", s.statusAfter(time.Hour).SyncState)

		s.call(http.StatusOK, "POST", "/mode", "mode=leveldb-only")
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		assert.Equal(s, "done", s.statusAfter(time.Minute).SyncState)
	})
}

func TestACatchUpLeavesUnknownCountsToTheOperator(t *testing.T) {
	catchingUp(t, func(s service) {
		key := quota.Key{User: "7", Day: quota.DayOf(time.Now())}
		require.NoError(s, s.redis.Add(s.Context(), quota.Write{Key: key, Delta: quota.Usage{Files: 5}}).Err)
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		status := s.statusAfter(time.Hour)
		assert.Contains(s, status.SyncError, "existing=add")
		assert.True(s, status.Unsynced)
		assert.EqualValues(s, 1, status.Refused, "it is not tried again")

		s.call(http.StatusAccepted, "POST", "/sync", "existing=add")
		assert.False(s, s.statusAfter(time.Minute).Unsynced)
		values, _ := quotatest.Contents(s.T, s.redis)
		assert.Equal(s, quota.Usage{Files: 6}, values[key])
	})
}

func TestNoCatchUpFromAStaleLeader(t *testing.T) {
	catchingUp(t, func(s service) {
		s.call(http.StatusOK, "POST", "/mode", "mode=both-redis-first&force=true")
		status := s.statusAfter(time.Hour)
		assert.NotEmpty(s, status.Stale)
		assert.Equal(s, "none", status.SyncState)
	})
}
