package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

func TestErase(t *testing.T) {
	onEachStore(t, func(t *testing.T, c *cli) {
		mirror := c.leveldb("mirror") + "?ttl=32d"
		c.ok("add", "alice", "--mirror", mirror)
		want := c.ok("export")
		for _, user := range []string{"al*", "a{b}"} {
			c.ok("add", user, "--id", "e", "--mirror", mirror)
			before := c.ok("export")
			assert.Regexp(t, `^Would erase .*: 1 counter, 1 id, 0 holds and \d records?\.\nThis was a dry run`, c.ok("erase", user))
			assert.Equal(t, before, c.ok("export"))

			var result erasure
			c.decode(&result, "erase", user, "--apply", "--mirror", mirror)
			require.Len(t, result.Stores, 2)
			assert.Equal(t, 1, result.Stores[1].Counters)
			assert.NotContains(t, result.Stores[0].Store, "s3cret")
			assert.Equal(t, 2, strings.Count(c.ok("erase", user, "--apply", "--mirror", mirror), "Nothing is stored about "+user))
		}
		assert.Equal(t, want, c.ok("export"))
		assert.Equal(t, want, c.ok("export", "--store", mirror))
	})
}

func TestEraseFailsUnlessItReachesEveryStore(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	proxy := redistest.StartProxy(server)
	proxy.SetDown(true)
	c.ok("add", "alice")
	for _, mirror := range []string{"redis://" + proxy.Addr, c.leveldb("mistyped")} {
		c.exits(exitFailed, "erase", "alice", "--apply", "--mirror", mirror)
	}
	assert.Contains(t, c.ok("export"), "alice")
	c.exits(exitUsage, "erase", "", "--apply")

	c.ok("add", "alice", "--store", "redis://"+server.Addr)
	server.Do("acl", "setuser", "reader", "on", ">pw", "~*", "+@all", "-unlink")
	assert.Contains(t, c.exits(exitFailed, "erase", "alice", "--apply", "--store", "redis://reader:pw@"+server.Addr).stderr, "not wholly erased")
}

func TestEraseNamesKeysOfOtherKinds(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	server.Do("set", "{u}:profile", "1")
	server.Do("set", "{u}:\x1b", "1", "ex", 3600)
	assert.Regexp(t, `Would erase 1 key of an unknown kind.*: \{u\}:\\x1b\n  Keeping 1 key .*: \{u\}:profile\n`, c.ok("erase", "u"))
	assert.Contains(t, c.ok("erase", "u", "--apply", "--keep-unknown"), "Keeping 2 keys")
}

func TestAnErasedUserStaysGoneThroughAMigration(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	from, to := c.leveldb("data"), "redis://"+server.Addr
	c.ok("add", "alice")
	c.ok("add", "bob")
	c.ok("migrate", "--add", from, to)
	assert.Contains(t, c.exits(exitDone, "erase", "alice", "--store", to).stderr, "can bring the user back")

	assert.Empty(t, c.exits(exitDone, "erase", "alice", "--apply", "--mirror", to).stderr)
	c.ok("migrate", "--add", from, to)
	assert.Equal(t, "user,day,files,bytes\nbob,2026-03-01,1,0\n", c.ok("export", "--store", to))
	assert.Empty(t, server.Admin.Keys(t.Context(), "*alice*").Val())
}
