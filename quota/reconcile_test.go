package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	pq "github.com/parquet-go/parquet-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/sqltest"
	"github.com/quota/quota/reconcile"
)

const (
	driftedExport = "user,day,files,bytes\na,2026-02-28,2,300\ngone,2026-02-28,1,5000\n"
	trueTotals    = "user,day,files,bytes\na,2026-02-28,3,300\ngone,2026-02-28,0,0\nnew,2026-02-28,1,2048\n"
)

// drifted returns a command whose store holds driftedExport, and a source for it.
func drifted(t *testing.T) (c *cli, source string) {
	c = newCLI(t)
	c.ok("add", "a", "--files=2", "--bytes=300", "--at=2026-02-28T10:00:00Z")
	c.ok("add", "gone", "--files=1", "--bytes=5000", "--at=2026-02-28T10:00:00Z")
	return c, c.file("totals.csv", "user,day,files,bytes\na,2026-02-28,3,300\nnew,2026-02-28,1,2048\nnew,2026-02-27,1,1\n")
}

func TestReconcileReportsCorrectsAndUndoes(t *testing.T) {
	c, source := drifted(t)
	assert.Equal(t, `Assumed
  format   CSV, UTF-8
  columns  user=user, day=day, files=files, bytes=bytes
  times    days are those of UTC, and times without a zone are in UTC (--source-tz)
  deletes  no column marks them

2026-02-28 (UTC): 3 rows in the source, 1 for other days

`+c.leveldb("data")+`: 2 counters
  wrong    1 with another value
  missing  1 not in the store
  extra    1 not in the source, so zero
  drift    1 file and 4.9 KiB too high; 2 files and 2.0 KiB too low

  largest  day         files   bytes       user
  extra    2026-02-28  1 -> 0  5,000 -> 0  gone
  missing  2026-02-28  0 -> 1  0 -> 2,048  new
  wrong    2026-02-28  2 -> 3  300         a

Dry run: 3 differences. Add --apply to correct the store.
`, c.exits(exitFound, "reconcile", source).stdout)
	require.Equal(t, driftedExport, c.ok("export"))

	changes := filepath.Join(c.dir, "changes.jsonl")
	assert.Contains(t, c.ok("reconcile", source, "--apply", "--report", changes), "Corrected 3 counters.\nTo undo: quota reconcile --undo ")
	require.Equal(t, trueTotals, c.ok("export"))
	assert.Contains(t, c.ok("reconcile", source), "No differences.")

	c.exits(exitFound, "reconcile", "--undo", changes)
	c.ok("reconcile", "--undo", changes, "--apply")
	assert.Equal(t, driftedExport+"new,2026-02-28,0,0\n", c.ok("export"))
}

func TestReconcileAsJSONFromStdinWithProgress(t *testing.T) {
	c, _ := drifted(t)
	c.stdin = strings.NewReader(trueTotals)
	var report reconcile.Report
	c.decode(&report, "reconcile", "-", "--apply", "--rate=100000", "--shard=1/1")
	assert.True(t, report.Applied)
	assert.EqualValues(t, 3, report.Stores[0].Corrected)

	c.stdin, c.terminal = strings.NewReader("user,day,bytes\n\x1b[2Jx,2026-02-28,1\n"), true
	got := c.exits(exitFound, "reconcile", "-")
	assert.Contains(t, got.stderr, " scanned, ")
	assert.Contains(t, got.stdout, `\x1b[2Jx`)
}

func TestReconcileFromParquet(t *testing.T) {
	type total struct {
		User, Day    string
		Files, Bytes int64
	}
	c, _ := drifted(t)
	source := filepath.Join(c.dir, "totals.parquet")
	require.NoError(t, pq.WriteFile(source, []total{{"a", "2026-02-28", 3, 300}, {"new", "2026-02-28", 1, 2048}}))
	c.ok("reconcile", source, "--apply", "--format=parquet")
	assert.Equal(t, trueTotals, c.ok("export"))
}

func TestReconcileAgreesWithIngest(t *testing.T) {
	for _, dayOf := range []string{"--day-of=operation", "--day-of=upload"} {
		c := newCLI(t)
		table := c.file("files.csv", "id,user,time,size,deleted_at\n1,u,2026-02-27,5,\n2,u,2026-02-27,7,2026-02-28\n1,u,2026-02-28,5,\n")
		c.ok("ingest", table, dayOf)
		assert.Contains(t, c.ok("reconcile", table, dayOf, "--from=2026-02-27"), "No differences.")
	}
}

func TestReconcileRefusals(t *testing.T) {
	c, source := drifted(t)
	const database = "mysql://u:hunter2@127.0.0.1:1/db" // never dialled
	for _, bad := range []struct {
		status int
		says   string
		args   []string
	}{
		{exitUsage, "needs SOURCE", nil},
		{exitUsage, "--allow-open-day", []string{source, "--to=today", "--force"}},
		{exitUsage, "such as 1/4", []string{source, "--shard=5/4"}},
		{exitUsage, "rate is negative", []string{source, "--rate=-1"}},
		{exitUsage, "--report is empty", []string{source, "--report="}},
		{exitUsage, "format", []string{source, "--format=xml"}},
		{exitUsage, "operation or upload", []string{source, "--day-of=week"}},
		{exitUsage, "twice", []string{source, source}},
		{exitUsage, "unexpected argument", []string{source, "--undo=x"}},
		{exitUsage, "a query needs", []string{source, "--query=SELECT 1"}},
		{exitUsage, "needs --query", []string{database}},
		{exitUsage, "no valid URL", []string{"mysql://u:12/hunter2@127.0.0.1/db", "--query=SELECT 1"}},
		{exitUsage, "sslmode", []string{"postgres://u:hunter2@127.0.0.1:1/db?sslmode=odd", "--query=SELECT 1"}},
		{exitUsage, "is no source", []string{"oracle://u:hunter2@127.0.0.1/db"}},
		{exitFailed, "absent.csv", []string{filepath.Join(c.dir, "absent.csv")}},
		{exitFailed, "add --force", []string{c.file("empty.csv", "")}},
		{exitFailed, "long.csv:2", []string{c.file("long.csv", "user,day,bytes\n"+strings.Repeat("x", 300)+",2026-02-28,1\n")}},
		{exitFailed, "name another file", []string{source, "--report", source}},
	} {
		got := c.exits(bad.status, append([]string{"reconcile", "--apply"}, bad.args...)...)
		assert.Contains(t, got.stderr, bad.says)
		assert.NotContains(t, got.stderr, "hunter2")
	}
	assert.Equal(t, driftedExport, c.ok("export"))
}

func TestReconcileWarnsOfAndRefusesAMassLowering(t *testing.T) {
	c, all := newCLI(t), "user,day,bytes\n"
	for i := range 101 {
		all += fmt.Sprintf("%d,2026-02-28,5\n", i)
	}
	c.ok("reconcile", c.file("all.csv", all), "--apply")
	few := c.file("few.csv", "user,day,bytes\n0,2026-02-28,5\n")
	assert.Contains(t, c.exits(exitFound, "reconcile", few).stdout, "--apply will refuse")
	assert.Contains(t, c.exits(exitFailed, "reconcile", few, "--apply").stderr, "100 of 101 counters")
	assert.Contains(t, c.ok("reconcile", few, "--apply", "--force"), "Corrected 100 counters.")
}

func TestReconcileFromADatabase(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		instant, at := "timestamp", "FROM_UNIXTIME"
		if strings.HasPrefix(s.URL, "postgres") {
			instant, at = "timestamptz", "to_timestamp"
		}
		const feb28InShanghai = 1772208000
		s.Exec("CREATE TABLE files (owner text, size bigint, created_at " + instant + ")")
		for i, seconds := range []int{-1, 0, 86399, 86400} {
			s.Exec(fmt.Sprintf("INSERT INTO files VALUES ('a', %d, %s(%d))", 1<<i, at, feb28InShanghai+seconds))
		}
		const period = " FROM files WHERE created_at >= {from} AND created_at < {until}"
		for _, query := range []string{
			"SELECT owner, size, created_at FROM files",
			"SELECT owner, CAST(created_at AS date) AS day, COUNT(*) AS files, SUM(size) AS bytes" + period + " GROUP BY 1, 2;\n",
		} {
			c := newCLI(t)
			c.ok("reconcile", s.URL, "--query-file", c.file("q.sql", query), "--tz=Asia/Shanghai", "--apply")
			assert.Equal(t, "user,day,files,bytes\na,2026-02-28,2,6\n", c.ok("export"))
		}

		c, _ := drifted(t)
		got := c.exits(exitFailed, "reconcile", s.URL, "--apply", "--query=DELETE FROM files")
		assert.Regexp(t, "(?i)read.only", got.stderr)
		assert.NotContains(t, got.stderr, sqltest.Password)

		// The clocks change in this period, so only a zone's name will do.
		c.ok("settings", "--set", "--tz=America/New_York")
		spring := []string{"reconcile", "--query=SELECT * FROM files", "--tz=America/New_York", "--from=2026-02-01", "--to=2026-03-20", "--allow-open-day"}
		if instant == "timestamp" {
			assert.Contains(t, c.exits(exitFailed, append(spring, s.URL)...).stderr, "?time_zone=%27%2B00:00%27")
			s.URL += "?time_zone=%27%2B00:00%27"
		}
		c.exits(exitFound, append(spring, s.URL)...)
	})
}

func TestReconcileCorrectsTheMirrorToo(t *testing.T) {
	c, source := drifted(t)
	mirror := c.leveldb("mirror")
	c.ok("add", "gone", "--files=7", "--at=2026-02-28T10:00:00Z", "--store", mirror)
	assert.Contains(t, c.ok("reconcile", source, "--apply", "--mirror", mirror), mirror+": 1 counter\n")
	assert.Equal(t, trueTotals, c.ok("export"))
	assert.Equal(t, trueTotals, c.ok("export", "--store", mirror))
}
