package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/testing/redistest"
)

const somePlans = `default: free
plans:
  free: [3 files/day, 5 GB/7 days]
  pro: [1 TiB/month]
users:
  007: pro
  staff: []
`

// onEachStore runs test with QUOTA_STORE set to each kind of store, whose TTL
// covers a month. In Redis, another prefix has a user "other".
func onEachStore(t *testing.T, test func(*testing.T, *cli)) {
	for name, url := range map[string]func(*cli) string{
		"leveldb": func(c *cli) string { return c.leveldb("data") },
		"redis": func(c *cli) string {
			login := redistest.Start(c.t).Restricted()
			return "redis://" + login.Username + ":" + login.Password + "@" + login.Addr
		},
		"cluster": func(c *cli) string {
			return "redis-cluster://" + strings.Join(redistest.StartCluster(c.t, 3, 0).Addrs(), ",")
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCLI(t)
			store := url(c) + "?ttl=32d"
			if name != "leveldb" {
				c.ok("add", "other", "--bytes", "1TB", "--store", store)
				store += "&prefix=q*:"
			}
			c.env["QUOTA_STORE"] = store
			test(t, c)
		})
	}
}

func TestTop(t *testing.T) {
	onEachStore(t, func(t *testing.T, c *cli) {
		c.ok("add", "alice", "--files", "2", "--bytes", "1GB")
		c.ok("add", "alice", "--bytes", "2GB", "--at", "2026-02-27")
		c.ok("add", "007", "--bytes", "2GiB")
		c.ok("add", "staff", "--files", "1200", "--bytes", "5", "--at", "2026-02-28")
		c.ok("add", "a{b}\x1b", "--files", "-1", "--bytes", "-7")
		limits := c.file("limits.yaml", somePlans)

		assert.Equal(t, `From 2026-02-27 to 2026-03-01: 4 users, 1,203 files, 4.8 GiB
#        size  files  fullest limit now   user
1     2.8 GiB      3  66% of 3 files/day  alice
2     2.0 GiB      1  0% of 1 TiB/month   007
3         5 B  1,200  no limit            staff
4        -7 B     -1  0% of 3 files/day   a{b}\x1b
`, c.ok("top", "--limits", limits))
		assert.Regexp(t, `user\n1 .* staff\n$`, c.ok("top", "--by", "files", "-n", "1"))
		assert.JSONEq(t, `{"from":"2026-03-01","to":"2026-03-01","by":"bytes","complete":true,"users":3,"total":{"files":2,"bytes":3147483641},
			"top":[{"user":"007","files":1,"bytes":2147483648,"limits":[
				{"text":"1 TiB/month","unit":"bytes","max":1099511627776,"days":-1,"period":"month","used":2147483648,"held":0,"left":1097364144128,"percent":0}]}]}`,
			c.ok("top", "--from", "today", "-n", "1", "--limits", limits, "--json"))
		assert.Regexp(t, `^Nothing is counted.*\n.*may be incomplete`, c.ok("top", "--from", "2026-01-01", "--to", "2026-01-02"))
		assert.Contains(t, c.ok("top", "--to", "2026-01-02", "--json"), `"top":[]`)
	})
}

func TestTopFailsForWhatItLeavesOut(t *testing.T) {
	server, c := redistest.Start(t), newCLI(t)
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	c.ok("add", "good")
	server.Do("set", "{bad}_20260301", "text")
	c.terminal = true
	got := c.exits(exitFailed, "top")
	assert.Contains(t, got.stdout, "good")
	assert.Regexp(t, `Read 2 counters.*left out 1 damaged counter`, got.stderr)
}

func TestWrongUsageOfTheOperatorsCommands(t *testing.T) {
	c := newCLI(t)
	for line, want := range map[string]string{
		"top --by size":                   "bytes or files",
		"top -n 0":                        "1 or more",
		"top --rate -1":                   "negative",
		"top --limits=":                   "--limits is empty",
		"top --from today --to yesterday": "is after",
		"limits alice":                    "needs --limits",
		"limits --limits x":               "needs USER",
		"serve --listen 7070":             "a host and port",
		"serve --max-age 0":               "more than 0",
	} {
		assert.Contains(t, c.exits(exitUsage, strings.Fields(line)...).stderr, want, line)
	}
	assert.Equal(t, "bytes\nfiles\n:4\n", c.ok("__complete", "top", "--by", ""))
	assert.Equal(t, ":0\n", c.ok("__complete", "limits", "alice", "--limits", ""))
}
