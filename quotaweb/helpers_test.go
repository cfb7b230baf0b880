package quotaweb_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotaweb"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

const monthTTL = 32 * 24 * time.Hour

// A site is the page on some store, at noon UTC on 2026-03-01.
type site struct {
	*quotaweb.Handler
	t      *testing.T
	clock  *clocktest.Clock
	client *quota.Client
	store  quota.Store
	limits *limitsfile.File
	path   string // of limits
}

func memory(t *testing.T) quota.Store {
	store, err := memstore.New(&memstore.Options{TTL: monthTTL, Now: clocktest.New().Now})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func newSite(t *testing.T, store quota.Store, limits string) site {
	s := site{t: t, clock: clocktest.New(), store: store, path: filepath.Join(t.TempDir(), "limits.yaml")}
	err := os.WriteFile(s.path, []byte(limits), 0o600)
	require.NoError(t, err)
	s.limits, err = limitsfile.Load(s.path, store.TTL())
	require.NoError(t, err)
	s.client, err = quota.New(store, &quota.Options{Now: s.clock.Now, Limits: s.limits.Limits})
	require.NoError(t, err)
	s.Handler, err = quotaweb.New(s.client, store, quotaweb.Loopback, &quotaweb.Options{Limits: s.limits, Logger: quotatest.Quiet})
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

func (s site) add(user string, daysAgo int, files, bytes int64) {
	write := quota.Write{Key: quota.Key{User: user, Day: s.client.Today().AddDays(-daysAgo)}, Delta: quotatest.Usage(files, bytes)}
	require.NoError(s.t, s.store.Add(s.t.Context(), write).Err)
}

// serve mounts the page below the root, as a service would.
func (s site) serve() (url string) {
	routes := http.NewServeMux()
	routes.Handle("/admin/usage", s)
	server := httptest.NewServer(routes)
	s.t.Cleanup(server.Close)
	return server.URL + "/admin/usage"
}

func local(method, query string) *http.Request {
	r := httptest.NewRequest(method, "http://localhost/"+query, nil)
	r.RemoteAddr = "127.0.0.1:1234"
	return r
}

func (s site) get(status int, query string) string {
	s.t.Helper()
	w := httptest.NewRecorder()
	s.ServeHTTP(w, local(http.MethodGet, query))
	require.Equal(s.t, status, w.Code, w.Body.String())
	return w.Body.String()
}
