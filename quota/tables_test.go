package main

import (
	"fmt"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

var reconcileLateDecember = []string{"reconcile", "--from=2026-12-19", "--to=2026-12-21", "--apply"}

const (
	newYork   = "--tz=America/New_York"
	inventory = "--header=bucket,user,size,time,class --user-pattern=^([^/]+)/"
)

func tableCase(name string) string { return filepath.Join("testdata", "cases", "tables", name) }

func TestWhatATableMeans(t *testing.T) {
	const (
		one = "alice,2026-12-20,1,5000"
		two = "alice,2026-12-20,2,5700"
	)
	for _, tc := range []sourceCase{
		{"flattened.jsonl", "", refused, "ExtractNewRecordState"},
		{"op-column.csv", "", refused, "--where Op="},
		{"op-column.csv", "--where=op=I", two, ""},
		{"actions.csv", "", refused, "--where action="},
		{"actions.csv", "--where=action=upload", one, ""},
		{"actions.csv", "--ignore=action", "alice,2026-12-20,3,15000", ""},
		{"count-star.csv", "", two, "files=count_star()"},
		{"unnamed-count.csv", "", refused, "--columns files=_col2"},
		{"unnamed-count.csv", "--columns=files=_col2", "alice,2026-12-20,3,5000", ""},
		{"unnamed-count.csv", "--columns=files=", one, ""},
		{"day-as-instant.json", newYork, two + " bob,2026-12-21,1,300", "midnight in UTC"},
		{"unit-in-name.csv", "--columns=bytes=mb_uploaded", "alice,2026-12-20,2,150000000", "in mb"},
		{"zone-in-name.csv", "--tz=Asia/Shanghai --columns=time=Created(UTC)", "alice,2026-12-21,1,150", "as its name says"},
		{"loader-deleted.csv", "--day-of=upload", one, "_FIVETRAN_DELETED marks"},
		{"dash-user.jsonl", "", "'-,2026-12-20,1,5000 " + one, `The user "-"`},
		{"dash-user.jsonl", "--where=user!=-", one, ""},
		{"cloudevents.jsonl", "--columns=user=subject,bytes=data.bytes", one, ""},
		{"cloudevents.jsonl", "--columns=user=subject", refused, "--columns bytes=data.bytes"},
		{"cloudevents.jsonl", "--columns=user=subject,bytes=data.size", refused, `--columns names "data.size"`},
		{"access-log.jsonl", "--columns=bytes=bytes_read --where=request.method=PUT", one, ""},
		{"access-log.jsonl", "--columns=bytes=bytes_read", refused, "--where request.method="},
		{"inventory.csv.gz", inventory, one + " bob,2026-12-20,1,700", ""},
		{"inventory-versions.csv", inventory, one, ""},
		{"no-header.csv", "--header=user,day,files,bytes", two, ""},
		{"named-zone.csv", "", "alice,2026-12-21,1,5000", ""},
		{"epoch-as-float.jsonl", "", one, ""},
		{"beside-metadata", "", "alice,2026-12-20,3,5000", ""},
		{"beside-metadata/*", "", "alice,2026-12-20,3,5000", ""},
	} {
		tc.path = "tables/" + tc.path
		tc.check(t, reconcileLateDecember...)
		tc.check(t, "ingest")
	}
	sourceCase{"tables/id-versions.csv", "", refused, `the id "1" of user "alice" has two values`}.check(t, reconcileLateDecember...)
	sourceCase{"tables/date-as-uint16.parquet", "", two + " bob,2026-12-20,1,300", ""}.check(t, reconcileLateDecember...)
	sourceCase{"tables/actions.csv", "--skip-bad", refused, "--ignore action"}.check(t, "ingest")
}

func TestARefusalAdvisesOnlyWhatCanHelp(t *testing.T) {
	c := december(t)
	refuses := func(command []string, cause string, args ...string) {
		said := c.exits(exitFailed, slices.Concat(command, args)...).stderr
		assert.Contains(t, said, cause)
		assert.NotRegexp(t, "--columns|--encoding", said)
	}
	for path, cause := range map[string]string{
		tableCase("bucket-event.json"):                          "event notification",
		tableCase("wal2json.jsonl"):                             "wal2json",
		c.file("page.json", `{"next":"x","items":[{"uid":7}]}`): `inside the array "items"`,
		c.file("avro", "\x00\x00\x00\x00\x07\x0aalice\x90N\n"):  "binary",
		c.file("undated.csv", "user,bytes\nalice,5\n"):          "no time column",
		c.file("bare.csv", "7,8,alice,5000,2026-12-20\n"):       "--header",
	} {
		refuses([]string{"ingest"}, cause, path)
		refuses(reconcileLateDecember, cause, path)
	}
	changes := tableCase("changes-as-truth.jsonl")
	refuses(reconcileLateDecember, "change event of Debezium", changes)
	refuses(reconcileLateDecember, "change event of Debezium", changes, "--columns=user=after.owner,bytes=after.size,time=ts_ms")
	refuses(reconcileLateDecember, "change event of Canal", ingestCase("canal.jsonl"))
	refuses(reconcileLateDecember, "change event of Maxwell", ingestCase("maxwell.jsonl"))
}

func TestParquetThatAsksForGigabytesIsRefusedInALine(t *testing.T) {
	for _, name := range []string{"damaged-lz4", "damaged-size", "unpacks-to-5gb"} {
		c := december(t)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		got := c.exits(exitFailed, append(reconcileLateDecember, tableCase(name+".parquet"))...)
		runtime.ReadMemStats(&after)
		assert.Regexp(t, `^quota: .*damaged.*\n$`, got.stderr)
		assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(100<<20))
	}
}

func TestAMidnightAmongOtherTimesIsATime(t *testing.T) {
	for _, rows := range []string{
		"user,date,bytes\nann,2026-12-20T00:00:00Z,1\nann,2026-12-20T09:00:00Z,2\n",
		`{"user":"ann","date":1797724800,"bytes":1}` + "\n" + `{"user":"ann","date":1797757200,"bytes":2}` + "\n",
	} {
		for _, command := range [][]string{{"ingest"}, reconcileLateDecember} {
			c := december(t)
			c.ok(slices.Concat(command, []string{newYork, c.file("log", rows)})...)
			assert.Equal(t, "ann,2026-12-19,1,1 ann,2026-12-20,1,2", c.nonzero())

			c.stdin = strings.NewReader(rows)
			assert.Contains(t, c.exits(exitFailed, slices.Concat(command, []string{newYork, "-"})...).stderr, "--columns time=date", "a pipe cannot look ahead")
		}
	}
}

// docs/operating.md advises --where, since a file that is edited counts in full again.
func TestLeavingOutAnErasedUserDoublesNobody(t *testing.T) {
	for rows, status := range map[int]int{10: exitDone, 2000: exitFailed} {
		c := december(t)
		path := c.file("uploads.csv", "user,day,bytes\n"+strings.Repeat("alice,2026-12-20,1\nbob,2026-12-20,1\n", rows))
		c.ok("ingest", path)
		c.ok("erase", "alice", "--apply")
		c.exits(status, "ingest", "--where=user!=alice", path)
		assert.Equal(t, fmt.Sprintf("bob,2026-12-20,%d,%[1]d", rows), c.nonzero())
	}
}

func TestFlagsForReadingThatCannotWork(t *testing.T) {
	c := newCLI(t)
	for _, command := range []string{"ingest", "reconcile"} {
		for pattern, cause := range map[string]string{"^[^/]+/": "no group", "^([^/]+": "missing closing )", "": "is empty"} {
			assert.Contains(t, c.exits(exitUsage, command, "--user-pattern", pattern, "-").stderr, cause)
		}
	}
	assert.Contains(t, c.exits(exitUsage, "ingest", "--header=user,day,bytes", "kafka://127.0.0.1:1/t").stderr, "must be JSON")
}
