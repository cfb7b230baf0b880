package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/browsertest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// proxyWithHost returns the address of a proxy that passes a public name on as the Host.
func proxyWithHost(t *testing.T, target, host string) string {
	to, err := url.Parse(target)
	require.NoError(t, err)
	proxy := httptest.NewServer(&httputil.ReverseProxy{
		Transport: &http.Transport{DisableKeepAlives: true},
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(to)
			r.Out.Host = host
		},
	})
	t.Cleanup(proxy.Close)
	return proxy.Listener.Addr().String()
}

func TestThePageFromAnEmptyRedisToADeadOne(t *testing.T) {
	b, server, c := browsertest.Start(t), redistest.Start(t), newCLI(t)
	server.Do("acl", "setuser", "page", "on", ">s3cret", "~*", "+@all")
	c.env["QUOTA_STORE"] = "redis://page:s3cret@" + server.Addr
	c.clock.Advance(8 * time.Hour) // to 04:00 on 2 March in Shanghai
	c.env[tokenVariable] = "token"
	proxy := proxyWithHost(t, c.serving("--limits", c.file("limits.yaml", "default: [3 files/day]")), "quota.example")
	assert.Regexp(t, "^401", fetch(t, "http://"+proxy, nil))
	page := "http://support:token@" + proxy + "/"
	// A busy machine can keep the store from answering a visit.
	await := func(query, want string) {
		t.Helper()
		servertest.Await(t, want, func() error {
			if b.Open(page + query); !strings.Contains(b.Text("main"), want) {
				return fmt.Errorf("the page says %q", b.Text("main"))
			}
			return nil
		})
	}

	await("", "Nothing is counted in redis://page:xxxxx@"+server.Addr+" yet")
	assert.NotContains(t, fetch(t, page, nil), "s3cret")

	c.ok("add", "alice", "--files", "3", "--tz", "Asia/Shanghai")
	await("?days=1", "100% of 3 files/day")
	await("?user=alice", "Cannot upload until 2026-03-03 00:00 CST")

	server.Kill()
	await("?user=alice", "connection refused")
}
