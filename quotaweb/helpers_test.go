package quotaweb_test

import (
	"bufio"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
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
	s.limits, err = limitsfile.Load(s.path, math.MaxInt64) // as the command does if the TTL is too short
	require.NoError(t, err)
	s.client, err = quota.New(store, &quota.Options{Now: s.clock.Now, Limits: s.limits.Limits})
	require.NoError(t, err)
	s.Handler, err = quotaweb.New(s.client, store, quotaweb.Loopback, &quotaweb.Options{Limits: s.limits, StoreName: "redis://cache", Logger: quotatest.Quiet})
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

func (s site) add(user string, daysAgo int, files, bytes int64) {
	write := quota.Write{Key: quota.Key{User: user, Day: s.client.Today().AddDays(-daysAgo)}, Delta: quotatest.Usage(files, bytes)}
	require.NoError(s.t, s.store.Add(s.t.Context(), write).Err)
}

// serve runs a service that takes uploads under the limits, and has the page below
// its root.
func (s site) serve() (url string) {
	userOf := func(r *http.Request) (string, error) { return r.FormValue("user"), nil }
	limiter, err := quotahttp.New(s.client, userOf, quotahttp.FailClosed, nil)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { limiter.Close() })
	routes := http.NewServeMux()
	routes.Handle(pagePath, s)
	routes.Handle("PUT /files", limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, err := io.Copy(io.Discard, r.Body); err != nil {
			w.WriteHeader(http.StatusBadRequest)
		}
	})))
	server := httptest.NewServer(routes)
	s.t.Cleanup(server.Close)
	return server.URL + pagePath
}

const pagePath = "/admin/usage"

// startUpload returns once the service at page has reserved room for an upload, or
// refused it. finish sends the body, and returns the status.
func (s site) startUpload(page, user string, size int) (finish func() int) {
	host := strings.TrimSuffix(strings.TrimPrefix(page, "http://"), pagePath)
	conn, err := net.Dial("tcp", host)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	fmt.Fprintf(conn, "PUT /files?user=%s HTTP/1.1\r\nHost: %s\r\nContent-Length: %d\r\nExpect: 100-continue\r\nConnection: close\r\n\r\n", user, host, size)
	replies := bufio.NewReader(conn)
	nextStatus := func() int {
		reply, err := http.ReadResponse(replies, nil)
		require.NoError(s.t, err)
		defer reply.Body.Close()
		return reply.StatusCode
	}
	status := nextStatus()
	return func() int {
		if status != http.StatusContinue {
			return status
		}
		_, err := conn.Write(make([]byte, size))
		require.NoError(s.t, err)
		return nextStatus()
	}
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
