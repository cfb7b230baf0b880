package quotaweb_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
)

// await visits until the page has some text, since a busy machine can make a store late.
func (s site) await(query, want string) {
	s.t.Helper()
	servertest.Await(s.t, want, func() error {
		w := httptest.NewRecorder()
		s.ServeHTTP(w, local(http.MethodGet, query))
		if !strings.Contains(w.Body.String(), want) {
			return fmt.Errorf("the page is %s", w.Body)
		}
		return nil
	})
}

func leveldb(t *testing.T) quota.Store {
	store, err := leveldbstore.Open(t.TempDir(), &leveldbstore.Options{TTL: monthTTL, Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { store.Close() })
	return store
}

func TestThePageOnEachKindOfStore(t *testing.T) {
	opts := quota.RedisOptions{TTL: monthTTL}
	for name, open := range map[string]func(*testing.T) (quota.Store, error){
		"leveldb": func(t *testing.T) (quota.Store, error) { return leveldb(t), nil },
		"cluster": func(t *testing.T) (quota.Store, error) {
			return quotatest.RedisStore(t, redistest.StartCluster(t, 3, 0).Client(), opts), nil
		},
		"switch": func(t *testing.T) (quota.Store, error) {
			return quota.NewSwitch(leveldb(t), quotatest.RedisStore(t, redistest.Start(t).Client(), opts), quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
		},
		"offline": func(t *testing.T) (quota.Store, error) {
			return offline.New(quotatest.RedisStore(t, redistest.Start(t).Client(), opts), leveldb(t), &offline.Options{Logger: quotatest.Quiet})
		},
	} {
		t.Run(name, func(t *testing.T) {
			store, err := open(t)
			require.NoError(t, err)
			t.Cleanup(func() { store.Close() })
			s := newSite(t, store, "default: [3 files/7 days]")
			s.await("", "Nothing is counted in")

			writer, err := quota.New(store, &quota.Options{Location: time.FixedZone("+14:00", 14*60*60), Now: s.clock.Now})
			require.NoError(t, err)
			require.NoError(t, writer.Check(t.Context()))
			_, err = writer.Add(t.Context(), "Alice", quotatest.Uploads(2))
			require.NoError(t, err)
			_, err = writer.Reserve(t.Context(), "Alice", quotatest.Upload)
			require.NoError(t, err)

			s.await("?days=1", "100% of 3 files/7 days")
			s.await("?user=Alice", "Cannot upload while other uploads are under way")
			s.await("?user=Alice", "2026-03-09 00:00")
			s.await("?user=alice", "Did you mean")
		})
	}
}

func TestInOfflineModeAUserIsShownWithAWarning(t *testing.T) {
	proxy := redistest.StartProxy(redistest.Start(t))
	remote := quotatest.RedisStore(t, proxy.Client(), quota.RedisOptions{TTL: monthTTL, RetryFor: -1})
	store, err := offline.New(remote, leveldb(t), &offline.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	t.Cleanup(func() { store.Close() })
	s := newSite(t, store, "default: [3 files/day]")
	proxy.SetDown(true)
	s.add("alice", 0, 3, 1000)

	s.await("?user=alice", "Cannot upload until")
	s.await("?user=alice", "Cannot read the store")
	s.await("?user=bob", "Cannot tell whether")
}
