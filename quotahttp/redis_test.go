package quotahttp_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/quotahttp"
)

func TestRealRedisGoesDownAndReturns(t *testing.T) {
	server := redistest.Start(t)
	start := func(policy quotahttp.Policy) *service {
		store, err := quota.NewRedisStore(server.Client(), &quota.RedisOptions{Logger: silent})
		require.NoError(t, err)
		return serve(t, setup{store: store, policy: policy, opts: quotahttp.Options{Timeout: 500 * time.Millisecond}})
	}
	closed, open := start(quotahttp.FailClosed), start(quotahttp.FailOpen)

	server.Kill()
	assert.Equal(t, http.StatusServiceUnavailable, closed.post(sized(1)).status)
	assert.Equal(t, http.StatusCreated, open.post(sized(10)).status)
	server.Restart()
	open.awaitCount(1)
	assert.Equal(t, quota.Usage{Files: 1, Bytes: 10}, open.used())
}
