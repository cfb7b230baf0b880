package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/redisstore"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// sellFreeTier leaves alice with 1 file and 3 GB, after uploads of 2 files and 14 GB.
func sellFreeTier(c *cli) (limits string) {
	c.ok("settings", "--set", "--totals", "--uploads-only")
	c.ok("add", "alice", "--files", "2", "--bytes", "14GB")
	c.ok("add", "alice", "--files=-1", "--bytes=-11GB")
	c.ok("add", "=bob", "--bytes", "5GB", "--at", "yesterday")
	return c.file("limits.yaml", "default: [15 GB stored, 100 uploads a day, 1 TB/month from 15]")
}

func TestCommandsShowTheRunningTotalsApartFromTheDays(t *testing.T) {
	for name, url := range map[string]func(*cli) string{
		"leveldb": func(c *cli) string { return c.leveldb("data") },
		"redis":   func(c *cli) string { return "redis://" + redistest.Start(c.t).Addr },
	} {
		t.Run(name, func(t *testing.T) {
			c := newCLI(t)
			c.env["QUOTA_STORE"] = url(c) + "?ttl=32d"
			limits := sellFreeTier(c)

			const stores = "alice stores 1 file, 2.8 GiB (3,000,000,000 bytes)\n"
			assert.Equal(t, stores, c.ok("get", "alice", "--totals"))
			assert.Equal(t, "alice on 2026-03-01: 2 files, 13.0 GiB (14,000,000,000 bytes)\n"+stores, c.ok("get", "alice"))
			assert.JSONEq(t, `{"user":"alice","files":1,"bytes":3000000000}`, c.ok("get", "alice", "--totals", "--json"))
			assert.Contains(t, c.ok("range", "alice", "--json"), `"running_total":{"files":1,"bytes":3000000000}`)

			assert.Equal(t, "user,files,bytes\n'=bob,1,5000000000\nalice,1,3000000000\n", c.ok("export", "--totals"))
			assert.Equal(t, "user,day,files,bytes\n'=bob,2026-02-28,1,5000000000\nalice,2026-03-01,2,14000000000\n", c.ok("export"))
			assert.Regexp(t, `^Stored now: 2 users, 2 files, 7.5 GiB\n.*\n1 .* 33% of 15 GB stored +=bob\n2 .* alice\n$`,
				c.ok("top", "--totals", "--limits", limits))
			assert.Regexp(t, `^From 2026-02-28 to 2026-03-01: 2 users, 3 files.*\n.*\n1 .* alice\n`, c.ok("top"))

			shown := c.ok("limits", "alice", "--limits", limits)
			assert.Regexp(t, `15 GB stored +3.0 GB +0 B +12.0 GB +after a delete`, shown)
			assert.Regexp(t, `100 uploads a day +2 files`, shown)
			assert.Regexp(t, `1 TB/month from 15 +14.0 GB .* 2026-03-15 00:00 UTC`, shown)
			assert.Regexp(t, `"period":"stored".*"period":"day".*"period":"month from 15".*"running_total"`,
				c.ok("limits", "alice", "--limits", limits, "--json"))

			assert.Contains(t, c.run("doctor").stdout, "2 running totals")
			assert.Contains(t, c.ok("erase", "alice", "--apply"), "2 counters, 0 ids, 0 holds and 0 records.\n  One counter is the running total: 1 file")
			assert.NotContains(t, c.ok("export", "--totals"), "alice")
		})
	}
}

func TestAStoreWithoutTotalsDoesNotReadAsEmpty(t *testing.T) {
	c := newCLI(t)
	assert.NotContains(t, c.ok("add", "alice"), "stores")
	for _, args := range []string{"get alice", "export", "top"} {
		got := c.exits(exitFailed, append(strings.Fields(args), "--totals")...)
		assert.Contains(t, got.stderr, "keeps no running totals")
		assert.Empty(t, got.stdout)
	}
	c.exits(exitUsage, "export", "--totals", "--from", "today")

	limits := c.file("limits.yaml", "default: 15 GB stored\nusers:\n  bob: 1 file/day")
	assert.Contains(t, c.exits(exitFailed, "limits", "alice", "--limits", limits).stderr, "settings --set --totals")
	assert.Contains(t, c.ok("limits", "bob", "--limits", limits), "has room")
	c.env[apiTokenVariable] = "a secret for the API"
	assert.Contains(t, c.exits(exitFailed, "serve", "--api", "--listen", "127.0.0.1:0", "--limits", limits).stderr, "needs running totals")
}

func TestIngestDoesNotTakeTotalsForUploads(t *testing.T) {
	c := newCLI(t)
	sellFreeTier(c)
	before := c.ok("export") + c.ok("export", "--totals")
	for _, file := range []string{c.file("stored.csv", c.ok("export", "--totals")), c.file("stored.jsonl", c.ok("export", "--totals", "--json"))} {
		assert.Contains(t, c.exits(exitFailed, "ingest", file, "--rejects", c.dir+"/rejects").stderr, "no time column")
	}
	assert.Equal(t, before, c.ok("export")+c.ok("export", "--totals"))
}

func TestTotalsAreMigratedAndCompared(t *testing.T) {
	c := newCLI(t)
	sellFreeTier(c)
	data, copied := c.leveldb("data"), c.leveldb("copy")
	c.ok("migrate", data, copied)
	assert.Contains(t, c.ok("diff", data, copied), "Compared 4 counters, and found 0")

	c.ok("add", "alice", "--files=-1", "--bytes=-3GB")
	assert.Regexp(t, `\ntotal +0 +1 +0 +3000000000 +alice\n.*1 difference`, c.exits(exitFound, "diff", data, copied).stdout)
	c.ok("diff", data, copied, "--to", "today")
}

func TestTotalsAreReadThroughTheHolder(t *testing.T) {
	runIfChild(t)
	c := newCLI(t)
	sellFreeTier(c)
	startConsumer(c)
	assert.Contains(t, c.ok("get", "=bob", "--totals"), "5,000,000,000 bytes")
	assert.Contains(t, c.ok("top", "--totals", "--limits", c.file("stored.yaml", "default: 15 GB stored")), "33% of 15 GB stored")
	assert.Contains(t, c.ok("export", "--totals"), "=bob,1,5000000000")
}

func TestTheDoctorGivesATotalItsOwnExpiry(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	server.Do("hset", "{cart}:total", "euros", 12)
	assert.NotContains(t, c.run("doctor").stdout, "{cart}", "without totals, the key is another program's")
	server.Do("del", "{cart}:total")

	sellFreeTier(c)
	server.Do("persist", "{alice}:total")
	assert.Regexp(t, `1 counter with no expiry\n +\{alice\}:total`, c.exits(exitFound, "doctor").stdout)
	assert.Contains(t, c.run("doctor", "--fix").stdout, "2 running totals")
	assert.InDelta(t, quota.TotalTTL, quotatest.TTL(t, server, "{alice}:total"), float64(time.Hour))
}

func TestAWriterStopsIfItCannotReadTheSettings(t *testing.T) {
	cluster, c := redistest.StartCluster(t, 3, 0, "cluster-require-full-coverage no"), newCLI(t)
	_, dead := cluster.Slot(redisstore.RecordsKey)
	user := "alice"
	for _, shard := cluster.Slot(user); shard == dead; _, shard = cluster.Slot(user) {
		user += "x"
	}
	c.env["QUOTA_STORE"] = "redis-cluster://" + cluster.Addrs()[(dead+1)%3] + "?retry_for=0"
	c.ok("settings", "--set", "--totals")
	c.ok("add", user)
	cluster.Nodes()[dead].Kill()

	assert.Contains(t, c.exits(exitFailed, "add", user).stderr, "whether it keeps totals")
	assert.Contains(t, c.ok("get", user), "1 file", "a reader goes on")
}
