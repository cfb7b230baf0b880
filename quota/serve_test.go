package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/servertest"
)

// serving runs quota serve until the test ends, and returns its URL.
func (c *cli) serving(args ...string) string {
	ctx, interrupt := context.WithCancel(c.t.Context())
	output, stdout := io.Pipe()
	server, done := *c, make(chan outcome, 1)
	server.stdout = stdout
	go func() {
		done <- server.runContext(ctx, append([]string{"serve", "--json", "--listen", "127.0.0.1:0"}, args...)...)
		stdout.Close()
	}()
	c.t.Cleanup(func() {
		interrupt()
		got := <-done
		assert.Equal(c.t, exitDone, got.status, got.stderr)
	})
	var started struct{ URL string }
	require.NoError(c.t, json.NewDecoder(output).Decode(&started))
	return started.URL
}

// fetch returns the status and body as one text.
func fetch(t *testing.T, url string, change func(*http.Request)) string {
	r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	require.NoError(t, err)
	if r.Close = true; change != nil {
		change(r)
	}
	resp, err := http.DefaultClient.Do(r)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return fmt.Sprint(resp.StatusCode, " ", string(body))
}

func awaitText(t *testing.T, url, want string) {
	servertest.Await(t, want, func() error {
		if got := fetch(t, url, nil); !strings.Contains(got, want) {
			return fmt.Errorf("got %s", got)
		}
		return nil
	})
}

func TestServe(t *testing.T) {
	onEachStore(t, func(t *testing.T, c *cli) {
		c.ok("add", "alice", "--files", "2")
		url := c.serving("--limits", c.file("limits.yaml", somePlans))
		awaitText(t, url, "66% of 3 files/day")
		assert.NotContains(t, fetch(t, url, nil), "user=other")
		assert.Regexp(t, "^404", fetch(t, url+"files", nil))
		assert.Regexp(t, "^403 open this page as localhost", fetch(t, url, func(r *http.Request) { r.Host = "site.example" }))

		c.file("limits.yaml", "default: [9 files/day]")
		awaitText(t, url+"?user=alice", "9 files/day")
	})
}

func TestServeWithAToken(t *testing.T) {
	c := newCLI(t)
	c.env["QUOTA_STORE"], c.env[tokenVariable] = "memory:", "s3cret\n"
	url := c.serving()
	assert.Regexp(t, "^401", fetch(t, url, nil))
	for token, want := range map[string]string{"s3cret": "^200", "s3cre": "^401", "": "^401"} {
		assert.Regexp(t, want, fetch(t, url, func(r *http.Request) { r.SetBasicAuth("support", token) }))
		assert.Regexp(t, want, fetch(t, url, func(r *http.Request) { r.Header.Set("Authorization", "Bearer "+token) }))
	}
	assert.Regexp(t, "^200", fetch(t, url, func(r *http.Request) {
		r.Host = "quota.example" // as behind a proxy that keeps it
		r.SetBasicAuth("support", "s3cret")
	}))
	taken := strings.TrimSuffix(strings.TrimPrefix(url, "http://"), "/")
	assert.Contains(t, c.exits(exitFailed, "serve", "--listen", taken).stderr, "Choose another address")
}

func TestAnyOtherAddressNeedsAToken(t *testing.T) {
	c := newCLI(t) // whose store is missing, so that nothing can come to listen
	for _, address := range []string{":7070", "0.0.0.0:7070", "[::]:7070", "localhost.example:7070"} {
		assert.Contains(t, c.exits(exitUsage, "serve", "--listen", address).stderr, tokenVariable)
	}
	guard, r := pageGuard{token: "s3cret"}, httptest.NewRequest(http.MethodGet, "http://quota.example/", nil)
	assert.False(t, guard.admits(r))
	r.SetBasicAuth("", "s3cret")
	assert.True(t, guard.admits(r))

	r.Host = "localhost"
	r.RemoteAddr = "127.0.0.1:1234"
	assert.False(t, pageGuard{}.admits(r), "with --api and no token of its own, the page is off")
}
