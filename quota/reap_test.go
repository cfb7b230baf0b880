package main

import (
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/testing/redistest"
)

func TestReapListsAndThenDeletes(t *testing.T) {
	c, server := newCLI(t), redistest.Start(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	c.ok("add", "alice", "--files", "1")
	server.Do("sadd", "old:\x1b\xff", "a", "b", "c")
	server.Do("zadd", "reaper:marks", 1, "1:old")

	assert.Equal(t, `type         members      expires  key
set                3        never  old:\x1b\xff
Would delete 1 key with 3 members. Add --apply to do it.
`, c.ok("reap", "old:*"))
	assert.JSONEq(t, `{
		"pattern": "old:*", "applied": false, "matched": 1, "members": 3, "counters": 0, "deleted": 0, "resumed": 0,
		"keys": [{"key": "old:\\x1b\\xff", "type": "set", "members": 3, "ttl_seconds": -1}]
	}`, c.ok("reap", "old:*", "--json"))
	assert.Contains(t, c.ok("reap", "*"), "The pattern matches 1 quota counter.\nWould delete 3 keys")

	c.terminal = true
	applied := c.exits(exitDone, "reap", "old:*", "--apply")
	assert.Equal(t, "Deleted 1 key with 3 members.\n", applied.stdout)
	assert.Contains(t, applied.stderr, eraseLine)
	assert.Equal(t, "No key matches.\n", c.ok("reap", "old:*", "--apply"))
	assert.ElementsMatch(t, []string{"{alice}_20260301", "quota:records", "reaper:marks"}, server.Admin.Keys(t.Context(), "*").Val())
}

func TestReapCoversACluster(t *testing.T) {
	t.Parallel()
	c, cluster := newCLI(t), redistest.StartCluster(t, 3, 0)
	c.env["QUOTA_STORE"] = "redis-cluster://" + strings.Join(cluster.Addrs(), ",")
	rdb := cluster.Client()
	for _, flags := range [][]string{{"--apply"}, {"--apply", "--paged"}} {
		for i := range 120 {
			rdb.RPush(t.Context(), "old:"+strconv.Itoa(i), make([]string, 1+12_000*(i/119)))
		}
		var result reaping
		c.decode(&result, append([]string{"reap", "old:*"}, flags...)...)
		assert.Equal(t, 120, result.Deleted)
		assert.Zero(t, rdb.DBSize(t.Context()).Val())
	}
}

func TestReapFinishesWhatFailedHalfway(t *testing.T) {
	c, server := newCLI(t), redistest.Start(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	server.Do("sadd", "old", "a")
	server.Do("acl", "setuser", "default", "-unlink", "-spop")
	assert.Contains(t, c.exits(exitFailed, "reap", "old", "--apply").stderr, "NOPERM")

	server.Do("acl", "setuser", "default", "+spop")
	server.Do("zadd", "reaper:jobs", 0, server.Admin.ZRange(t.Context(), "reaper:jobs", 0, 0).Val()[0]) // its lease ends
	assert.Contains(t, c.ok("reap", "old", "--apply"), "Finished 1 deletion")
	assert.Zero(t, server.Admin.DBSize(t.Context()).Val())
}

func TestReapUsage(t *testing.T) {
	c := newCLI(t)
	assert.Contains(t, c.exits(exitUsage, "reap", "*").stderr, "works on Redis")
	assert.Contains(t, c.exits(exitUsage, "reap", "", "--apply").stderr, "PATTERN is empty")
	c.exits(exitUsage, "reap", "expanded", "by the shell")
}
