package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/sqltest"
)

// withConsumers returns a command whose store has consumers that are far ahead.
func withConsumers(t *testing.T, positions ...progress.Position) *cli {
	c := december(t)
	url, err := storeurl.Parse(c.env["QUOTA_STORE"])
	require.NoError(t, err)
	backend, err := url.Open(storeurl.Options{Now: c.clock.Now})
	require.NoError(t, err)
	defer backend.Close()
	for i := range positions {
		p := &positions[i]
		p.Name, p.Group, p.Partitions, p.Written = "binlog", fmt.Sprint("g", i), 1, c.clock.Now()
		if p.Through.IsZero() {
			p.Through = c.clock.Now().Add(time.Hour)
		}
	}
	record, err := progress.Read(t.Context(), backend.Store)
	require.NoError(t, err)
	require.NoError(t, record.Put(t.Context(), positions))
	return c
}

func TestTheQueryForATableOfADatabase(t *testing.T) {
	sqltest.Each(t, func(t *testing.T, s *sqltest.Server) {
		spell := strings.NewReplacer(`"`, "`", "$time", "datetime", "$flag", "bit(1)", "$size", "bigint unsigned", `\`, `\\`)
		if strings.HasPrefix(s.URL, "postgres") {
			spell = strings.NewReplacer("$time", "timestamp", "$flag", "boolean", "$size", "bigint")
		}
		for _, statement := range []string{
			`CREATE TABLE "my files" ("group" varchar(9), size $size, created_at $time, deleted_at $time, status char(12), is_dir $flag)`,
			`INSERT INTO "my files" VALUES
				('Ann', 1, '2026-12-01 10:00', NULL, 'ok', false), ('ann', 2, '2026-12-01 23:30', '2026-12-02 10:00', 'ok', false),
				('ann', 4, '2026-11-01 10:00', '2026-12-02 10:00', 'OK', false), ('bob', 8, '2026-12-01 10:00', '9999-12-31', 'o''k\{to}', false),
				('bob', 16, '2026-12-01 10:00', '1970-01-01', NULL, true), (NULL, 32, '2026-12-01 10:00', NULL, 'ok', false)`,
			`CREATE TABLE flagged ("own""er" int, size_kb int, created_ms bigint, is_deleted $flag)`,
			`INSERT INTO flagged VALUES (7, 1, 1796119200000, false), (7, 2, 1796119200, false), (7, 4, 1796119200000, true)`,
		} {
			s.Exec(spell.Replace(statement))
		}
		const named = "user=group"
		flagged := spell.Replace(`user=own"er,time=created_ms,bytes=size_kb`)
		for name, tc := range map[string]struct {
			table string
			rules progress.Rules
			want  string
		}{
			"by operation": {"my files", progress.Rules{Columns: named},
				"Ann,2026-12-01,1,1 ann,2026-12-01,1,2 ann,2026-12-02,-2,-6 bob,2026-12-01,2,24"},
			"by upload":    {"my files", progress.Rules{Columns: named, UploadDay: true}, "Ann,2026-12-01,1,1 bob,2026-12-01,2,24"},
			"uploads only": {"my files", progress.Rules{Columns: named, UploadsOnly: true}, "Ann,2026-12-01,1,1 ann,2026-12-01,1,2 bob,2026-12-01,2,24"},
			"where": {"my files", progress.Rules{Columns: named, Where: []string{"is_dir=0", `status=ok,o'k\{to}`}},
				"Ann,2026-12-01,1,1 ann,2026-12-01,1,2 ann,2026-12-02,-1,-2 bob,2026-12-01,1,8"},
			"where not": {"my files", progress.Rules{Columns: named, UploadDay: true, Where: []string{"status!=ok"}}, "bob,2026-12-01,2,24"},
			"a source zone": {"my files", progress.Rules{Columns: named, UploadsOnly: true, SourceZone: "America/New_York", Where: []string{"group=ann"}},
				"ann,2026-12-02,1,2"},
			"numbers and a flag": {"flagged", progress.Rules{Columns: flagged, UploadDay: true}, "7,2026-12-01,2,3000"},
		} {
			c := withConsumers(t, progress.Position{Rules: tc.rules})
			assert.Contains(t, c.ok(append(reconcileDecember, s.URL, "--table", tc.table)...), "Query\n  SELECT ", name)
			assert.ElementsMatch(t, strings.Fields(tc.want), strings.Fields(c.nonzero()), name)
		}

		resized := progress.Position{Rules: progress.Rules{Columns: named}, Seen: progress.Seen{Rewrite: december(t).clock.Now()}}
		for says, tc := range map[string]struct {
			progress.Position
			args []string
		}{
			"has seen resizes":         {resized, []string{"--table=my files"}},
			"when a row was deleted":   {progress.Position{}, []string{"--table=flagged", "--columns=" + flagged}},
			"counts media.avatars too": {progress.Position{Rules: progress.Rules{Tables: []string{"flagged", "media.avatars"}}}, []string{"--table=flagged"}},
			"--columns user=NAME":      {progress.Position{}, []string{"--table=my files"}},
		} {
			c := withConsumers(t, tc.Position)
			got := c.exits(exitFailed, append(append(reconcileDecember, s.URL), tc.args...)...)
			assert.Contains(t, got.stderr, says)
			assert.Empty(t, c.nonzero())
		}
	})
}

func TestReconcileTakesTheConsumersRules(t *testing.T) {
	const rows = "user,created_at,bytes,deleted_at\nann,2026-12-01,1,\nann,2026-12-01,2,2026-12-02\n"
	byUpload, onlyUploads := progress.Position{Rules: progress.Rules{UploadDay: true}}, progress.Position{Rules: progress.Rules{UploadsOnly: true}}
	for want, consumer := range map[string]progress.Position{"ann,2026-12-01,1,1": byUpload, "ann,2026-12-01,2,3": onlyUploads} {
		c := withConsumers(t, consumer)
		c.ok(append(reconcileDecember, c.file("rows.csv", rows))...)
		assert.Equal(t, want, c.nonzero())
	}
	for flag, consumers := range map[string][]progress.Position{
		"--day-of=operation": {byUpload}, "--uploads-only": {byUpload}, "--uploads-only=false": {onlyUploads}, "--wait=0": {byUpload, onlyUploads},
	} {
		c := withConsumers(t, consumers...)
		assert.Contains(t, c.exits(exitUsage, append(reconcileDecember, c.file("rows.csv", rows), flag)...).stderr, "binlog/g0 counts with --day-of", flag)
	}
}

func TestReconcileWarnsIfItMayNotReadThePositions(t *testing.T) {
	c, server := december(t), redistest.Start(t)
	server.Do("acl", "setuser", "default", "resetkeys", "~{*", "~quota:records", "~quota:format-version")
	c.env["QUOTA_STORE"] = "redis://" + server.Addr
	assert.Contains(t, c.ok(append(reconcileDecember, c.file("totals.csv", "user,day,bytes\nann,2026-12-01,1\n"))...), "has not waited for it")
}

func TestOnlyTheOperatorRetiresAConsumer(t *testing.T) {
	assert.Contains(t, withConsumers(t).ok("status"), "No Kafka consumer")

	c := withConsumers(t, progress.Position{
		Rules: progress.Rules{UploadDay: true, Where: []string{"status=a b"}}, Offset: 42, Through: december(t).clock.Now().Add(-90 * time.Second),
	})
	assert.Equal(t, `binlog/g0: running
  counted up to  2026-12-22 11:58:30 UTC, 1m30s ago
  last heard of  2026-12-22 12:00:00 UTC, 0s ago
  rules          --day-of upload --where 'status=a b'
  has seen       no heartbeats
  offsets        0:42
`, c.ok("status"))
	c.clock.Advance(48 * time.Hour)
	var status struct{ Consumers []consumerStatus }
	c.decode(&status, "status")
	assert.Equal(t, "silent", status.Consumers[0].State)
	assert.InDelta(t, 48*3600+90, *status.Consumers[0].DelaySeconds, 0)

	run := append(slices.Clone(reconcileDecember), c.file("totals.csv", "user,day,bytes\nann,2026-12-01,1\n"))
	assert.Contains(t, c.exits(exitFound, run...).stdout, "quota status --retire binlog/g0")
	assert.Empty(t, c.nonzero())
	c.exits(exitFailed, "status", "--retire=binlog/other")
	assert.Contains(t, c.ok("status", "--retire=binlog/g0"), "binlog/g0: retired")
	c.ok(run...)
	assert.Equal(t, "ann,2026-12-01,1,1", c.nonzero())
}
