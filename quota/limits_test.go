package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// withClient calls use with a client on the command's store, as a service has.
func (c *cli) withClient(use func(*quota.Client)) {
	a := newApp(system{getenv: func(name string) string { return c.env[name] }, now: c.clock.Now})
	conn, err := a.connect(c.t.Context(), mayCreate)
	require.NoError(c.t, err)
	use(conn.client)
	require.NoError(c.t, a.close())
}

func TestLimits(t *testing.T) {
	onEachStore(t, func(t *testing.T, c *cli) {
		limits := c.file("limits.yaml", somePlans)
		c.ok("add", "alice", "--files", "2", "--bytes", "1GB")
		c.ok("add", "alice", "--bytes", "2GB", "--at", "2026-02-27")
		c.withClient(func(client *quota.Client) {
			_, err := client.ReserveAs(t.Context(), "alice", "video", quota.Usage{Files: 1, Bytes: 5e8}, 7*24*time.Hour)
			require.NoError(t, err)
		})
		assert.Equal(t, `alice, on the plan free, has no room left under 3 files/day.
limit        used     held      left     more room
3 files/day  2 files  1 file    0 files  2026-03-02 00:00 UTC
5 GB/7 days  3.0 GB   500.0 MB  1.5 GB   2026-03-06 00:00 UTC
An upload holds 1 file and 476.8 MiB until 2026-03-08 12:00 UTC.
`, c.ok("limits", "alice", "--limits", limits))

		c.ok("add", "007", "--bytes", "9")
		assert.JSONEq(t, `{"user":"007","plan":"pro","holds":[],"limits":[{"text":"1 TiB/month","unit":"bytes","max":1099511627776,"days":-1,"period":"month",
			"used":9,"held":0,"left":1099511627767,"percent":0,"room_at":"2026-04-01T00:00:00Z"}]}`, c.ok("limits", "007", "--limits", limits, "--json"))
		assert.Equal(t, "staff has no limit.\n", c.ok("limits", "staff", "--limits", limits))
		assert.Contains(t, c.ok("limits", "7", "--limits", limits), "7, on the plan free, has room.")
	})
}

func TestLimitsPrintsTheWarningsOfTheFile(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice", "--bytes", "1536M")
	got := c.exits(exitDone, "limits", "alice", "--limits", c.file("limits.yaml", "default: [1536M/day]\nusers:\n  alice, bob: unlimited\n"))
	assert.Contains(t, got.stdout, "has no room left under 1536M/day")
	assert.Contains(t, got.stderr, `line 3: "alice, bob" is read as one user`)
}

func TestAMonthOnTheDefaultTTLFailsOnlyItsUsers(t *testing.T) {
	c := newCLI(t)
	limits := c.file("limits.yaml", somePlans)
	c.ok("add", "alice")
	c.ok("add", "007")
	const advice = `line 4: "1 TiB/month" looks back further than the store's TTL, which is 30 days: raise it to 32 days`
	assert.Contains(t, c.exits(exitDone, "limits", "alice", "--limits", limits).stderr, advice)
	assert.Contains(t, c.exits(exitFailed, "limits", "007", "--limits", limits).stderr, advice)
	assert.Regexp(t, `unknown +007\n.*33% of 3 files/day +alice`, c.exits(exitFailed, "top", "--limits", limits).stdout)
}

func TestABadLimitsFileStopsEachCommand(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice")
	bad := c.file("limits.yaml", "\ndefault: gold")
	for _, args := range [][]string{{"top"}, {"limits", "alice"}, {"serve", "--listen", "127.0.0.1:0"}} {
		assert.Contains(t, c.exits(exitFailed, append(args, "--limits", bad)...).stderr, `limits.yaml: line 2: unknown plan "gold"`)
		assert.Contains(t, c.exits(exitFailed, append(args, "--limits", bad+".missing")...).stderr, "limits.yaml.missing")
	}
}

func TestLimitsUseTheRecordedZoneAndTTL(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "007", "--bytes", "1", "--tz", "+13:00", "--store", c.leveldb("data")+"?ttl=32d")
	limits := c.file("limits.yaml", somePlans)
	got := c.exits(exitDone, "limits", "007", "--limits", limits)
	assert.Contains(t, got.stdout, "2026-04-01 00:00 +13:00")
	assert.Empty(t, got.stderr)
	assert.Contains(t, c.ok("top", "--from", "today"), "From 2026-03-02 to 2026-03-02: 1 user")
}
