package quotahttp_test

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	silent    = slog.New(slog.DiscardHandler)
	silentLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	protocols = map[string]bool{"HTTP1": false, "HTTP2": true}
)

// A setup is what a test changes about its service.
type setup struct {
	limits  []quota.Limit
	policy  quotahttp.Policy
	handler http.HandlerFunc
	outer   func(http.Handler) http.Handler
	user    func(*http.Request) (string, error)
	store   quota.Store
	client  quota.Options
	opts    quotahttp.Options
	http2   bool
}

// A service is a real server with the middleware, used by "ada".
type service struct {
	*testing.T
	*httptest.Server
	clock     *clocktest.Clock
	store     *flakyStore
	quota     *quota.Client
	limiter   *quotahttp.Middleware
	served    chan struct{}
	uncounted chan failure
	log       quotatest.Log
}

type failure struct {
	event quota.Event
	err   error
}

func serve(t *testing.T, c setup) *service {
	s := &service{T: t, clock: clocktest.New(), served: make(chan struct{}, 1000), uncounted: make(chan failure, 10)}
	var err error
	if c.store == nil {
		c.store, err = memstore.New(&memstore.Options{Now: s.clock.Now})
		require.NoError(t, err)
	}
	if c.handler == nil {
		c.handler = accept
	}
	if c.user == nil {
		c.user = sender
	}
	s.store = &flakyStore{Store: c.store}
	c.client.Now, c.client.Logger = s.clock.Now, silent
	if c.client.Limits == nil {
		c.client.Limits = quotatest.Limits(c.limits...)
	}
	var store quota.Store = s.store
	if c.client.KeepTotals { // a flakyStore hides that ability
		store = c.store
	}
	s.quota, err = quota.New(store, &c.client)
	require.NoError(t, err)
	c.opts.Logger, c.opts.Timeout = slog.New(slog.NewTextHandler(&s.log, nil)), cmp.Or(c.opts.Timeout, time.Minute)
	c.opts.OnLost = func(event quota.Event, err error) { s.uncounted <- failure{event, err} }
	s.limiter, err = quotahttp.New(s.quota, c.user, cmp.Or(c.policy, quotahttp.FailClosed), &c.opts)
	require.NoError(t, err)

	limited := s.limiter.Wrap(c.handler)
	if c.outer != nil {
		limited = c.outer(limited)
	}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { s.served <- struct{}{} }()
		w.Header().Set("Outer", "kept")
		limited.ServeHTTP(w, r)
	}))
	if s.EnableHTTP2 = c.http2; c.http2 {
		s.StartTLS()
	} else {
		s.Start()
	}
	s.Client().CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	t.Cleanup(func() {
		s.Close()
		s.limiter.Close()
		assert.NoError(t, s.quota.Close())
	})
	return s
}

func sender(r *http.Request) (string, error) {
	if r.Header.Get("User") == "stranger" {
		return "", errors.New("no such user")
	}
	return cmp.Or(r.Header.Get("User"), "ada"), nil
}

func accept(w http.ResponseWriter, r *http.Request) {
	if _, err := io.Copy(io.Discard, r.Body); err != nil {
		w.Header().Set("Inner", "dropped")
		http.Error(w, "the handler's own words", http.StatusBadRequest)
		return
	}
	w.WriteHeader(http.StatusCreated)
}

type answer struct {
	status int // zero if none came
	header http.Header
	body   string
}

// send returns once the middleware has too. header is names and values in turn.
func (s *service) send(method, path string, body io.Reader, header ...string) answer {
	return s.sendIn(s.Context(), method, path, body, header...)
}

func (s *service) sendIn(ctx context.Context, method, path string, body io.Reader, header ...string) (a answer) {
	req, err := http.NewRequestWithContext(ctx, method, s.URL+path, body)
	if !assert.NoError(s, err) {
		return a
	}
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	if resp, err := s.Client().Do(req); err == nil {
		text, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		a = answer{resp.StatusCode, resp.Header, string(text)}
	}
	<-s.served
	return a
}

func (s *service) post(body io.Reader, header ...string) answer {
	return s.send(http.MethodPost, "/", body, header...)
}

// stream starts a chunked upload whose body the test writes.
func (s *service) stream() (*io.PipeWriter, <-chan answer) {
	r, w := io.Pipe()
	s.Cleanup(func() { w.Close() })
	done := make(chan answer, 1)
	go func() { done <- s.post(r) }()
	return w, done
}

func sized(n int) io.Reader { return strings.NewReader(strings.Repeat("x", n)) }

func chunked(n int) io.Reader { return io.MultiReader(sized(n)) }

func (s *service) used() quota.Usage {
	usage, err := s.quota.Get(s.Context(), "ada", s.quota.Today())
	require.NoError(s, err)
	return usage
}

func (s *service) holds() []quota.Hold {
	today := s.quota.Today()
	standing, err := s.store.Standing(s.Context(), quota.Window{User: "ada", From: today, To: today, Now: s.clock.Now()})
	require.NoError(s, err)
	return standing.Holds
}

// settled checks the count, and that no room is still held.
func (s *service) settled(files, bytes int64) {
	s.Helper()
	assert.Equal(s, quota.Usage{Files: files, Bytes: bytes}, s.used())
	assert.Empty(s, s.holds())
}

// A flakyStore can be down, or count a write and lose the answer.
type flakyStore struct {
	quota.Store
	down, loseAnswer atomic.Bool
	reserves         atomic.Int64
}

func (s *flakyStore) Add(ctx context.Context, w quota.Write) quota.Result {
	if s.down.Load() {
		return quota.Result{Err: quota.ErrUnavailable}
	}
	result := s.Store.Add(ctx, w)
	if s.loseAnswer.Swap(false) {
		return quota.Result{Err: quota.ErrOutcomeUnknown}
	}
	return result
}

func (s *flakyStore) Apply(ctx context.Context, writes []quota.Write) (results []quota.Result) {
	for _, w := range writes {
		results = append(results, s.Add(ctx, w))
	}
	return results
}

func (s *flakyStore) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	if s.reserves.Add(1); s.down.Load() {
		return errors.Join(quota.ErrUnavailable, errors.New("dial redis.internal"))
	}
	return s.Store.Reserve(ctx, w, h, admit)
}
