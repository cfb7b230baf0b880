package frameworks_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/quotahttp"
)

func TestMain(m *testing.M) {
	gin.SetMode(gin.ReleaseMode)
	os.Exit(m.Run())
}

var quietLog = log.New(io.Discard, "", 0)

type middleware = func(http.Handler) http.Handler

// A job is what a handler does with an upload. If it returns neither an answer
// nor an error, an HTTP handler writes nothing.
type job func(ctx context.Context, body io.Reader) (answer string, err error)

// A framework is a server and a client for it.
type framework struct {
	serve func(do job, limiters []middleware) http.Handler
	// send returns the status of the answer, or zero if none came.
	send func(ctx context.Context, server *httptest.Server, body io.Reader, key string) int

	// What the middleware cannot see, as the guide says.
	answersUnseen    bool // nothing of the answer but its status and header
	dropsLateAnswers bool // an answer to a client that has left
}

func wrapAll(handler http.Handler, limiters []middleware) http.Handler {
	for _, limiter := range slices.Backward(limiters) {
		handler = limiter(handler)
	}
	return handler
}

// limit is each user's bytes a day.
const limit = 1 << 20

// A site is a server with a middleware for each of its users, outermost first.
type site struct {
	*testing.T
	framework
	users  []string
	quota  *quota.Client
	server *httptest.Server
	served chan struct{}
}

func newSite(t *testing.T, f framework, users ...string) *site {
	clock := clocktest.New()
	store := must(memstore.New(&memstore.Options{Now: clock.Now}))
	client := must(quota.New(store, &quota.Options{
		Now:    clock.Now,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxBytes(limit)}, nil },
	}))
	t.Cleanup(func() { assert.NoError(t, client.Close()) })
	return &site{T: t, framework: f, users: users, quota: client, served: make(chan struct{}, 1)}
}

func (s *site) start(do job) {
	var limiters []middleware
	for _, user := range s.users {
		named := func(*http.Request) (string, error) { return user, nil }
		limiter := must(quotahttp.New(s.quota, named, quotahttp.FailClosed, &quotahttp.Options{Logger: slog.New(slog.NewTextHandler(s.Output(), nil))}))
		s.Cleanup(limiter.Close)
		limiters = append(limiters, limiter.Wrap)
	}
	handler := s.serve(do, limiters)
	s.server = startServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { s.served <- struct{}{} }()
		handler.ServeHTTP(w, r)
	}))
	s.Cleanup(s.server.Close)
}

// upload returns once the server has finished with the request.
func (s *site) upload(ctx context.Context, body io.Reader, key string) (status int) {
	status = s.send(ctx, s.server, body, key)
	<-s.served
	return status
}

// spend counts bytes for the innermost user alone.
func (s *site) spend(bytes int64) {
	_, err := s.quota.Add(s.Context(), s.users[len(s.users)-1], quota.Usage{Bytes: bytes})
	require.NoError(s, err)
}

// settled waits until no room is held, and checks every user's count.
func (s *site) settled(files, bytes int64) {
	s.Helper()
	for _, user := range s.users {
		servertest.Await(s, "the upload to be settled", func() error {
			if held := must(s.quota.Remaining(s.Context(), user))[0].Held; held != 0 {
				return fmt.Errorf("%d bytes are held", held)
			}
			return nil
		})
		assert.Equal(s, quota.Usage{Files: files, Bytes: bytes}, must(s.quota.Get(s.Context(), user, s.quota.Today())), user)
	}
}

func sized(n int) io.Reader { return strings.NewReader(strings.Repeat("x", n)) }

// inPieces has no length, and is read 32 KiB at a time.
func inPieces(n int) io.Reader { return io.LimitReader(sized(n), int64(n)) }

// A stalledReader keeps a body open until the client leaves.
type stalledReader struct{ ctx context.Context }

func (r stalledReader) Read([]byte) (int, error) {
	<-r.ctx.Done()
	return 0, io.ErrUnexpectedEOF
}
