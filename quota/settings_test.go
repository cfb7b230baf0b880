package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestACommandTakesTheSettingsOfTheService(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	url := "redis://" + server.Addr
	shanghai, err := time.LoadLocation("Asia/Shanghai")
	require.NoError(t, err)
	store := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{TTL: 90 * 24 * time.Hour, DateLayout: time.DateOnly})
	service, err := quota.New(store, &quota.Options{Location: shanghai})
	require.NoError(t, err)
	require.NoError(t, service.Check(t.Context()))

	c.clock.Advance(8 * time.Hour)
	assert.Contains(t, c.ok("add", "alice", "--store", url), "2026-03-02")
	assert.InDelta(t, 90*24, server.Admin.TTL(t.Context(), "{alice}_2026-03-02").Val().Hours(), 0.1)
	assert.Contains(t, c.ok("get", "alice", "--store", url, "--tz", "+08:00"), "1 file")
	assert.Contains(t, c.exits(exitDone, "add", "bob", "--store", url+"?ttl=7d").stderr, "another TTL")
	assert.Contains(t, c.exits(exitFailed, "add", "bob", "--store", url+"?date_layout=20060102").stderr, "quota settings --set")

	c.ok("migrate", url, c.leveldb("copy"))
	assert.Equal(t, "zone         Asia/Shanghai\nttl          90d\ntotals       off\nuploads_only off\n", c.ok("settings", "--store", c.leveldb("copy")))
	c.ok("add", "utc")
	assert.Contains(t, c.exits(exitFailed, "migrate", "--add", c.leveldb("data"), url).stderr, "Asia/Shanghai, not UTC")
	assert.Contains(t, c.exits(exitFailed, "add", "utc", "--mirror", url).stderr, "Asia/Shanghai, not UTC")
}

func TestAnotherZoneIsRefusedUntilItIsSet(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice", "--at", "2026-02-28")
	before, truth := c.ok("export"), c.file("truth.csv", "user,day,files,bytes\nalice,2026-02-28,5,0\n")
	reconcile := []string{"reconcile", truth, "--tz", "Europe/Berlin", "--apply", "--report", c.dir + "/report.jsonl"}
	assert.Contains(t, c.exits(exitFailed, reconcile...).stderr, "UTC, not Europe/Berlin")
	assert.Equal(t, before, c.ok("export"))

	c.exits(exitUsage, "settings", "--set")
	assert.JSONEq(t, `{"zone": "Europe/Berlin", "ttl": "30d"}`, c.ok("settings", "--set", "--tz", "Europe/Berlin", "--json"))
	c.ok(reconcile...)
}

func TestAStoreWithCountersAndNoRecordGetsNone(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	url := "redis://" + server.Addr
	server.Do("hset", "{u}_2026-03-01", "RealTimeFileNum", 1)
	c.ok("add", "alice", "--store", url)
	c.ok("add", "alice", "--store", url, "--tz", "Asia/Shanghai")
	c.ok("migrate", url, c.leveldb("copy"))
	for _, store := range []string{url, c.leveldb("copy")} {
		assert.JSONEq(t, `{}`, c.ok("settings", "--store", store, "--json"))
	}
}

func TestARunThatCountsNothingRecordsNothing(t *testing.T) {
	c := newCLI(t)
	c.ok("ingest", c.file("empty.csv", "user,day,bytes\n"))
	c.ok("add", "alice", "--tz", "Asia/Shanghai")
	assert.Contains(t, c.ok("settings"), "Asia/Shanghai")
}

func TestTheWayOfCountingIsSetOneFlagAtATime(t *testing.T) {
	c := newCLI(t)
	c.exits(exitUsage, "settings", "--totals")
	assert.Contains(t, c.exits(exitDone, "settings", "--set", "--totals").stderr, "quota reconcile --totals")
	assert.JSONEq(t, `{"totals": true, "uploads_only": true}`, c.ok("settings", "--set", "--uploads-only", "--json"))

	c.ok("ingest", c.file("empty.csv", "user,day,bytes\n"))
	assert.Contains(t, c.ok("settings"), "totals       on\nuploads_only on\n", "a run that counts nothing leaves them")

	c.ok("add", "alice", "--bytes", "500", "--tz", "Asia/Shanghai")
	assert.Contains(t, c.ok("add", "alice", "--files=-1", "--bytes=-200"), "500 B")
	assert.JSONEq(t, `{"zone": "Asia/Shanghai", "ttl": "30d", "totals": true}`, c.ok("settings", "--set", "--uploads-only=false", "--json"))
}

func TestASecondStoreCountsAsTheFirstDoes(t *testing.T) {
	c := newCLI(t)
	c.ok("settings", "--set", "--totals")
	c.ok("add", "alice", "--mirror", c.leveldb("mirror"))
	c.ok("migrate", c.leveldb("data"), c.leveldb("copy"))
	for _, name := range []string{"mirror", "copy"} {
		assert.Contains(t, c.ok("settings", "--store", c.leveldb(name)), "totals       on", name)
	}

	other := c.leveldb("other")
	c.ok("add", "bob", "--store", other)
	const differs = "it has --totals=false --uploads-only=false, and the first store has --totals=true"
	assert.Contains(t, c.exits(exitFailed, "add", "alice", "--mirror", other).stderr, differs)
	assert.Contains(t, c.exits(exitFailed, "migrate", "--add", c.leveldb("data"), other).stderr, differs)
	c.exits(exitFailed, "add", "alice", "--store", other, "--mirror", c.leveldb("copy"))
}
