package kafka

import (
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
)

func TestStopFinishesTheBatchAndCommits(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	b.Upload(2 * pollRecords)

	inBatch, goOn := make(chan struct{}), make(chan struct{})
	first := start(t, b.ListenAddrs(), hooked{store, func() error {
		close(inBatch)
		<-goOn
		return nil
	}}, ingest.Options{}, Options{})
	<-inBatch
	first.cancel()
	close(goOn)
	require.NoError(t, first.wait())
	s := first.Summary()
	assert.Positive(t, s.Events)
	assert.Equal(t, s.Events+s.Duplicates, b.Committed())
	assert.Empty(t, b.GroupInfo("quota").Members)

	rest := b.Sent - b.Committed()
	second := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.AwaitCommits()
	require.NoError(t, second.stop())
	s = second.Summary()
	assert.Equal(t, rest, s.Events+s.Duplicates)
	assert.Equal(t, b.Want, totals(t, store))
}

func TestNothingIsCommittedWhileTheStoreIsDown(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	b.Upload(100)
	var down atomic.Bool
	refusals := make(chan struct{}, 100)
	flaky := hooked{store, func() error {
		if !down.Load() {
			return nil
		}
		refusals <- struct{}{}
		return quota.ErrUnavailable
	}}

	down.Store(true)
	stopped := start(t, b.ListenAddrs(), flaky, ingest.Options{}, Options{})
	for range 5 { // Their pauses span several commits.
		<-refusals
	}
	require.NoError(t, stopped.stop())
	assert.Zero(t, b.Committed())

	for len(refusals) > 0 {
		<-refusals
	}
	start(t, b.ListenAddrs(), flaky, ingest.Options{}, Options{})
	<-refusals
	down.Store(false)
	b.AwaitCommits()
	assert.Equal(t, b.Want, totals(t, store))
}

func TestPoisonIsCommittedOnlyOnceItIsKept(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	b.Send(time.Date(2026, 3, 1, 10, 0, 0, 0, time.UTC), []byte("{poison"), nil)
	b.Upload(20)

	full := errors.New("the disk is full")
	failing := start(t, b.ListenAddrs(), store, ingest.Options{OnReject: func([]ingest.Reject) error { return full }}, Options{})
	require.ErrorIs(t, failing.wait(), full)
	assert.Zero(t, b.GroupInfo("quota").Commits[topic][0].Offset)

	var kept []ingest.Reject
	c := start(t, b.ListenAddrs(), store, ingest.Options{OnReject: func(rejects []ingest.Reject) error {
		kept = append(kept, rejects...)
		return nil
	}}, Options{})
	b.AwaitCommits()
	require.NoError(t, c.stop())
	require.Len(t, kept, 1)
	assert.Equal(t, "{poison", kept[0].Text)
	assert.Equal(t, "binlog/0@0 2026-03-01T10:00:00Z", kept[0].Source)
	assert.Equal(t, b.Want, totals(t, store))
}

func TestSinceLeavesOutOlderMessages(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	b.Send(time.Now().Add(-2*time.Hour), []byte(`{"user":"old","day":"2026-03-01","bytes":1}`))
	b.Upload(20)
	start(t, b.ListenAddrs(), store, ingest.Options{}, Options{Since: time.Now().Add(-time.Hour)})
	b.AwaitCommits()
	assert.Equal(t, b.Want, totals(t, store))
}

func TestAbortedTransactionDoesNotCount(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	producer, err := kgo.NewClient(kgo.SeedBrokers(b.ListenAddrs()...), kgo.TransactionalID("relay"))
	require.NoError(t, err)
	defer producer.Close()
	require.NoError(t, producer.BeginTransaction())
	record := &kgo.Record{Topic: topic, Value: []byte(`{"user":"aborted","day":"2026-03-01","bytes":1}`)}
	require.NoError(t, producer.ProduceSync(t.Context(), record).FirstErr())
	require.NoError(t, producer.EndTransaction(t.Context(), kgo.TryAbort))
	b.Sent += 2 // the record and its marker
	b.Upload(20)

	start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.AwaitCommits()
	assert.Equal(t, b.Want, totals(t, store))
}

func TestMissingTopicIsAnError(t *testing.T) {
	b := newBroker(t)
	require.NoError(t, b.DeleteTopic(topic))
	assert.ErrorIs(t, start(t, b.ListenAddrs(), newStore(t), ingest.Options{}, Options{}).wait(), kerr.UnknownTopicOrPartition)
	assert.ErrorIs(t, start(t, nil, newStore(t), ingest.Options{}, Options{}).wait(), quota.ErrInvalid)
}

func TestACallerMayAskForMarkedCommits(t *testing.T) {
	b, store := newBroker(t), newStore(t)
	b.Upload(100)
	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{Client: []kgo.Opt{kgo.AutoCommitMarks()}})
	b.AwaitCommits()
	require.NoError(t, c.stop())
	assert.Equal(t, b.Want, totals(t, store))
}
