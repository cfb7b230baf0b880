package main

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestAddAndGet(t *testing.T) {
	c := newCLI(t)
	assert.Equal(t, "alice on 2026-03-01: 1 file, 2.5 MiB (2,621,440 bytes)\n", c.ok("add", "alice", "--bytes", "2.5MiB"))
	assert.Equal(t, "alice on 2026-03-01: -1 file, -100 B\n", c.ok("add", "alice", "--files", "-2", "--bytes", "-2621540"))
	assert.JSONEq(t, `{"user":"alice","day":"2026-03-01","files":-1,"bytes":-100,"complete":true}`, c.ok("get", "alice", "--json"))
	assert.Equal(t, "alice on 2026-02-28: 0 files, 0 B\n", c.ok("get", "alice", "--day", "yesterday"))
}

func TestAddCountsAnIDOnce(t *testing.T) {
	c := newCLI(t)
	assert.Contains(t, c.ok("add", "alice", "--id", "e", "--json"), `"duplicate":false`)
	assert.Regexp(t, `^Duplicate.*\n.* 1 file,`, c.ok("add", "alice", "--id", "e"))
}

func TestAddRefusesAnOverflow(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice", "--bytes", "9223372036854775807")
	assert.Contains(t, c.exits(exitFailed, "add", "alice", "--bytes", "1").stderr, "overflow")
	assert.Contains(t, c.ok("get", "alice", "--json"), `"files":1,"bytes":9223372036854775807`)

	c.ok("add", "alice", "--bytes", "1", "--at", "2026-02-28")
	assert.Contains(t, c.ok("range", "alice"), "does not fit")
	assert.Contains(t, c.ok("range", "alice", "--json"), `"total":null`)
}

func TestDaysFollowTheZone(t *testing.T) {
	c := newCLI(t)
	c.clock.Advance(5 * time.Hour)
	c.env["QUOTA_STORE"] = "memory:"
	for args, day := range map[string]string{
		"add u":                    "2026-03-01",
		"add u --tz Asia/Shanghai": "2026-03-02",
		"add u --tz Asia/Shanghai --at 2026-02-20T23:30:00":  "2026-02-20",
		"add u --tz Asia/Shanghai --at 2026-02-20T23:30:00Z": "2026-02-21",
		"get u --day today --tz +08:00":                      "2026-03-02",
	} {
		assert.Contains(t, c.ok(strings.Fields(args)...), "u on "+day, args)
	}
}

func TestOldDaysAreMarked(t *testing.T) {
	c := newCLI(t)
	assert.Contains(t, c.ok("add", "alice", "--at", "2026-01-30"), "may be incomplete")
	assert.Contains(t, c.ok("get", "alice", "--day", "2026-01-30", "--json"), `"complete":false`)
	assert.NotContains(t, c.ok("get", "alice", "--day", "2026-01-31"), "incomplete")
	assert.Regexp(t, `2026-01-30\* .*\n2026-01-31  .*\n.*\n\* may be incomplete`, c.ok("range", "alice", "--from", "2026-01-30", "--to", "2026-01-31"))
	assert.Contains(t, c.exits(exitDone, "export").stderr, "Days up to 2026-01-30 may be incomplete")
}

func TestRange(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "alice", "--files", "1200", "--bytes", "4GiB", "--at", "2026-02-26")
	c.ok("add", "alice", "--bytes", "1", "--at", "2026-02-27")
	c.ok("add", "alice", "--files", "-1", "--bytes", "-1GiB")
	assert.Equal(t, `day          files        size
2026-02-26   1,200     4.0 GiB  ████████████████████████████████████████
2026-02-27       1         1 B  █
2026-02-28       0         0 B
2026-03-01      -1    -1.0 GiB  ░░░░░░░░░░
total        1,200     3.0 GiB
`, c.ok("range", "alice", "--from", "2026-02-26"))

	var report rangeReport
	c.decode(&report, "range", "alice")
	assert.Len(t, report.Days, 30)
	assert.True(t, report.Days[0].Complete)
	assert.EqualValues(t, 3<<30+1, report.Total.Bytes)
	assert.Contains(t, c.exits(exitUsage, "range", "alice", "--from", "2000-01-01").stderr, "3660")
}
