package quotaweb_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/quotaweb"
)

// watchedStore counts scans, and lets a test hold them up or fail them.
type watchedStore struct {
	quota.Store
	scans   atomic.Int64
	results chan error
}

func (s *watchedStore) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	s.scans.Add(1)
	if err := s.Store.Scan(ctx, from, to, visit); err != nil {
		return err
	}
	select {
	case err := <-s.results:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func TestVisitsShareAScanAndAreToldItsAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &watchedStore{Store: memory(t), results: make(chan error, 1)}
		s := newSite(t, store, "default: []")
		visit := func(scans int64, want string) string {
			t.Helper()
			synctest.Wait()
			body := s.get(http.StatusOK, "")
			assert.Contains(t, body, want)
			assert.Equal(t, scans, store.scans.Load())
			return body
		}
		s.add("alice", 0, 1, 100)
		var visitors sync.WaitGroup
		for _, query := range []string{"", "?by=files", "?days=1", "?days=9999"} {
			visitors.Go(func() { assert.Contains(t, s.get(http.StatusOK, query), "A scan is under way, and has read 1 counter") })
		}
		visitors.Wait()
		store.results <- nil
		assert.NotContains(t, visit(1, "alice"), "Fullest limit")

		s.add("bob", 0, 1, 100)
		s.clock.Advance(4 * time.Minute)
		assert.NotContains(t, visit(1, "Figures from 2026-03-01 12:00 UTC, 4 minutes ago."), "bob")
		assert.Contains(t, s.get(http.StatusOK, "?user=bob"), "100 B", "one user is always read afresh")

		s.clock.Advance(time.Minute)
		store.results <- quota.ErrUnavailable
		assert.Contains(t, visit(2, "Cannot read the store."), "5 minutes ago")
		visit(2, "alice")

		s.clock.Advance(time.Minute)
		visit(3, "6 minutes ago. A scan is under way")
		s.clock.Advance(time.Hour)
		store.results <- nil
		assert.NotContains(t, visit(3, "bob"), "Cannot read")
		s.clock.Advance(3 * time.Hour)
		visit(3, "4 hours ago") // a long scan earns a long rest
		s.clock.Advance(time.Hour)
		visit(4, "under way") // and Close ends this one
	})
}

func TestOtherDatesWaitForTheStoresRest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &watchedStore{Store: memory(t), results: make(chan error, 1)}
		s := newSite(t, store, "default: []")
		s.add("alice", 3, 1, 100)
		const dates = "?from=2026-02-25&to=2026-02-27"
		s.get(http.StatusOK, "")
		s.clock.Advance(time.Minute)
		store.results <- nil
		synctest.Wait()

		body := s.get(http.StatusOK, dates)
		assert.Contains(t, body, "the next starts in 4 minutes")
		assert.NotContains(t, body, "alice", "figures of other days are no answer")
		assert.Contains(t, s.get(http.StatusOK, "?days=30"), "alice")
		assert.EqualValues(t, 1, store.scans.Load())

		store.results <- nil
		time.Sleep(4 * time.Minute)
		assert.Contains(t, s.get(http.StatusOK, dates), "alice")
		assert.EqualValues(t, 2, store.scans.Load())
	})
}

// hungStore answers no reading before its caller gives up.
type hungStore struct{ quota.ShareStore }

func (hungStore) Records(ctx context.Context) (map[string]string, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (hungStore) Range(ctx context.Context, _ string, _, _ quota.Day) ([]quota.Usage, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (hungStore) Scan(ctx context.Context, _, _ quota.Day, _ func([]quota.Counter) error) error {
	<-ctx.Done()
	return ctx.Err()
}

func TestAVisitHearsOfAHungStoreWithinThreeSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(t, hungStore{memory(t).(quota.ShareStore)}, "default: []")
		for _, query := range []string{"?user=alice", "", "?from=2026-01-01"} {
			began := time.Now() // on the test's own clock
			assert.Contains(t, s.get(http.StatusServiceUnavailable, query), "did not answer in time")
			assert.Less(t, time.Since(began), 3*time.Second)
		}
	})
}

func TestEachKindOfStandingHasItsAnswer(t *testing.T) {
	yesterday := quotatest.Day(t, "2026-02-28")
	for want, limits := range map[string][]quota.Limit{
		"No limit is known for this user":            nil,
		"Can upload":                                 {quota.MaxFiles(20)},
		"Can upload only 1 file":                     {quota.MaxFiles(11), quota.MaxBytes(1 << 20)},
		"Cannot upload until 2026-03-02 00:00 UTC":   {quota.MaxFiles(10)},
		"Cannot upload until 2026-04-01 00:00 UTC":   {quota.MaxFiles(10), quota.MaxBytes(5000).PerMonth()},
		"Cannot upload until files are deleted":      {quota.MaxFiles(10), quota.MaxBytes(20_000).Stored(15_000, yesterday)},
		"Cannot upload until the limits are changed": {quota.MaxFiles(10), quota.MaxBytes(0)},
	} {
		store := memory(t)
		subject := quotatest.On(t, store, limits...)
		subject.MustAdd("u", quotatest.Uploads(10))
		page, err := quotaweb.New(subject.Client, store, quotaweb.Loopback, nil)
		require.NoError(t, err)
		assert.Contains(t, site{t: t, Handler: page}.get(http.StatusOK, "?user=u"), "<h2>"+want+"</h2>")
	}
}

func TestEachPeriodAndUnitHasItsLeader(t *testing.T) {
	s := newSite(t, memory(t), "default: [10 files/day]")
	s.add("today", 0, 1, 10)
	s.add("many", 0, 9, 1)
	s.add("week", 6, 1, 100)
	s.add("month", 29, 1, 1000)
	s.add("older", 30, 1, 10_000)
	for query, want := range map[string]string{"?days=1": "today", "": "week", "?days=30": "month", "?by=files": "many"} {
		_, links, _ := strings.Cut(s.get(http.StatusOK, query), `user=`)
		assert.Regexp(t, `^`+want+`"`, links, query)
	}
	assert.Contains(t, s.get(http.StatusOK, ""), "90% of 10 files/day")
}

func TestMistakesAreExplained(t *testing.T) {
	s := newSite(t, memory(t), "default: [1 file/day]")
	assert.Contains(t, s.get(http.StatusBadRequest, "?user="+strings.Repeat("u", 257)), "the most is 256")
	assert.Contains(t, s.get(http.StatusBadRequest, "?user=%ff"), "not UTF-8")
	assert.Contains(t, s.get(http.StatusBadRequest, "?from=March"), "Write each as a date like 2026-03-01.")
	assert.Contains(t, s.get(http.StatusBadRequest, "?from=2020-01-01&user=u"), "the most is 366")
	s.get(http.StatusOK, "?from=0001-01-01&to=0001-01-01")
	s.get(http.StatusOK, "?from=9999-12-31&to=9999-12-31&user=u")
	s.add("alice", 0, 1, 1)
	assert.Contains(t, s.get(http.StatusOK, "?user=alice+"), `Did you mean <a href="?user=alice">`)

	require.NoError(t, os.WriteFile(s.path, []byte("default: gold"), 0o600))
	require.Error(t, s.limits.Reload())
	assert.Regexp(t, `(?s)last good limits.*line 1: unknown plan.*1 file/day`, s.get(http.StatusOK, "?user=alice"))
}

func TestLimitsFromCodeAreShownToo(t *testing.T) {
	store := memory(t)
	s := site{t: t}
	var err error
	s.Handler, err = quotaweb.New(quotatest.On(t, store, quota.MaxBytes(5<<30).Over(7)).Client, store, quotaweb.Loopback, nil)
	require.NoError(t, err)
	assert.Contains(t, s.get(http.StatusOK, "?user=alice"), "5 GiB/7 days")

	shanghai, err := time.LoadLocation("Asia/Shanghai")
	require.NoError(t, err)
	require.NoError(t, settings.Settings{Zone: shanghai}.Record(t.Context(), store.(quota.ShareStore), true))
	assert.Regexp(t, "(?s)20:00 CST.*5 GiB/7 days", s.get(http.StatusOK, "?user=alice"))
	s.Close()
	assert.Contains(t, s.get(http.StatusServiceUnavailable, ""), "closed")
}

func TestOnlyAuthorisedReadsAreAnswered(t *testing.T) {
	s := newSite(t, memory(t), "default: []")
	_, err := quotaweb.New(s.client, s.store, nil, nil)
	require.ErrorIs(t, err, quota.ErrInvalid)

	status := func(r *http.Request) int {
		w := httptest.NewRecorder()
		s.ServeHTTP(w, r)
		return w.Code
	}
	assert.Equal(t, http.StatusMethodNotAllowed, status(local(http.MethodPost, "")))
	for host, want := range map[string]int{
		"LocalHost:7070": 200, "127.0.0.1": 200, "[::1]": 200, "[::1]:7070": 200,
		"": 403, "site.example": 403, "localhost.example:7070": 403, "127.0.0.1.example": 403,
	} {
		r := local(http.MethodGet, "")
		r.Host = host
		assert.Equal(t, want, status(r), host)
	}
	remote := local(http.MethodGet, "")
	remote.RemoteAddr = "192.0.2.1:1234"
	assert.Equal(t, http.StatusForbidden, status(remote))
}
