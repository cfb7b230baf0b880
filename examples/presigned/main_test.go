package main

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/examples/internal/demo"
	"github.com/quota/quota/examples/internal/demotest"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestOnLevelDB(t *testing.T) { testUploads(t, "") }

func TestOnRedis(t *testing.T) { testUploads(t, "redis://"+redistest.Start(t).Addr) }

func testUploads(t *testing.T, redisURL string) {
	base, _ := demotest.Start(t, func(ctx context.Context, stdout io.Writer) error {
		return run(ctx, demo.Config{Dir: t.TempDir(), RedisURL: redisURL}, 100, stdout)
	})
	send := func(status int, method, url, body string, header ...string) string {
		t.Helper()
		answer := demotest.Send(t, http.DefaultClient, method, url, strings.NewReader(body), append(header, "X-User", "ada")...)
		require.Equal(t, status, answer.Status, answer.Body)
		return strings.TrimSpace(answer.Body)
	}
	begin := func(status int, key string, size int) string {
		t.Helper()
		query := url.Values{"name": {"my photos/a cat.jpg"}, "bytes": {strconv.Itoa(size)}}
		return send(status, http.MethodPost, base+"/uploads?"+query.Encode(), "", "Idempotency-Key", key)
	}
	stands := func(used, held int64) {
		t.Helper()
		var got []quota.Allowance
		require.NoError(t, json.Unmarshal([]byte(send(http.StatusOK, http.MethodGet, base+"/usage", "")), &got))
		assert.Equal(t, []quota.Allowance{{Limit: quota.MaxBytes(100).PerMonth(), Used: used, Held: held, Left: 100 - used - held}}, got)
	}

	begin(http.StatusOK, "k", 60)
	signed := begin(http.StatusOK, "k", 60)
	begin(http.StatusTooManyRequests, "", 41)
	begin(http.StatusRequestEntityTooLarge, "", 101)
	begin(http.StatusBadRequest, "", -1)
	send(http.StatusForbidden, http.MethodPut, signed, strings.Repeat("x", 61))
	send(http.StatusForbidden, http.MethodPost, strings.Replace(signed, "/bucket", "/uploaded", 1), "")
	stands(0, 60)

	for range 2 { // each calls back
		send(http.StatusOK, http.MethodPut, signed, strings.Repeat("x", 60))
		stands(60, 0)
	}
	begin(http.StatusConflict, "k", 60)
	begin(http.StatusOK, "", 40)
}
