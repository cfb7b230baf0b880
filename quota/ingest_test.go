package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/redistest"
)

func ingestCase(name string) string { return filepath.Join("..", "ingest", "testdata", name) }

func readText(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func readRejects(t *testing.T, path string) (lines []rejectLine) {
	for line := range strings.Lines(readText(t, path)) {
		var r rejectLine
		require.NoError(t, json.Unmarshal([]byte(line), &r))
		lines = append(lines, r)
	}
	return lines
}

func TestIngestThenExport(t *testing.T) {
	for _, tc := range []struct{ input, flag, want string }{
		{"uploads.csv", "--tz=UTC", "uploads.utc.csv"},
		{"uploads.csv", "--tz=Asia/Shanghai", "uploads.shanghai.csv"},
		{"uploads.utc.csv", "--tz=America/Santiago", "uploads.utc.csv"},
		{"canal.jsonl", "--table=media.files", "changes.utc.csv"},
		{"debezium.jsonl", "--table=media.files", "changes.utc.csv"},
		{"maxwell.jsonl", "--table=media.files", "changes.utc.csv"},
	} {
		c := newCLI(t)
		for range 2 {
			c.ok("ingest", tc.flag, ingestCase(tc.input))
			assert.Equal(t, readText(t, ingestCase(tc.want)), c.ok("export"), tc)
		}
	}
}

func TestIngestSummary(t *testing.T) {
	c := newCLI(t)
	args := []string{"ingest", "--table", "media.files", ingestCase("debezium.jsonl")}
	assert.Equal(t, outcome{stdout: `Assumed
  format   JSON, UTF-8
           the change events of Debezium
  tables   media.files
  columns  user=user_id, each row is one file, bytes=size; not used: created_at, id, name
  times    days are those of UTC, on which the changes were made
  deletes  rows that are removed and rows that deleted_at marks, on the day of the delete

Counted 8 events of 3 users on 2 days (2026-03-01 to 2026-03-02): 1 file, 300 B.
  duplicates, counted before: 3
  skipped changes to other tables (media.avatars): 1
  skipped tombstones: 2
  skipped changes that move no counter: 2

      size      files  largest users
     300 B          1  1003
       0 B          0  1001
       0 B          0  1002

Next: quota range 1003 --from 2026-03-01 --to 2026-03-02
`}, c.run(args...))

	var again ingest.Summary
	c.decode(&again, args...)
	assert.Equal(t, [2]int64{0, 11}, [2]int64{again.Events, again.Duplicates})
	assert.Contains(t, c.ok("ingest", "--table", "media.file", ingestCase("canal.jsonl")), "Check --table")

	out := c.ok("ingest", c.file("odd.csv", "user,day,bytes\na,2020-01-01,1\na,2062-01-01,1\n"))
	for _, note := range []string{"2 rows had no id", incompleteNote, "in the future"} {
		assert.Contains(t, out, note)
	}
}

func TestIngestSuggestsACommandThatRuns(t *testing.T) {
	c := newCLI(t)
	for _, path := range []string{filepath.Join("..", "examples", "uploads.csv"), c.file("dash.csv", "user,day,bytes\n-x,2026-03-01,1\n-x,2000-03-01,1\n")} {
		_, next, found := strings.Cut(c.ok("ingest", path), "Next: quota ")
		require.True(t, found)
		assert.Contains(t, c.ok(strings.Fields(next)...), "█")
	}
}

func TestIngestFlags(t *testing.T) {
	c := newCLI(t)
	c.ok("ingest", "--encoding", "windows-1252", "--columns", "user=Kunde,bytes=Größe,day=Tag", "--date-order", "dmy", "--decimal", "comma",
		c.file("de.csv", "Kunde;Tag;Gr\xf6\xdfe\r\nZo\xeb;03/04/2026;1.024\r\n"))
	c.ok("ingest", "--day-of", "upload", "--table", "files", "--format", "maxwell", ingestCase("maxwell.jsonl"))
	assert.Equal(t, "user,day,files,bytes\n1001,2026-03-01,0,0\n1002,2026-03-01,0,0\n1003,2026-03-01,1,300\nZoë,2026-04-03,1,1024\n", c.ok("export"))
}

func TestIngestWrongUsageCreatesNoStore(t *testing.T) {
	c := newCLI(t)
	good := ingestCase("uploads.csv")
	for _, args := range [][]string{
		{}, {"--format=xml", good}, {"--columns=owner", good}, {"--encoding=morse", good}, {"--day-of=delete", good}, {"--table=", good},
		{"--id-window=0", good}, {"--rejects=", good}, {"--rejects", good, good}, {"s3://bucket/key"},
	} {
		c.exits(exitUsage, append([]string{"ingest"}, args...)...)
	}
	assert.Contains(t, c.exits(exitFailed, "ingest", good, "missing.csv").stderr, "missing.csv")
	assert.NoDirExists(t, filepath.Join(c.dir, "data"))
}

func TestIngestBadRows(t *testing.T) {
	c := newCLI(t)
	path, rejects := c.file("in.csv", "user,day,bytes\na,2026-03-01,1\nb,03/04/2026,2\nzo\xe9,2026-03-01,4\n"), filepath.Join(c.dir, "rejects")

	got := c.exits(exitFailed, "ingest", "--rejects", rejects, path)
	assert.Empty(t, got.stdout)
	assert.Contains(t, got.stderr, `in.csv:3: column "day": "03/04/2026" may have the day or the month first`)
	assert.Contains(t, got.stderr, "--skip-bad")
	assert.NoFileExists(t, rejects)
	assert.Equal(t, "user,day,files,bytes\n", c.ok("export"))

	assert.Contains(t, c.exits(exitFailed, "ingest", "--skip-bad", "--rejects", c.dir, path).stderr, "cannot keep the rejects")

	got = c.exits(exitDone, "ingest", "--skip-bad", "--rejects", rejects, path)
	assert.Contains(t, got.stdout, "rejected, listed in "+rejects+": 2")
	assert.Contains(t, got.stderr, `in.csv:4: column "user": "zo\xe9" is not UTF-8`)
	assert.Equal(t, "user,day,files,bytes\na,2026-03-01,1,1\n", c.ok("export"))
	lines := readRejects(t, rejects)
	require.Len(t, lines, 2)
	assert.Equal(t, rejectLine{
		RejectedAt: c.clock.Now(), Status: "bad", Source: path, Line: 3, Column: "day", Cause: lines[0].Cause, Header: "user,day,bytes", Text: "b,03/04/2026,2",
	}, lines[0])
	assert.Equal(t, "zo\xe9,2026-03-01,4", string(lines[1].Base64))
}

func TestIngestKeepsARowThatTheStoreRefuses(t *testing.T) {
	c := newCLI(t)
	rejects := filepath.Join(c.dir, "rejects")
	got := c.exits(exitFailed, "ingest", "--rejects", rejects, c.file("in.csv", "user,day,bytes\na,2026-03-01,7 EiB\na,2026-03-01,1 EiB\n"))
	assert.Contains(t, got.stdout, "Counted 1 event ")
	assert.Contains(t, got.stderr, "in.csv:3: counter would overflow")
	line := readRejects(t, rejects)[0]
	assert.Equal(t, "refused", line.Status)
	assert.EqualValues(t, 1<<60, line.Event.Bytes)
}

func TestIngestRoundTripsHostileUsers(t *testing.T) {
	var input strings.Builder
	for i, user := range []string{"=1+1", "+1", "-1", "@a", "'=a", "007", "1.23E+17", " a ", "a\r\nb", "\x1b[2J", "\u009b2J", `"`} {
		line, err := json.Marshal(map[string]any{"user": user, "day": "2026-03-01", "bytes": i})
		require.NoError(t, err)
		fmt.Fprintf(&input, "%s\n", line)
	}
	first := newCLI(t)
	assert.NotRegexp(t, `[\x1b\r\x{9b}]`, first.ok("ingest", first.file("in.jsonl", input.String())))
	exported := first.ok("export")
	assert.NotRegexp(t, `(?m)^"?[=+@-]`, exported)

	for _, form := range []string{exported, first.ok("export", "--json")} {
		second := newCLI(t)
		second.stdin = strings.NewReader(form)
		second.ok("ingest", "-")
		assert.Equal(t, exported, second.ok("export"))
	}
}

// An interruptingReader interrupts the command when it is asked for input.
type interruptingReader struct {
	ctx       context.Context
	interrupt func()
}

func (r interruptingReader) Read([]byte) (int, error) {
	r.interrupt()
	<-r.ctx.Done()
	return 0, r.ctx.Err()
}

func TestIngestInterruptedOnStdinSaysWhatItCounted(t *testing.T) {
	c := newCLI(t)
	ctx, interrupt := context.WithCancel(t.Context())
	c.stdin = io.MultiReader(strings.NewReader("user,day,bytes\na,2026-03-01,1\na,2026-03-01,20"), interruptingReader{ctx, interrupt})
	got := c.runContext(ctx, "ingest", "-")
	assert.Equal(t, exitFailed, got.status)
	assert.Contains(t, got.stdout, "Counted 1 event ")
	assert.Contains(t, got.stderr, "interrupted")
	assert.Equal(t, "user,day,files,bytes\na,2026-03-01,1,1\n", c.ok("export"))
}

func TestIngestStreamsAPipeGivenByName(t *testing.T) {
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	fmt.Fprint(w, readText(t, ingestCase("uploads.csv")))
	require.NoError(t, w.Close())
	name := fmt.Sprint("/dev/fd/", r.Fd())
	if _, err := os.Stat(name); err != nil {
		t.Skip("this system has no /dev/fd")
	}
	c := newCLI(t)
	c.terminal = true
	assert.Contains(t, c.exits(exitDone, "ingest", name).stderr, "Counting: 7 rows")
	assert.Equal(t, readText(t, ingestCase("uploads.utc.csv")), c.ok("export"))
}

func TestIngestWhenRedisLosesAReply(t *testing.T) {
	run := func(parameters, lost string, status int) (outcome, string) {
		c := newCLI(t)
		proxy, rejects := redistest.StartProxy(redistest.Start(t)), filepath.Join(c.dir, "rejects")
		c.env["QUOTA_STORE"] = "redis://" + proxy.Addr + parameters
		c.ok("add", "a", "--store", c.env["QUOTA_STORE"]+"&prefix=loads-the-script")
		proxy.LoseReplyTo(lost)
		got := c.exits(status, "ingest", "--rejects", rejects, ingestCase("uploads.csv"))
		assert.Equal(t, readText(t, ingestCase("uploads.utc.csv")), c.ok("export"), "counted once")
		return got, rejects
	}

	_, rejects := run("?scripts=true", "evalsha", exitDone)
	assert.NoFileExists(t, rejects)

	got, rejects := run("?scripts=false", "hincrby", exitFailed)
	assert.Contains(t, got.stdout, "outcome unknown, listed in")
	assert.Contains(t, got.stderr, "uploads.csv:2: write may or may not have counted")
	for _, line := range readRejects(t, rejects) {
		assert.Equal(t, "unknown", line.Status)
	}
}
