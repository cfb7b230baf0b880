package kafka

import (
	"context"
	"crypto/tls"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/servertest"
)

func march(day int) time.Time { return time.Date(2026, time.March, day, 12, 0, 0, 0, time.UTC) }

// sendAll sends a row to each partition.
func (b *broker) sendAll(at time.Time, user string) {
	for range partitions {
		b.Send(at, fmt.Appendf(nil, `{"user":%q,"day":"2026-03-01","bytes":1}`, user))
	}
}

// drain runs a consumer until it has committed every message.
func (b *broker) drain(store quota.Store, opts Options) error {
	c := start(b.t, b.ListenAddrs(), store, ingest.Options{}, opts)
	b.AwaitCommits()
	return c.stop()
}

func TestRetentionSaysWhichDaysToReconcile(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.sendAll(march(1), "read")
	require.NoError(t, b.drain(store, Options{}))
	b.sendAll(march(2), "lost")
	b.sendAll(march(3), "kept")
	require.NoError(t, b.DeleteRecords(topic, 0, 2))

	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.AwaitCommits()
	var loss *ingest.Loss
	require.ErrorAs(t, c.stop(), &loss)
	assert.Equal(t, &ingest.Loss{Messages: 1, From: quota.DayOf(march(1)), To: quota.DayOf(march(3))}, loss)
	assert.Equal(t, loss, c.Summary().Lost)
	assert.Regexp(t, "level=ERROR.*reconcile --from 2026-03-01 --to 2026-03-03.*retention", c.log.String())
	assert.EqualValues(t, partitions, totals(t, store)["kept"].Files)
}

func TestRetentionThatLeavesNothingIsNoticedToo(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.Send(march(1), []byte(`{"user":"a","day":"2026-03-01","bytes":1}`))
	require.NoError(t, b.drain(store, Options{}))
	b.Send(march(2), []byte(`{"user":"a","day":"2026-03-02","bytes":1}`))
	require.NoError(t, b.DeleteRecords(topic, 1, 1)) // which had no message when the group began

	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	c.awaitLog(t, "lost up to 1 message")
	assert.ErrorContains(t, c.stop(), "reconcile every day --to")
}

func TestRetentionBeforeAPartitionsFirstCommitIsNamed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		since  time.Time
		warned bool
	}{"a new group": {}, "since what is gone": {march(1), true}, "since what is left": {march(3), false}} {
		b := newBroker(t)
		for day := range 3 {
			b.sendAll(march(1+day), "a")
		}
		require.NoError(t, b.DeleteRecords(topic, 2, 1))
		run := start(t, b.ListenAddrs(), newStore(t), ingest.Options{DryRun: true}, Options{Since: c.since})
		require.NoError(t, run.wait())
		assert.Equal(t, c.warned, strings.Contains(run.log.String(), "partitions=[2]"), name)
	}
}

func TestRetentionInAnAddedPartitionIsNamed(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.Upload(4)
	require.NoError(t, b.drain(store, Options{}))
	request := kmsg.NewPtrCreatePartitionsRequest()
	request.Topics = []kmsg.CreatePartitionsRequestTopic{{Topic: topic, Count: partitions + 1}}
	_, err := request.RequestWith(t.Context(), b.Producer)
	require.NoError(t, err)
	producer, err := kgo.NewClient(kgo.SeedBrokers(b.ListenAddrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	require.NoError(t, err)
	defer producer.Close()
	require.NoError(t, producer.ProduceSync(t.Context(), &kgo.Record{Topic: topic, Partition: partitions}).FirstErr())
	require.NoError(t, b.DeleteRecords(topic, partitions, 1))
	start(t, b.ListenAddrs(), store, ingest.Options{}, Options{}).awaitLog(t, "partitions=[4]")
}

func TestCompactionIsNamed(t *testing.T) {
	t.Parallel()
	refuse := func(b *broker, times int) {
		b.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.DescribeConfigs}, Err: kerr.TopicAuthorizationFailed, Count: times})
	}
	for want, setUp := range map[string]func(*broker){
		"(?s)set cleanup.policy=delete.*level=ERROR.*was compacted": func(*broker) {},
		"level=ERROR.*was compacted":                                func(b *broker) { refuse(b, 1) }, // not known at the start
		"level=ERROR.*cleanup.policy cannot be read":                func(b *broker) { refuse(b, -1) },
	} {
		b := newBroker(t)
		require.NoError(t, b.DeleteTopic(topic))
		require.NoError(t, b.CreateTopic(topic, 1, map[string]string{"cleanup.policy": "compact"}))
		for _, key := range []string{"1", "2", "2", "3"} {
			record := &kgo.Record{Topic: topic, Key: []byte(key), Value: []byte(`{"user":"a","day":"2026-03-01","bytes":1}`)}
			require.NoError(t, b.Producer.ProduceSync(t.Context(), record).FirstErr())
			b.Sent++
		}
		b.Compact()
		setUp(b)
		c := start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{})
		b.AwaitCommits()
		assert.ErrorContains(t, c.stop(), "lost up to 1 message")
		assert.Regexp(t, want, c.log.String())
	}
}

func TestASecondTableStopsTheConsumerThatTakesOver(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	// The standby has looked at the group before its first commit, and joins later.
	joining, join := make(chan struct{}), make(chan struct{})
	var held atomic.Bool
	b.ControlKey(kmsg.JoinGroup.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
		if !held.Swap(true) {
			close(joining)
			b.SleepControl(func() { <-join })
		}
		return nil, nil, false
	})
	standby := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	<-joining
	b.Upload(4)
	require.NoError(t, b.drain(store, Options{}))
	b.Send(time.Now(), []byte(`{"database":"media","table":"avatars","type":"insert","ts":1772359200,"data":{"user_id":1,"size":9}}`))
	close(join)
	giveUp := time.AfterFunc(20*time.Second, standby.cancel)
	defer giveUp.Stop()
	assert.ErrorContains(t, standby.wait(), "both media.files and media.avatars")
	assert.Equal(t, b.Want, totals(t, store))
}

func TestASecondTableStopsEveryRun(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.Upload(4)
	require.NoError(t, b.drain(store, Options{}))
	b.Send(time.Now(), []byte(`{"database":"media","table":"avatars","type":"insert","ts":1772359200,"data":{"user_id":1,"size":9}}`))
	for range 2 {
		assert.ErrorContains(t, start(t, b.ListenAddrs(), store, ingest.Options{}, Options{}).wait(), "both media.files and media.avatars")
	}
	b.Upload(4)
	start(t, b.ListenAddrs(), store, ingest.Options{Tables: []string{"files"}}, Options{})
	b.AwaitCommits()
	assert.Equal(t, b.Want, totals(t, store))
}

func TestTrialsAndTyposUseUpNothing(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	for i := range 8 {
		b.Send(time.Now(), fmt.Appendf(nil, `{"database":"media","table":"files","type":"insert","ts":1772359200,"data":{"id":%d,"uid":7,"size":1,"ok":1}}`, i))
	}
	for _, typo := range []ingest.Options{{Tables: []string{"file"}}, {Columns: "user=onwer"}, {Where: []string{"ok=2"}}} {
		c := start(t, b.ListenAddrs(), store, typo, Options{})
		c.awaitLog(t, "no offset is committed")
		require.NoError(t, c.stop())
	}
	trial := start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{Trial: true})
	trial.awaitLog(t, "assumed")
	require.NoError(t, trial.stop())
	assert.Positive(t, trial.Summary().Events)

	dry := func() int64 {
		c := start(t, b.ListenAddrs(), store, ingest.Options{DryRun: true}, Options{})
		require.NoError(t, c.wait(), "it ends by itself")
		return c.Summary().Events
	}
	assert.EqualValues(t, 8, dry())
	if group := b.GroupInfo("quota"); group != nil {
		assert.Empty(t, group.Commits[topic])
	}
	require.NoError(t, b.drain(store, Options{}))
	assert.Equal(t, map[string]quota.Usage{"7": {Files: 8, Bytes: 8}}, totals(t, store))
	assert.Zero(t, dry(), "it starts where the group is")
}

func TestAGroupRemembersItsSince(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.sendAll(march(1), "old")
	b.Upload(1) // The other partitions have nothing new.
	require.NoError(t, b.drain(store, Options{Since: march(2)}))
	b.Upload(2)
	require.NoError(t, b.drain(store, Options{}))
	assert.Equal(t, b.Want, totals(t, store))
}

func TestASinceThatHasNotComeIsRefused(t *testing.T) {
	t.Parallel()
	c := start(t, newBroker(t).ListenAddrs(), newStore(t), ingest.Options{DryRun: true}, Options{Since: time.Now().Add(time.Hour)})
	assert.ErrorIs(t, c.wait(), quota.ErrInvalid)
}

func TestFailingCommitsAreReportedOnceWhileItRuns(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	b.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.TopicAuthorizationFailed, Count: 5})
	b.Upload(20)
	c := start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{})
	b.AwaitCommits()
	assert.Equal(t, 1, strings.Count(c.log.String(), "does not take the commit"))
	assert.NoError(t, c.stop())
}

func TestATopicThatIsDeletedEndsTheRun(t *testing.T) {
	t.Parallel()
	for _, anew := range []bool{false, true} {
		b := newBroker(t)
		b.Upload(20)
		c := start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{})
		b.AwaitCommits()
		require.NoError(t, b.DeleteTopic(topic))
		if anew {
			require.NoError(t, b.CreateTopic(topic, partitions, nil))
		}
		assert.ErrorContains(t, c.wait(), "was deleted")
		assert.Less(t, strings.Count(c.log.String(), "\n"), 20)
	}
}

func TestBrokersThatAreGoneAreReported(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	b.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Fetch, kmsg.ListOffsets}, Err: kerr.KafkaStorageError, Count: -1})
	start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{}).awaitLog(t, "kafka does not answer")
}

func TestTLSToAPlainPortIsNamed(t *testing.T) {
	t.Parallel()
	// Kafka hangs up on what it takes for an oversized request.
	listener := servertest.Listen(t)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
	c := start(t, []string{listener.Addr().String()}, newStore(t), ingest.Options{}, Options{TLS: &tls.Config{MinVersion: tls.VersionTLS12}})
	assert.ErrorContains(t, c.wait(), "may not speak TLS")
}

func TestTheCallersCallbacksStillRun(t *testing.T) {
	t.Parallel()
	b, revoked := newBroker(t), make(chan struct{}, 10)
	b.Upload(4)
	require.NoError(t, b.drain(newStore(t), Options{Client: []kgo.Opt{kgo.OnPartitionsRevoked(func(context.Context, *kgo.Client, map[string][]int32) {
		revoked <- struct{}{}
	})}}))
	assert.NotEmpty(t, revoked)
}
