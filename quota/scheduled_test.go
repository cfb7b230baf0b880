package main

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/cli/storeurl"
)

type logRecord struct {
	Time                time.Time
	Level, Msg, Command string
	Status              int
	Store, Wait         string
}

// logRecords fails unless each line is a record with a time and a level.
func logRecords(t *testing.T, stderr string) (records []logRecord) {
	t.Helper()
	for line := range strings.Lines(stderr) {
		var r logRecord
		require.NoError(t, json.Unmarshal([]byte(line), &r), line)
		assert.False(t, r.Time.IsZero(), line)
		assert.NotEmpty(t, r.Level, line)
		records = append(records, r)
	}
	require.NotEmpty(t, records)
	return records
}

func TestEveryCommandLogsItsFailureAsOneRecord(t *testing.T) {
	c := newCLI(t)
	for _, cmd := range newApp(system{}).rootCommand().Commands() {
		records := logRecords(t, c.exits(exitUsage, cmd.Name(), "--no-such-flag", "--log-format", "json").stderr)
		assert.Equal(t, []logRecord{{Time: records[0].Time, Level: "ERROR", Msg: "unknown flag: --no-such-flag", Command: cmd.Name(), Status: exitUsage}}, records)
	}
	got := c.exits(exitUsage, "redis://:secret@cache", "--log-format=json")
	assert.Contains(t, logRecords(t, got.stderr)[0].Msg, `unknown command "redis://:xxxxx@cache"`)

	records := logRecords(t, c.exits(exitFailed, "--log-format=json", "get", "alice").stderr)
	require.Len(t, records, 1)
	assert.Regexp(t, "no database there.*\nCheck the store's URL", records[0].Msg)
	assert.Contains(t, c.exits(exitUsage, "get", "alice", "--log-format=xml").stderr, "want text or json")
}

func TestWarningsAndFindingsAreRecordsToo(t *testing.T) {
	c := newCLI(t)
	c.terminal = true // on which there would be a line of progress
	c.ok("add", "alice")
	got := c.exits(exitDone, "top", "--limits", c.file("limits.yaml", "default: 1.000 GB/day"), "--log-format=json")
	warning := logRecords(t, got.stderr)[0]
	assert.Equal(t, "WARN", warning.Level)
	assert.Contains(t, warning.Msg, "1.000 GB")
	assert.Contains(t, got.stdout, "alice")

	found := logRecords(t, c.exits(exitFound, "diff", c.leveldb("data"), "memory:", "--log-format=json").stderr)[0]
	assert.Equal(t, "WARN", found.Level)
	assert.Equal(t, exitFound, found.Status)
}

func TestAJSONRecordHidesPasswordsAndEscapesUsersText(t *testing.T) {
	var stderr strings.Builder
	a := newApp(system{stderr: &stderr})
	a.logAsJSON()
	url, err := storeurl.Parse("redis://:secret@cache")
	require.NoError(t, err)
	const message = "a\n\x1b[2J\u009b\u202e"
	a.log.Info(message, "store", url, "wait", time.Second)
	record := logRecords(t, stderr.String())[0]
	assert.Equal(t, logRecord{Time: record.Time, Level: "INFO", Msg: message, Store: "redis://:xxxxx@cache", Wait: "1s"}, record)
	assert.Regexp(t, "^[ -~]+\n$", stderr.String())
}

func TestRelativeDaysAreThoseOfTheStoresZone(t *testing.T) {
	c := newCLI(t)
	c.clock.Advance(8 * time.Hour) // to 04:00 on 2 March in Shanghai
	c.ok("add", "today", "--tz", "Asia/Shanghai")
	for _, day := range []string{"yesterday", "-7d", "-8d"} {
		c.ok("add", "u", "--at", day)
	}
	assert.Equal(t, "user,day,files,bytes\nu,2026-02-23,1,0\nu,2026-03-01,1,0\n", c.ok("export", "--from", "-7d", "--to", "yesterday"))
	assert.Contains(t, c.ok("get", "u", "--day", "-8d"), "2026-02-22: 1 file")
	assert.Contains(t, c.ok("top", "--from=-0d"), "From 2026-03-02 to 2026-03-02: 1 user")
	for _, day := range []string{"7d", "-7", "-d", "--7d", "-1.5d", "-999999d", "-99999999999999999999d"} {
		assert.Contains(t, c.exits(exitUsage, "export", "--from", day).stderr, "-7d for 7 days ago", day)
	}
}

func TestEachNightHasItsOwnReport(t *testing.T) {
	c := newCLI(t)
	c.ok("add", "u", "--at", "yesterday")
	source := c.file("totals.csv", "user,day,files,bytes\nu,2026-02-28,2,0\nu,2026-03-01,3,0\n")
	nightly := []string{"reconcile", source, "--apply", "--force", "--report", filepath.Join(c.dir, "{from}_{to}_{today}.jsonl")}
	first := filepath.Join(c.dir, "2026-02-28_2026-02-28_2026-03-01.jsonl")
	assert.Contains(t, c.ok(nightly...), first, "the advice on undoing has the real name")

	c.clock.Advance(24 * time.Hour)
	c.ok(append(nightly, "--from", "-7d")...)
	assert.Contains(t, readText(t, filepath.Join(c.dir, "2026-02-23_2026-03-01_2026-03-02.jsonl")), `"from":"2026-02-23","to":"2026-03-01"`)

	c.ok("reconcile", "--undo", first, "--apply")
	assert.Equal(t, "user,day,files,bytes\nu,2026-02-28,1,0\nu,2026-03-01,3,0\n", c.ok("export"))
}
