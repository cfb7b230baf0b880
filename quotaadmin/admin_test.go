package quotaadmin_test

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaadmin"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const counters = 1000

type service struct {
	*testing.T
	stores *quota.Switch
	redis  quota.Store
	admin  http.Handler
}

// withService runs test on a fake clock, where a sync takes about 8 seconds.
func withService(t *testing.T, test func(service)) {
	synctest.Test(t, func(t *testing.T) {
		s := service{T: t}
		leveldb, err := memstore.New(&memstore.Options{Now: time.Now})
		require.NoError(t, err)
		s.redis, err = memstore.New(&memstore.Options{Now: time.Now})
		require.NoError(t, err)
		for i := range counters {
			key := quota.Key{User: strconv.Itoa(i), Day: quota.DayOf(time.Now())}
			require.NoError(t, leveldb.Add(t.Context(), quota.Write{Key: key, Delta: quota.Usage{Files: 1}}).Err)
		}
		s.stores, err = quota.NewSwitch(leveldb, s.redis, quota.LevelDBOnly, &quota.SwitchOptions{SyncRate: 100, Logger: slog.New(slog.DiscardHandler)})
		require.NoError(t, err)
		defer s.stores.Close()
		s.admin, err = quotaadmin.New(s.stores, quotaadmin.BearerToken("token"))
		require.NoError(t, err)
		test(s)
	})
}

type answer struct {
	quota.SwitchStatus
	SyncState string `json:"sync_state"`
	SyncError string `json:"sync_error"`
	Error     string `json:"error"`
}

func (s service) call(want int, method, path, form string, headers ...string) (a answer) {
	s.Helper()
	request, response := httptest.NewRequest(method, path, strings.NewReader(form)), httptest.NewRecorder()
	request.Header.Set("Authorization", "Bearer token")
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	s.admin.ServeHTTP(response, request)
	require.Equal(s, want, response.Code, response.Body.String())
	if want != http.StatusMethodNotAllowed {
		require.NoError(s, json.Unmarshal(response.Body.Bytes(), &a))
	}
	return a
}

func (s service) statusAfter(d time.Duration) answer {
	time.Sleep(d)
	return s.call(http.StatusOK, "GET", "/status", "")
}

func TestAMigration(t *testing.T) {
	withService(t, func(s service) {
		assert.Equal(s, answer{SyncState: "none"}, s.statusAfter(0))
		assert.Contains(s, s.call(http.StatusConflict, "POST", "/sync", "").Error, "none to sync")
		assert.Equal(s, quota.Both, s.call(http.StatusOK, "POST", "/mode", "mode=both").Mode)
		assert.Contains(s, s.call(http.StatusConflict, "POST", "/mode", "mode=both-redis-first").Error, "sync it first")

		assert.Equal(s, "running", s.call(http.StatusAccepted, "POST", "/sync", "").SyncState)
		assert.Contains(s, s.call(http.StatusConflict, "POST", "/sync", "").Error, "already")
		assert.Equal(s, 256, s.statusAfter(time.Second).Sync.Copied)
		assert.Equal(s, "stopped", s.call(http.StatusOK, "DELETE", "/sync", "").SyncState)

		s.call(http.StatusAccepted, "POST", "/sync", "")
		done := s.statusAfter(time.Minute)
		assert.Equal(s, "done", done.SyncState)
		assert.Equal(s, quota.SyncReport{Counters: counters, Copied: counters - 256}, done.Sync)
		assert.Equal(s, quota.BothRedisFirst, s.call(http.StatusOK, "POST", "/mode", "mode=both-redis-first").Mode)

		assert.Contains(s, s.call(http.StatusConflict, "POST", "/finish", "").Error, "not over")
		s.call(http.StatusOK, "POST", "/mode", "mode=redis-only")
		s.call(http.StatusOK, "POST", "/finish", "")
	})
}

func TestASyncNamesItsChoices(t *testing.T) {
	withService(t, func(s service) {
		key := quota.Key{User: "7", Day: quota.DayOf(time.Now())}
		require.NoError(s, s.redis.Add(s.Context(), quota.Write{Key: key, Delta: quota.Usage{Files: 5}}).Err)
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		s.call(http.StatusAccepted, "POST", "/sync", "")
		assert.Contains(s, s.statusAfter(time.Minute).SyncError, "existing=add")

		s.call(http.StatusBadRequest, "POST", "/sync", "existing=keep")
		s.call(http.StatusAccepted, "POST", "/sync", "existing=add")
		assert.Equal(s, "done", s.statusAfter(time.Minute).SyncState)
		values, err := s.redis.Range(s.Context(), key.User, key.Day, key.Day)
		require.NoError(s, err)
		assert.EqualValues(s, 6, values[0].Files)
	})
}

func TestAFailedSyncAndAForcedChange(t *testing.T) {
	withService(t, func(s service) {
		require.NoError(s, s.redis.Close())
		s.call(http.StatusOK, "POST", "/mode", "mode=both")
		s.call(http.StatusAccepted, "POST", "/sync", "")
		failed := s.statusAfter(time.Minute)
		assert.Equal(s, "failed", failed.SyncState)
		assert.Contains(s, failed.SyncError, "closed")

		s.call(http.StatusConflict, "POST", "/mode", "mode=redis-only&force=false")
		assert.Equal(s, quota.RedisOnly, s.call(http.StatusOK, "POST", "/mode", "mode=redis-only&force=true").Mode)
	})
}

func TestRefusedRequestsChangeNothing(t *testing.T) {
	withService(t, func(s service) {
		for _, header := range []string{"Authorization: ", "Authorization: Bearer other", "Authorization: Basic token", "Sec-Fetch-Site: cross-site"} {
			s.call(http.StatusForbidden, "POST", "/mode", "mode=both", header)
		}
		assert.Equal(s, answer{Error: "not authorised"}, s.call(http.StatusForbidden, "GET", "/status", "", "Authorization: "))
		for _, form := range []string{"", "mode=", "mode=all", "mode=both&force=maybe", "mode=both&x=" + strings.Repeat("x", 5000)} {
			assert.NotEmpty(s, s.call(http.StatusBadRequest, "POST", "/mode", form).Error)
		}
		s.call(http.StatusMethodNotAllowed, "GET", "/mode?mode=both", "")
		assert.Equal(s, quota.LevelDBOnly, s.stores.Mode())
	})
}

func TestAuthorisationIsRequired(t *testing.T) {
	withService(t, func(s service) {
		_, err := quotaadmin.New(s.stores, nil)
		require.ErrorIs(s, err, quota.ErrInvalid)

		s.admin, err = quotaadmin.New(s.stores, quotaadmin.BearerToken(""))
		require.NoError(s, err)
		s.call(http.StatusForbidden, "GET", "/status", "", "Authorization: Bearer ")
	})
}
