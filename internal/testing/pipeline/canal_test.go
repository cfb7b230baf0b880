package pipeline_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/testing/pipelinetest"
)

func TestWithCanal(t *testing.T) {
	t.Parallel()
	const partitions = 4
	db, topic := pipelinetest.MariaDB(t), pipelinetest.StartKafka(t).CreateTopic(t, "binlog", partitions, nil)
	createFiles(db, "files")
	s := newSite(t, pipelinetest.Build(t))
	consumer := s.Start("ingest", "--table=files", "--day-of=upload", "--source-tz=UTC", topic.URL("quota"))
	canal := pipelinetest.StartCanal(t, db, topic, partitions)

	load := newWorkload(1, db, "files", 30)
	for range 500 {
		_, statement := load.next()
		db.Exec(statement)
	}
	// Canal puts the rows of one statement into one message.
	db.Exec("UPDATE files SET size = size + 1", "UPDATE files SET deleted_at = NULL WHERE id % 2 = 0", "DELETE FROM files WHERE id % 7 = 0")
	awaitCounters(s.Command, canal, liveFiles(t, db, "files"))

	canal.Kill()
	db.Exec(insert("files", 10_000, "ann", 100, yesterday))
	canal.Restart()
	want := liveFiles(t, db, "files")
	awaitCounters(s.Command, canal, want)
	awaitTheRecord(s.Command, consumer)
	assert.Equal(t, want, s.Counters(), "after the whole binlog has come again")

	assert.Contains(t, s.Exits(exitDone, reconcileWorkload(db)...), "No differences")
	stop(t, consumer, exitDone)
	assert.Contains(t, consumer.Output(), "duplicates, counted before")
}
