package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

func manyUploads(c *cli, users int) string {
	var rows strings.Builder
	rows.WriteString("user,day,bytes,id\n")
	for i := range users {
		fmt.Fprintf(&rows, "user%d,2026-03-01,%d,e\n", i, i)
	}
	return c.file("many.csv", rows.String())
}

func TestMigrateToRedisAndBack(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	leveldb, redis, uploads := c.leveldb("data"), "redis://"+server.Addr, manyUploads(c, 600)
	c.ok("ingest", uploads)
	c.clock.Advance(10 * 24 * time.Hour)

	assert.Equal(t, "Copied 600 counters and 600 event ids.\n", c.ok("migrate", leveldb, redis))
	assert.InDelta(t, 20*24, server.Admin.TTL(t.Context(), "{user7}_20260301").Val().Hours(), 0.1)
	assert.Equal(t, "Compared 600 counters, and found 0 differences.\n", c.ok("diff", leveldb, redis))

	c.ok("migrate", redis, c.leveldb("back"))
	c.ok("ingest", uploads, "--store", c.leveldb("back"))
	assert.Equal(t, c.ok("export"), c.ok("export", "--store", c.leveldb("back")), "the ids came along")
}

func TestMigrateLeavesTheTargetsOwnCountersUnlessPruning(t *testing.T) {
	c := newCLI(t)
	from, to := c.leveldb("data"), c.leveldb("to")
	c.ok("add", "both", "--files", "2")
	c.ok("add", "both", "--store", to)
	c.ok("add", "extra", "--store", to)

	assert.Regexp(t, `^Copied 1 counter.*\nOnly in the target, and left alone.*: 1 counter`, c.ok("migrate", from, to))
	assert.Equal(t, "user,day,files,bytes\nboth,2026-03-01,2,0\nextra,2026-03-01,1,0\n", c.ok("export", "--store", to))

	var report quota.SyncReport
	c.decode(&report, "migrate", from, to, "--prune")
	assert.Equal(t, quota.SyncReport{Counters: 1, Extra: 1}, report)
	c.ok("diff", from, to)
}

func TestMigrateAddsASecondSourceOnceAndOnlyIfTold(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	redis := "redis://" + server.Addr
	requireFiles := func(want string) {
		t.Helper()
		require.Contains(t, c.ok("get", "u", "--store", redis), ": "+want+" files")
	}
	for _, files := range []string{"30", "20", "10"} {
		c.ok("add", "u", "--files", files, "--store", c.leveldb(files))
	}
	c.ok("migrate", c.leveldb("30"), redis)
	assert.Contains(t, c.exits(exitFailed, "migrate", c.leveldb("20"), redis).stderr, "--add")
	requireFiles("30")
	for range 2 {
		c.ok("migrate", "--add", c.leveldb("20"), redis)
		c.ok("migrate", "--add", c.leveldb("10"), redis)
		c.ok("migrate", c.leveldb("30"), redis)
		requireFiles("60")
	}

	c.ok("add", "u", "--files", "-5", "--store", c.leveldb("20"))
	c.ok("add", "u", "--store", c.leveldb("10"), "--mirror", redis)
	for _, files := range []string{"30", "20", "10"} {
		c.ok("migrate", "--finish", c.leveldb(files), redis)
	}
	assert.Empty(t, server.Admin.Keys(t.Context(), "*:shares:*").Val())
	c.ok("migrate", "--add", c.leveldb("20"), redis)
	requireFiles("56")
	c.exits(exitUsage, "migrate", "--add", "--prune", c.leveldb("20"), redis)
}

func TestMigrateAsksAboutCountsThatItWouldLower(t *testing.T) {
	for flag, want := range map[string]string{"--add": "40 files", "--adopt": "30 files", "--overwrite": "10 files"} {
		c := newCLI(t)
		from, to := c.leveldb("data"), c.leveldb("to")
		c.ok("add", "u", "--files", "10")
		c.ok("add", "u", "--files", "30", "--store", to)
		assert.Contains(t, c.exits(exitFailed, "migrate", from, to).stderr, flag)
		assert.Contains(t, c.ok("get", "u", "--store", to), "30 files")
		c.ok("migrate", flag, from, to)
		c.ok("migrate", from, to)
		assert.Contains(t, c.ok("get", "u", "--store", to), want)
	}
}

func TestMigrateFromAStoreThatCannotBeWritten(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.ok("add", "alice", "--store", "redis://"+server.Addr)
	server.Do("acl", "setuser", "reader", "on", ">pw", "~*", "+@all", "-@write")
	from := "redis://reader:pw@" + server.Addr
	for range 2 {
		assert.Contains(t, c.exits(exitDone, "migrate", from, c.leveldb("data")).stderr, "cannot be written")
	}
	assert.Contains(t, c.ok("get", "alice"), "1 file")
	assert.Contains(t, c.exits(exitFailed, "migrate", "--add", from, c.leveldb("data")).stderr, "identity")
}

func TestMigrateStopsWhenTheTargetRefusesWrites(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.ok("add", "alice")
	server.Do("acl", "setuser", "reader", "on", ">pw", "~*", "+@all", "-@write")
	got := c.exits(exitFailed, "migrate", c.leveldb("data"), "redis://reader:pw@"+server.Addr)
	assert.Regexp(t, `(?s)NOPERM.*safe to run again`, got.stderr)
	assert.Empty(t, got.stdout)
}

func TestDiff(t *testing.T) {
	c := newCLI(t)
	first, second := c.leveldb("data"), c.leveldb("second")
	c.ok("add", "a", "--bytes", "5")
	c.ok("add", "equal", "--mirror", second)
	c.ok("add", "m", "--mirror", second, "--at", "2026-02-28")
	c.ok("add", "m", "--files", "0", "--bytes", "1", "--at", "2026-02-28")
	c.ok("add", "zero", "--files", "0")
	c.ok("add", "zz", "--store", second)

	assert.Equal(t, `day         first files  second files      first bytes     second bytes  user
2026-03-01            1             0                5                0  a
2026-02-28            1             1                1                0  m
2026-03-01            0             1                0                0  zz
Compared 5 counters, and found 3 differences.
`, c.exits(exitFound, "diff", first, second).stdout)
	assert.JSONEq(t, `{"differences": [
		{"user": "a", "day": "2026-03-01", "first": {"files": 0, "bytes": 0}, "second": {"files": 1, "bytes": 5}},
		{"user": "zz", "day": "2026-03-01", "first": {"files": 1, "bytes": 0}, "second": {"files": 0, "bytes": 0}}
	], "compared": 4, "different": 2, "damaged": 0}`, c.exits(exitFound, "diff", second, first, "--from", "today", "--json").stdout)
	assert.JSONEq(t, `{"differences": [], "compared": 0, "different": 0, "damaged": 0}`, c.ok("diff", "memory:", "memory:", "--json"))

	c.ok("ingest", manyUploads(c, 600))
	assert.Contains(t, c.exits(exitFound, "diff", first, second).stdout, "603 differences")
}

func TestMirror(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	leveldb, redis := c.leveldb("data"), "redis://"+server.Addr
	c.ok("ingest", manyUploads(c, 600), "--mirror", redis)
	c.ok("add", "user1", "--store", redis, "--mirror", leveldb)
	c.ok("diff", leveldb, redis)
	assert.Contains(t, c.exits(exitUsage, "add", "alice", "--mirror", leveldb).stderr, "twice")

	server.Kill()
	got := c.exits(exitDone, "add", "alice", "--mirror", redis+"?retry_for=0")
	assert.Equal(t, "alice on 2026-03-01: 1 file, 0 B\n", got.stdout)
	require.Contains(t, got.stderr, "has missed writes")
}
