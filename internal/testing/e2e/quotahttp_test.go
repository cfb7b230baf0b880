package e2e_test

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/quotahttp"
)

func TestRealRedisGoesDownAndReturns(t *testing.T) {
	server := redistest.Start(t)
	post := func(policy quotahttp.Policy) func(size int) int {
		s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{})
		limiter, err := quotahttp.New(s.Client, func(*http.Request) (string, error) { return "ada", nil }, policy,
			&quotahttp.Options{Timeout: 500 * time.Millisecond, Logger: quotatest.Quiet})
		require.NoError(t, err)
		t.Cleanup(limiter.Close)
		service := httptest.NewServer(limiter.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, err := io.Copy(io.Discard, r.Body)
			assert.NoError(t, err)
			w.WriteHeader(http.StatusCreated)
		})))
		t.Cleanup(service.Close)
		return func(size int) int {
			answer, err := service.Client().Post(service.URL, "text/plain", bytes.NewReader(make([]byte, size)))
			require.NoError(t, err)
			defer answer.Body.Close()
			return answer.StatusCode
		}
	}
	closed, open := post(quotahttp.FailClosed), post(quotahttp.FailOpen)

	server.Kill()
	assert.Equal(t, http.StatusServiceUnavailable, closed(1))
	assert.Equal(t, http.StatusCreated, open(10))
	server.Restart()
	s := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{})
	servertest.Await(t, "the upload to count", func() error { return unless(s.MustGet("ada").Bytes > 0) })
	assert.Equal(t, usage(1, 10), s.MustGet("ada"))
}
