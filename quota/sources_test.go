package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/clocktest"
)

const refused = "refused"

// A sourceCase is some input, and what must become of it.
type sourceCase struct {
	path  string // under testdata/cases; it may be a pattern
	flags string
	// want is the counters that are not zero, or refused.
	want string
	says string
}

func december(t *testing.T) *cli {
	c := newCLI(t)
	c.clock = clocktest.At(time.Date(2026, time.December, 22, 12, 0, 0, 0, time.UTC))
	return c
}

// nonzero returns the rows of an export that count for something, with spaces
// between them.
func (c *cli) nonzero() string {
	var rows []string
	for _, row := range strings.Split(c.run("export").stdout, "\n")[1:] {
		if row != "" && !strings.HasSuffix(row, ",0,0") {
			rows = append(rows, row)
		}
	}
	return strings.Join(rows, " ")
}

func (tc sourceCase) check(t *testing.T, command ...string) {
	t.Run(tc.path+" "+tc.flags, func(t *testing.T) {
		paths, err := filepath.Glob(filepath.Join("testdata", "cases", tc.path))
		require.NoError(t, err)
		c, status, want := december(t), exitDone, tc.want
		if want == refused {
			status, want = exitFailed, ""
		}
		for range 2 {
			got := c.exits(status, append(append(command, strings.Fields(tc.flags)...), paths...)...)
			assert.Contains(t, got.stdout+got.stderr, tc.says)
			assert.Equal(t, want, c.nonzero())
		}
	})
}

func TestChangeEventsAsToolsWriteThem(t *testing.T) {
	const (
		one, two  = "7,2026-12-20,1,100", "7,2026-12-20,2,200"
		uploadDay = "--tz=Asia/Shanghai --day-of=upload"
	)
	for _, tc := range []sourceCase{
		{"live-until-9999", "", one, "deleted_at marks"},
		{"live-until-2038", "", two, ""},
		{"live-at-the-epoch", "", two, ""},
		{"timestamp-in-utc", uploadDay + " --source-tz=UTC", "7,2026-12-21,1,100", "without a zone are in UTC"},
		{"timestamp-in-utc", uploadDay, one, "give its zone with --source-tz"},
		{"millis-without-schema", uploadDay, one, "give its zone with --source-tz"},
		{"millis-without-schema", uploadDay + " --source-tz=UTC", "7,2026-12-21,1,100", ""},
		{"wrapped-user", "", "'-5,2026-12-20,1,100", "If its column is unsigned"},
		{"binary-user", "", refused, "it is binary"},
		{"negative-size", "", refused, "negative size"},
		{"status-text", "--where=status=active", "", "only those where status is active"},
		{"status-text", "", one, "status could mark them too"},
		{"status-text", "--where=status=activ", "", "Check --where"},
		{"status-text", "--where=state=active", refused, `--where names "state"`},
		{"status-text", "--where=status=active --uploads-only", one, "only uploads count"},
		{"folders", "--where=is_dir=0", one, "skipped by --where: 1"},
		{"status-number", "--columns=deleted=status", refused, "--where status="},
		{"status-number", "--where=status=1", one, ""},
		{"del-flag", "", "", "del_flag marks"},
		{"flag-and-time", "", "", "is_deleted or delete_time marks"},
		{"uid-names-the-file", "", "f-93ka,2026-12-20,1,100", "account_id could be the user too"},
		{"null-owner", "", one, "counts for nobody"},
		{"key-only-delete", "", refused, "REPLICA IDENTITY"},
		{"key-only-delete", "--uploads-only", one, ""},
		{"shadow-table", "--table=*files*", one, "other tables (media._files_gho)"},
		{"xa-rollback", "", refused, "rolled back"},
		{"three-in-a-second", "", "", ""},
		{"sqlserver", "", one, "tables   media.dbo.files"},
		{"canal-init", "", one, ""},
		{"excluded-column", "", refused, "exclude_columns"},
		{"printed-keys", "", one, ""},
		{"kcat", "", one, ""},
	} {
		tc.path = "changes/" + tc.path + ".jsonl"
		tc.check(t, "ingest")
	}
}

func TestChangeEventsThatMislead(t *testing.T) {
	const one = "a,2026-03-01,1,100"
	for _, tc := range []sourceCase{
		{"streamed-after-restart", "", "", ""},
		{"snapshot-as-inserts", "", "", "snapshot rows: 2"},
		{"isostring-datetime", "--tz=Asia/Shanghai --day-of=upload", one, ""},
		{"structured", "", refused, "time.precision.mode"},
		{"renamed-column", "", refused, "deleted_at"},
		{"pk-update", "--uploads-only", one, ""},
		{"pk-update", "", one, ""},
		// The manual lists these two, with the settings that avoid them.
		{"canal-then-no-gtid", "", "a,2026-03-01,2,200", "A change has no GTID"},
		{"debezium-then-no-gtid", "", "a,2026-03-01,2,200", "A change has no GTID"},
	} {
		tc.path = "changes/" + tc.path + ".jsonl"
		tc.check(t, "ingest")
	}
}

var reconcileDecember = []string{"reconcile", "--from=2026-12-01", "--to=2026-12-03", "--apply"}

func TestTablesAsToolsWriteThem(t *testing.T) {
	const ann = "ann,2026-12-01,2,300"
	for _, tc := range []sourceCase{
		{"delta/day=2026-12-01", "", refused, "a Delta table"},
		{"delta/day=2026-12-01/part-new.parquet", "", refused, "a Delta table"},
		{"unfinished", "", refused, "has not finished"},
		{"unfinished/*", "", refused, "has not finished"},
		{"unfinished/part-0.csv", "", refused, "has not finished"},
		{"mysql-quotes.tsv", "", "ann,2026-12-01,1,100 bob,2026-12-01,1,200 cy,2026-12-01,1,300", "quotes are text"},
		{"mysql-outfile.csv", "", "ann,2026-12-01,1,100 bob,2026-12-01,1,1", "a backslash escapes"},
		{"backslashes.tsv", "", `CORP\bob,2026-12-01,1,5 o'neil,2026-12-01,1,7`, "backslashes are escapes"},
		{"backslashes.tsv", "--dialect=plain", `CORP\\bob,2026-12-01,1,5 o\'neil,2026-12-01,1,7`, "the plain dialect"},
		{"day-and-created-at.csv", "", refused, "--columns day=day"},
		{"day-and-created-at.csv", "--columns=day=day", ann, ""},
		{"cnt.csv", "", "ann,2026-12-01,40,300", "files=cnt"},
		{"cut-array.json", "", refused, "cut short"},
		{"cut-number.csv", "", ann + " bob,2026-12-01,1,53", "the last line has no end"},
		{"grand-total", "", ann + " bob,2026-12-01,1,5", ""},
		{"minus-one.csv", "", refused, "negative size"},
		{"psql-footer.txt", "", `CORP\bob,2026-12-02,1,5368709120 ` + ann, ""},
		{"null-omitted.json", "", "bob,2026-12-01,1,0", "a null or missing bytes is zero"},
		{"streamed", "", "ann,2026-12-01,1,100 bob,2026-12-01,1,20", "does not list are left out"},
		{"streamed/*", "", "ann,2026-12-01,1,100 bob,2026-12-01,1,20", ""},
		{"failed-job", "", "u0,2026-12-01,1,100 u1,2026-12-02,1,101", "no _SUCCESS"},
		{"by-flag", "", "ann,2026-12-01,1,100", "is_deleted from the folder"},
		{"by-flag", "--uploads-only", "ann,2026-12-01,1,100 bob,2026-12-01,1,200", ""},
		{"by-flag", "--where=is_deleted=0 --where=owner!=bob,cy", "ann,2026-12-01,1,100", ""},
		{"mysql-bit.tsv", "", "ann,2026-12-01,1,100", ""},
		{"mysql-bit.tsv", "--tz=+08:00 --source-tz=-08:00", "ann,2026-12-02,1,100", "are in -08:00"},
	} {
		tc.path = "tables/" + tc.path
		tc.check(t, reconcileDecember...)
		tc.check(t, "ingest")
	}
	for _, tc := range []sourceCase{
		{"beside-its-gz", "", refused, "has the same rows as"},
		{"twice", "--force", refused, "has the same rows as"},
		{"headerless", "", refused, "--header"},
		{"headerless", "--header=user,day,bytes", "1001,2026-12-01,1,99999999", "no header"},
		{"000000_0.deflate", "", ann + " bob,2026-12-02,1,0", "deflate"},
		{"lz4.parquet", "", refused, "compressed with Hadoop's LZ4"},
		{"ymd-inside", "", ann + " bob,2026-12-02,1,5368709120", "Parquet"},
		{"cnt.csv", "--where=user=bob", refused, "left out its 1 row"},
	} {
		tc.path = "tables/" + tc.path
		tc.check(t, reconcileDecember...)
	}
	sourceCase{"tables/beside-its-gz", "", ann, "totals.csv and testdata/cases/tables/beside-its-gz/totals.csv.gz"}.check(t, "ingest")
}

func TestAJobThatMayHaveFailedLowersNothingUnlessForced(t *testing.T) {
	c := december(t)
	c.ok("add", "u2", "--bytes=102", "--at=2026-12-01T10:00:00Z")
	args := slices.Concat(reconcileDecember, []string{filepath.Join("testdata", "cases", "tables", "failed-job")})
	assert.Contains(t, c.exits(exitFailed, args...).stderr, "would zero or lower 1 counter, and ")
	assert.Equal(t, "u2,2026-12-01,1,102", c.nonzero())
	c.ok(append(args, "--force")...)
	assert.Equal(t, "u0,2026-12-01,1,100 u1,2026-12-02,1,101", c.nonzero())
}

func TestDryRunShowsAndWritesNothing(t *testing.T) {
	c := newCLI(t)
	t.Chdir(c.dir)
	path := c.file("in.csv", "id,uid,account_id,time,size\n1,f1,7,2026-03-01 10:00,5\n1,f1,7,2026-03-01 10:00,5\n2,f2,7,soon,5\n")
	assert.Contains(t, c.exits(exitFailed, "ingest", "--dry-run", path).stdout, "user=uid")

	args := []string{"ingest", "--dry-run", "--skip-bad", "--mirror", c.leveldb("mirror"), path}
	assert.Equal(t, `Assumed
  format   CSV, UTF-8
  columns  user=uid (account_id could be the user too), time=time, each row is one file, bytes=size, id=id; not used: account_id
  times    days are those of UTC, and times without a zone are in UTC (--source-tz)
  deletes  no column marks them

day          files           bytes  user of the first events
2026-03-01       1               5  f1

Would count 1 event of 1 user on 1 day (2026-03-01): 1 file, 5 B.
  duplicates, counted before: 1
  rejected: 1

      size      files  largest users
       5 B          1  f1

Dry run: nothing was written. What the store has counted before will not count again.
`, c.ok(args...))
	made, err := os.ReadDir(c.dir)
	require.NoError(t, err)
	assert.Len(t, made, 1, "no store, mirror or rejects file")

	c.ok("add", "a")
	var shown struct {
		DryRun      bool `json:"dry_run"`
		Assumptions []string
		First       []shownEvent `json:"first_events"`
	}
	c.decode(&shown, args...)
	assert.True(t, shown.DryRun)
	assert.Len(t, shown.Assumptions, 4)
	assert.Len(t, shown.First, 1)
	assert.Equal(t, "a,2026-03-01,1,0", c.nonzero())
	assert.Contains(t, c.ok("ingest", "--skip-bad", path), "Counted 1 event", "no id was used up")
}
