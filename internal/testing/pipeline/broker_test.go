package pipeline_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota/internal/testing/pipelinetest"
)

// A queue is a topic with one partition, of uploads by ann of one byte each.
type queue struct {
	*testing.T
	site
	topic *pipelinetest.Topic
	sent  int64
}

// TestOnTheBroker has the cases that need no database.
func TestOnTheBroker(t *testing.T) {
	t.Parallel()
	command, kafka := pipelinetest.Build(t), pipelinetest.StartKafka(t)
	compacted := pipelinetest.Settings{"cleanup.policy": "compact", "segment.ms": "100", "min.cleanable.dirty.ratio": "0.01"}
	for name, tc := range map[string]struct {
		config pipelinetest.Settings
		run    func(*queue)
	}{
		"expired_offsets":    {run: expiredOffsetsCountNothingAgain},
		"expired_and_unread": {run: retentionAfterExpiredOffsetsIsAnError},
		"migrated":           {run: aNewGroupGoesOnAfterAMigration},
		"restored":           {run: aRestoredRedisIsHealed},
		"compacted":          {compacted, compactionAmongTransactionsIsALoss},
		"aborted":            {run: anAbortedTransactionIsNoLoss},
		"delay":              {run: aMetricGivesTheDelay},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tc.run(&queue{T: t, site: newSite(t, command), topic: kafka.CreateTopic(t, name, 1, tc.config)})
		})
	}
}

func (q *queue) upload(key string) *kgo.Record {
	q.sent++
	return &kgo.Record{Key: []byte(key), Value: fmt.Appendf(nil,
		`{"database":"media","table":"files","type":"insert","ts":%d,"data":{"id":%d,"owner":"ann","size":1}}`, yesterday.Start(time.UTC).Unix(), q.sent)}
}

func (q *queue) send(n int) {
	records := make([]*kgo.Record, n)
	for i := range records {
		records[i] = q.upload("")
	}
	require.NoError(q, q.topic.Client().ProduceSync(q.Context(), records...).FirstErr())
}

func (q *queue) awaitFiles(consumer *pipelinetest.Process, n int64) {
	awaitCounters(q.Command, consumer, annHas(yesterday, n, n))
}

// drain counts what was sent with ids that are soon forgotten, and waits until they are.
func (q *queue) drain() *pipelinetest.Process {
	consumer := q.Start("ingest", "--id-window=1s", q.topic.URL("quota"))
	q.awaitFiles(consumer, q.sent)
	stop(q, consumer, exitDone)
	time.Sleep(time.Second)
	require.Empty(q, q.redis.Admin.Keys(q.Context(), "{ann}:i:*").Val())
	return consumer
}

func expiredOffsetsCountNothingAgain(q *queue) {
	q.send(100)
	consumer := q.drain()
	q.topic.DeleteGroup("quota")
	q.send(1)
	consumer.Restart()
	q.awaitFiles(consumer, 101)
	stop(q, consumer, exitDone)
}

func retentionAfterExpiredOffsetsIsAnError(q *queue) {
	q.send(10)
	consumer := q.drain()
	q.topic.DeleteGroup("quota")
	q.send(10)
	q.topic.DeleteBefore(0, 15)
	consumer.Restart()
	q.awaitFiles(consumer, 15)
	stop(q, consumer, exitFailed)
	assert.Regexp(q, `lost up to 5 messages that had not been counted: reconcile --from \S+ --to \S+`, consumer.Output())
}

func aNewGroupGoesOnAfterAMigration(q *queue) {
	folder := "leveldb:" + filepath.Join(q.TempDir(), "data")
	q.send(100)
	old := q.With(q, "--store", folder).Start("ingest", "--id-window=1s", q.topic.URL("old"))
	old.AwaitOutput("assumed")
	stop(q, old, exitDone)
	time.Sleep(time.Second)
	assert.Contains(q, q.With(q).Exits(exitDone, "migrate", folder, "redis://"+q.redis.Addr), "Copied 1 counter and 0 event ids")

	q.send(1)
	consumer := q.Start("ingest", q.topic.URL("new"))
	q.awaitFiles(consumer, 101)
	stop(q, consumer, exitDone)
	assert.NotContains(q, q.Exits(exitDone, "status"), "migrated.old", "reconcile would wait for it")
}

func aRestoredRedisIsHealed(q *queue) {
	consumer := q.Start("ingest", q.topic.URL("quota"))
	q.send(1)
	q.awaitFiles(consumer, 1)
	q.redis.Do("save")
	q.send(90)
	// The counter shows a write before its ids are marked. A kill in between makes it unknown.
	consumer.Await("the record has the 91 messages", func() error {
		status, err := statusOf(q.Command)
		if err == nil && status.Offsets[0] != q.sent {
			return fmt.Errorf("its offsets are %v", status.Offsets)
		}
		return err
	})
	q.redis.Kill()
	q.redis.Restart()
	q.send(10)
	q.awaitFiles(consumer, 101)
	stop(q, consumer, exitDone)
	assert.Contains(q, consumer.Output(), "the store may have lost counts")
}

func (q *queue) transact(producer *kgo.Client, end kgo.TransactionEndTry, keys ...string) {
	require.NoError(q, producer.BeginTransaction())
	for _, key := range keys {
		require.NoError(q, producer.ProduceSync(q.Context(), q.upload(key)).FirstErr())
	}
	require.NoError(q, producer.EndTransaction(q.Context(), end))
}

func compactionAmongTransactionsIsALoss(q *queue) {
	q.topic.AllowDescribeConfigs()
	producer, filler := q.topic.Client(kgo.TransactionalID(q.topic.Name)), q.topic.Client()
	q.transact(producer, kgo.TryCommit, "a", "b", "b", "b", "c")
	q.topic.Await("the broker compacts", func() error {
		// The broker leaves the last segment alone, and a later message begins a new one.
		require.NoError(q, filler.ProduceSync(q.Context(), &kgo.Record{Key: []byte(time.Now().String()), Value: []byte("null")}).FirstErr())
		reader := q.topic.Client(kgo.ConsumeTopics(q.topic.Name))
		defer reader.Close()
		ctx, cancel := context.WithTimeout(q.Context(), 10*time.Second)
		defer cancel()
		if records := reader.PollFetches(ctx).Records(); len(records) < 2 || records[1].Offset == 1 {
			return errors.New("the second message is still there")
		}
		return nil
	})
	consumer := q.Start("ingest", q.topic.URL("quota"))
	q.awaitFiles(consumer, 3)
	stop(q, consumer, exitFailed)
	assert.Regexp(q, `lost up to 2 messages.*was compacted`, consumer.Output())
}

func anAbortedTransactionIsNoLoss(q *queue) {
	producer := q.topic.Client(kgo.TransactionalID(q.topic.Name))
	q.transact(producer, kgo.TryCommit, "a")
	// A message outside the transaction comes between it and its end.
	require.NoError(q, producer.BeginTransaction())
	require.NoError(q, producer.ProduceSync(q.Context(), q.upload("b"), q.upload("c")).FirstErr())
	q.send(1)
	require.NoError(q, producer.EndTransaction(q.Context(), kgo.TryAbort))
	q.transact(producer, kgo.TryAbort, "d")
	q.transact(producer, kgo.TryCommit, "e")

	consumer := q.Start("ingest", q.topic.URL("quota"))
	q.awaitFiles(consumer, 3)
	stop(q, consumer, exitDone)
	assert.NotContains(q, consumer.Output(), "lost")
}

func aMetricGivesTheDelay(q *queue) {
	heartbeat := fmt.Appendf(nil, `{"database":"media","table":"heartbeat","type":"update","ts":%d,"data":{"id":1}}`, time.Now().Add(-time.Hour).Unix())
	require.NoError(q, q.topic.Client().ProduceSync(q.Context(), q.upload(""), &kgo.Record{Value: heartbeat}).FirstErr())
	consumer := q.Start("ingest", "--table=files", "--metrics=127.0.0.1:0", q.topic.URL("quota"))
	consumer.AwaitOutput("consuming from kafka")
	url := regexp.MustCompile(`http://\S+/metrics`).FindString(consumer.Output())
	consumer.Await("the delay is an hour", func() error {
		response, err := http.Get(url)
		require.NoError(q, err)
		defer response.Body.Close()
		page, _ := io.ReadAll(response.Body)
		if found := regexp.MustCompile(`(?m)^quota_ingest_delay_seconds (\S+)`).FindSubmatch(page); found != nil {
			if delay, _ := strconv.ParseFloat(string(found[1]), 64); delay >= 3600 && delay < 4000 {
				return nil
			}
		}
		return errors.New(string(page))
	})
}
