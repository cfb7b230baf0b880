//go:build unix

package pipeline_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/pipelinetest"
	"github.com/quota/quota/internal/testing/sqltest"
)

// A feed is a table whose changes reach a topic of the same name.
type feed struct {
	*testing.T
	command pipelinetest.Command
	db      *sqltest.Server
	table   string
	topic   *pipelinetest.Topic
	connect *pipelinetest.Connect
}

func (f feed) consume(s site, flags ...string) *pipelinetest.Process {
	return s.Start(append([]string{"ingest", "--table", f.table, f.topic.URL("quota")}, flags...)...)
}

// exec runs statements in which FILES stands for the table.
func (f feed) exec(statements ...string) {
	f.Helper()
	for _, statement := range statements {
		_, err := f.db.DB.Exec(strings.ReplaceAll(statement, "FILES", f.table))
		require.NoError(f, err)
	}
}

// TestWithDebezium has one worker run a connector for each case.
func TestWithDebezium(t *testing.T) {
	t.Parallel()
	command, kafka := pipelinetest.Build(t), pipelinetest.StartKafka(t)
	mysql, postgres := pipelinetest.MySQL(t), pipelinetest.PostgreSQL(t)
	cases := []struct {
		table      string
		db         *sqltest.Server
		heartbeats bool
		settings   pipelinetest.Settings
		run        func(feed)
	}{
		{table: "queued_delete_mysql", db: mysql, heartbeats: true, run: aQueuedDeleteIsNotCorrected},
		{table: "queued_delete_postgres", db: postgres, run: aQueuedDeleteIsNotCorrected},
		{table: "paused_consumer", db: postgres, heartbeats: true, run: aPausedConsumerHarmsNoCounter},
		{table: "stopped_connector", db: postgres, heartbeats: true, run: silenceIsNoProofWithHeartbeats},
		{table: "growth", db: mysql, heartbeats: true, run: theGrowthOfAnOldFileStays},
		{table: "key_change_mysql", db: mysql, heartbeats: true, run: aNewPrimaryKeyIsNoUpload},
		{table: "key_change_postgres", db: postgres, heartbeats: true, run: aNewPrimaryKeyIsNoUpload},
		{table: "replayed", db: mysql, heartbeats: true, run: aReplayCountsOnce},
		{table: "restarted_in_snapshot", db: mysql, run: aLiveChangeThatIsMarkedAsASnapshotCounts},
		{table: "renamed_column", db: mysql, run: aRenamedMarkerIsNamed},
		{table: "isostring", db: mysql, settings: pipelinetest.Settings{"time.precision.mode": "isostring"}, run: aDatetimeHasNoZone},
		{table: "null_kept", db: mysql, run: aNullSizeCounts(0)},
		{table: "null_replaced", db: mysql, settings: pipelinetest.Settings{"value.converter.replace.null.with.default": "true"}, run: aNullSizeCounts(7)},
		{table: "flattened", db: mysql, run: flattenedEventsAreRefused, settings: pipelinetest.Settings{
			"transforms": "flatten,route", "transforms.flatten.type": "io.debezium.transforms.ExtractNewRecordState",
		}},
	}
	connectors := make([]pipelinetest.Connector, len(cases))
	for i, tc := range cases {
		createFiles(tc.db, tc.table)
		connectors[i] = pipelinetest.Connector{
			Database: tc.db, Tables: []string{tc.table}, Topic: kafka.CreateTopic(t, tc.table, 4, nil), Heartbeats: tc.heartbeats, Settings: tc.settings,
		}
	}
	mysql.Exec(insert("growth", 1, "ann", 100, today.AddDays(-3)))
	connect := pipelinetest.StartConnect(t, kafka, connectors...)
	for i, tc := range cases {
		t.Run(tc.table, func(t *testing.T) {
			t.Parallel()
			tc.run(feed{t, command, tc.db, tc.table, connectors[i].Topic, connect})
		})
	}
}

func (f feed) reconcile(flags ...string) []string {
	return append([]string{"reconcile", f.db.URL, "--table", f.table, "--from", yesterday.String(), "--to", yesterday.String(), "--apply"}, flags...)
}

func aQueuedDeleteIsNotCorrected(f feed) {
	s := newSite(f, f.command)
	consumer := f.consume(s, "--day-of=upload")
	f.exec(insert(f.table, 1, "ann", 100, yesterday), insert(f.table, 2, "ann", 900, yesterday))
	awaitCounters(s.Command, consumer, annHas(yesterday, 2, 1000))
	stop(f, consumer, exitDone)

	f.exec("DELETE FROM FILES WHERE id = 2")
	assert.Contains(f, s.Exits(exitFound, f.reconcile("--wait=1s")...), "Events may be on their way")
	assert.Equal(f, annHas(yesterday, 2, 1000), s.Counters())

	s.Exits(exitDone, "add", "bob", "--bytes=5", "--at="+yesterday.String())
	job := s.Start(f.reconcile()...)
	consumer.Restart()
	require.Equal(f, exitDone, job.Wait().ExitCode())
	assert.Contains(f, job.Output(), "Corrected 1 counter.")
	assert.Equal(f, strings.HasSuffix(f.table, "postgres"), strings.Contains(job.Output(), "A stopped connector looks the same"))
	assert.Equal(f, annHas(yesterday, 1, 100), s.Counters())
}

func aPausedConsumerHarmsNoCounter(f feed) {
	s := newSite(f, f.command)
	consumer := f.consume(s, "--day-of=upload")
	load := newWorkload(1, f.db, f.table, 300)
	stopLoad := load.start(f, 100)
	awaitTheRecord(s.Command, consumer)

	consumer.Signal(syscall.SIGSTOP)
	resumed := time.AfterFunc(5*time.Second, func() { consumer.Signal(syscall.SIGCONT) })
	defer resumed.Stop()
	var jobs sync.WaitGroup
	for second := range 4 {
		jobs.Go(func() {
			time.Sleep(time.Duration(1+second) * time.Second)
			_, stdout, stderr := s.Run(f.reconcile("--force")...)
			assert.Regexp(f, `No differences|Corrected 0 counters`, stdout, stderr)
		})
	}
	jobs.Wait()
	stopLoad()
	awaitCounters(s.Command, consumer, liveFiles(f, f.db, f.table))
}

func silenceIsNoProofWithHeartbeats(f feed) {
	s := newSite(f, f.command)
	consumer := f.consume(s, "--day-of=upload")
	f.exec(insert(f.table, 1, "ann", 100, yesterday))
	awaitTheRecord(s.Command, consumer)
	offsets := f.connect.Stop(f, f.topic)
	f.exec(insert(f.table, 2, "ann", 900, yesterday))
	assert.Contains(f, s.Exits(exitFound, f.reconcile("--wait=15s")...), "must pass")
	f.connect.Resume(f, f.topic, offsets)
	awaitCounters(s.Command, consumer, annHas(yesterday, 2, 1000))
}

func theGrowthOfAnOldFileStays(f feed) {
	s := newSite(f, f.command)
	s.Exits(exitDone, "add", "ann", "--bytes=100", "--at="+today.AddDays(-3).String())
	consumer := f.consume(s)
	f.exec("UPDATE FILES SET size = 5000", insert(f.table, 2, "bob", 1, today))
	awaitTheRecord(s.Command, consumer)

	run := func(status int, source string) string {
		return s.Exits(status, "reconcile", f.db.URL, source, "--from="+today.String(), "--to="+today.AddDays(1).String(), "--allow-open-day", "--apply")
	}
	assert.Contains(f, run(exitFailed, "--table="+f.table), "--day-of upload")
	manual, err := os.ReadFile("../../../docs/reconcile.md")
	require.NoError(f, err)
	query := strings.TrimPrefix(strings.Split(string(manual), "```")[1], "sql")
	assert.Contains(f, run(exitFound, "--query="+strings.ReplaceAll(query, "FROM files", "FROM "+f.table)), "has seen resizes")
	var ann int64
	for key, usage := range s.Counters() {
		if key.User == "ann" {
			ann += usage.Bytes
		}
	}
	assert.EqualValues(f, 5000, ann)
}

func aNewPrimaryKeyIsNoUpload(f feed) {
	s := newSite(f, f.command)
	consumer := f.consume(s, "--uploads-only", "--day-of=upload")
	f.exec(insert(f.table, 1, "ann", 100, yesterday))
	for range 8 { // Some of the pairs share a partition, and some do not.
		f.exec("UPDATE FILES SET id = id + 1")
	}
	awaitTheRecord(s.Command, consumer)
	assert.Equal(f, annHas(yesterday, 1, 100), s.Counters())
	assert.Contains(f, s.Exits(exitDone, f.reconcile()...), "No differences")
}

// awaitMessages returns the first n that have a text.
func (f feed) awaitMessages(n int, text string) (messages []string) {
	reader := f.topic.Client(kgo.ConsumeTopics(f.topic.Name))
	ctx, cancel := context.WithTimeout(f.Context(), 3*time.Minute)
	defer cancel()
	for len(messages) < n {
		fetches := reader.PollFetches(ctx)
		require.NoError(f, ctx.Err(), "the topic has only %q", messages)
		fetches.EachRecord(func(r *kgo.Record) {
			if bytes.Contains(r.Value, []byte(text)) {
				messages = append(messages, string(r.Value))
			}
		})
	}
	return messages[:n]
}

func aReplayCountsOnce(f feed) {
	offsets := f.connect.Stop(f, f.topic)
	f.exec(insert(f.table, 1, "ann", 100, yesterday))
	f.connect.Resume(f, f.topic, offsets)
	f.awaitMessages(1, `"ann"`)
	f.connect.Stop(f, f.topic)
	f.connect.Resume(f, f.topic, offsets)
	f.awaitMessages(2, `"ann"`)

	s := newSite(f, f.command)
	awaitTheRecord(s.Command, f.consume(s, "--day-of=upload"))
	assert.Equal(f, annHas(yesterday, 1, 100), s.Counters())
}

func aLiveChangeThatIsMarkedAsASnapshotCounts(f feed) {
	// These are the offsets that the connector saves during an incremental snapshot.
	offsets := f.connect.Stop(f, f.topic)
	offsets.Offsets[0].Offset["snapshot"] = []byte(`"INCREMENTAL"`)
	offsets.Offsets[0].Offset["snapshot_completed"] = []byte("false")
	f.connect.Resume(f, f.topic, offsets)
	f.exec(insert(f.table, 1, "ann", 100, yesterday))
	assert.Contains(f, f.awaitMessages(1, `"ann"`)[0], `"snapshot":"true"`)

	s := newSite(f, f.command)
	awaitCounters(s.Command, f.consume(s, "--day-of=upload"), annHas(yesterday, 1, 100))
}

func awaitReject(consumer *pipelinetest.Process, rejects, want string) {
	consumer.Await("a message is rejected", func() error {
		if kept, _ := os.ReadFile(rejects); !strings.Contains(string(kept), want) {
			return fmt.Errorf("the rejects are %q", kept)
		}
		return nil
	})
}

func aRenamedMarkerIsNamed(f feed) {
	s, rejects := newSite(f, f.command), filepath.Join(f.TempDir(), "rejects")
	// The times of changes are read in whole seconds, and the update must be the later one.
	f.exec(insert(f.table, 1, "ann", 100, yesterday), "DO SLEEP(1)", "ALTER TABLE FILES RENAME COLUMN deleted_at TO gone", "UPDATE FILES SET gone = NOW()")
	awaitReject(f.consume(s, "--rejects", rejects), rejects, `"column":"deleted_at"`)
}

func aDatetimeHasNoZone(f feed) {
	s := newSite(f, f.command, "--tz=Asia/Shanghai")
	f.exec("INSERT INTO FILES VALUES (1, 'ann', 100, '2026-03-01 23:30:00', NULL)")
	march1 := quota.DayOf(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC))
	awaitCounters(s.Command, f.consume(s, "--day-of=upload"), annHas(march1, 1, 100))
}

// aNullSizeCounts shows why the manual has replace.null.with.default=false.
func aNullSizeCounts(bytes int64) func(feed) {
	return func(f feed) {
		s := newSite(f, f.command)
		f.exec("INSERT INTO FILES VALUES (1, 'ann', NULL, '" + yesterday.String() + "', NULL)")
		awaitCounters(s.Command, f.consume(s, "--day-of=upload"), annHas(yesterday, 1, bytes))
	}
}

func flattenedEventsAreRefused(f feed) {
	s, rejects := newSite(f, f.command), filepath.Join(f.TempDir(), "rejects")
	f.exec(insert(f.table, 1, "ann", 100, yesterday))
	awaitReject(f.consume(s, "--rejects", rejects), rejects, "ExtractNewRecordState")
	assert.Empty(f, s.Counters())
}
