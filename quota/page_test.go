package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/testing/browsertest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

func TestThePageFromAnEmptyRedisToADeadOne(t *testing.T) {
	b, server, c := browsertest.Start(t), redistest.Start(t), newCLI(t)
	server.Do("acl", "setuser", "page", "on", ">s3cret", "~*", "+@all")
	c.env["QUOTA_STORE"] = "redis://page:s3cret@" + server.Addr
	c.clock.Advance(8 * time.Hour) // to 04:00 on 2 March in Shanghai
	url := c.serving("--limits", c.file("limits.yaml", "default: [3 files/day]"))
	// A busy machine can keep the store from answering a visit.
	await := func(query, want string) {
		t.Helper()
		servertest.Await(t, want, func() error {
			if b.Open(url + query); !strings.Contains(b.Text("main"), want) {
				return fmt.Errorf("the page says %q", b.Text("main"))
			}
			return nil
		})
	}

	await("", "Nothing is counted in redis://page:xxxxx@"+server.Addr+" yet")
	assert.NotContains(t, fetch(t, url, nil), "s3cret")

	c.ok("add", "alice", "--files", "3", "--tz", "Asia/Shanghai")
	await("?days=1", "100% of 3 files/day")
	await("?user=alice", "Cannot upload until 2026-03-03 00:00 CST")

	server.Kill()
	await("?user=alice", "connection refused")
}
