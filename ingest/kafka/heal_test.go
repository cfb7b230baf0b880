package kafka

import (
	"errors"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/offline"
)

func redisStore(t *testing.T) (*quota.RedisStore, *redistest.Server) {
	server := redistest.Start(t)
	return quotatest.RedisStore(t, server.Client(), quota.RedisOptions{}), server
}

func restore(server *redistest.Server) {
	server.Kill()
	server.Restart()
}

// awaitRecord waits until the store's record covers every message.
func (b *broker) awaitRecord(store quota.Store) (consumer progress.Consumer) {
	b.t.Helper()
	servertest.Await(b.t, "the store to record every offset", func() error {
		consumers, _, err := progress.Consumers(b.t.Context(), store)
		if err != nil || len(consumers) != 1 {
			return errors.Join(err, fmt.Errorf("it has %d consumers", len(consumers)))
		}
		var sum int64
		for _, p := range consumers[0].Positions {
			sum += p.Offset
		}
		if consumer = consumers[0]; sum != b.Sent {
			return fmt.Errorf("it has %d of %d", sum, b.Sent)
		}
		return nil
	})
	return consumer
}

// rewrite changes the store's positions.
func rewrite(t *testing.T, store quota.Store, change func(*progress.Position)) {
	record, err := progress.Read(t.Context(), store)
	require.NoError(t, err)
	for i := range record.Positions {
		change(&record.Positions[i])
	}
	require.NoError(t, record.Put(t.Context(), record.Positions))
}

func TestARunningConsumerHealsARestoredStore(t *testing.T) {
	t.Parallel()
	for _, saved := range []int{0, 10} {
		b := newBroker(t)
		store, server := redisStore(t)
		c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
		if saved > 0 {
			b.Upload(saved)
			b.awaitRecord(store)
			server.Do("save")
		}
		b.Upload(90)
		b.awaitRecord(store)
		restore(server)
		b.Upload(10)
		b.awaitRecord(store)
		require.NoError(t, c.stop())
		assert.Equal(t, b.Want, totals(t, store))
		assert.Contains(t, c.log.String(), "are read again")
	}
}

// The record survives the failover, and only the counts after it are lost.
func TestAFailoverBetweenTwoRecordsIsHealed(t *testing.T) {
	t.Parallel()
	b, primary := newBroker(t), redistest.Start(t)
	replica, proxy := redistest.StartReplica(primary), redistest.StartProxy(primary)
	store := quotatest.RedisStore(t, proxy.Client(), quota.RedisOptions{})
	b.Upload(10)
	require.NoError(t, b.drain(store, Options{}))
	primary.Do("wait", 1, 0)
	servertest.Await(t, "the replica to catch up", func() error {
		if replica.Admin.DBSize(t.Context()).Val() != primary.Admin.DBSize(t.Context()).Val() {
			return errors.New("it has other keys")
		}
		return nil
	})
	replica.Do("replicaof", "no", "one")

	b.Upload(40)
	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{Client: onlyAtTheEnd})
	c.awaitEvents(t, 40)
	proxy.SwitchTo(replica)
	require.NoError(t, c.stop())
	assert.NotEqual(t, b.Want, totals(t, store))

	c = start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(store)
	require.NoError(t, c.stop())
	assert.Equal(t, b.Want, totals(t, store))
}

func (c *consumer) awaitEvents(t *testing.T, n int64) {
	servertest.Await(t, "the events to count", func() error {
		if counted := c.Counts().Events; counted < n {
			return fmt.Errorf("%d of %d have", counted, n)
		}
		return nil
	})
}

// loseAfter counts some uploads and then more, and takes the store back to between them.
func loseAfter(t *testing.T, between func(quota.Store)) (b *broker, store quota.Store, saved map[string]quota.Usage) {
	b = newBroker(t)
	store, server := redisStore(t)
	b.Upload(14)
	require.NoError(t, b.drain(store, Options{}))
	between(store)
	server.Do("save")
	saved = totals(t, store)
	b.Upload(14)
	require.NoError(t, b.drain(store, Options{}))
	restore(server)
	return b, store, saved
}

func correct(t *testing.T, store quota.Store, user string, want quota.Usage) {
	key := quota.Key{User: user, Day: quota.DayOf(march(1))}
	require.NoError(t, store.Correct(t.Context(), []quota.Correction{{Key: key, Old: totals(t, store)[user], New: want}})[0])
}

func TestOnlyACorrectionSinceTheLossKeepsACounterFromBeingHealed(t *testing.T) {
	t.Parallel()
	b, store, _ := loseAfter(t, func(store quota.Store) { correct(t, store, "1", totals(t, store)["1"]) })
	correct(t, store, "2", b.Want["2"])

	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(store)
	var loss *ingest.Loss
	require.ErrorAs(t, c.stop(), &loss)
	assert.Equal(t, &ingest.Loss{Messages: 2, From: quota.DayOf(march(1)), To: quota.DayOf(march(1)), InStore: true}, loss)
	assert.Equal(t, b.Want, totals(t, store))
}

func TestWhatIsOlderThanTheIDWindowIsReportedAndNotCounted(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	store, server := redisStore(t)
	b.sendAll(march(1), "saved")
	require.NoError(t, b.drain(store, Options{}))
	rewrite(t, store, func(p *progress.Position) { p.Written = march(1) })
	server.Do("save")
	b.sendAll(march(2), "old")
	b.sendAll(time.Now(), "recent")
	require.NoError(t, b.drain(store, Options{}))
	restore(server)

	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(store)
	var loss *ingest.Loss
	require.ErrorAs(t, c.stop(), &loss)
	assert.EqualValues(t, partitions, loss.Messages)
	assert.ErrorContains(t, loss, "reconcile --from 2026-03-01")
	assert.Equal(t, map[string]quota.Usage{"saved": {Files: 4, Bytes: 4}, "recent": {Files: 4, Bytes: 4}}, totals(t, store))
}

func TestWhatTheTopicNoLongerHasIsReported(t *testing.T) {
	t.Parallel()
	b, store, saved := loseAfter(t, func(quota.Store) {})
	for partition, commit := range b.GroupInfo("quota").Commits[topic] {
		require.NoError(t, b.DeleteRecords(topic, partition, commit.Offset))
	}
	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(store)
	require.ErrorContains(t, c.stop(), "the store may lack the counts of up to 15 messages")
	assert.Equal(t, saved, totals(t, store))
}

func TestAnUnknownWriteStaysUnknown(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	store, server := redisStore(t)
	b.sendAll(time.Now(), "saved")
	require.NoError(t, b.drain(store, Options{}))
	require.NoError(t, store.PutIDs(t.Context(), []quota.SeenID{{User: "unsure", ID: "e1", Unsure: true}}))
	server.Do("save")
	b.Send(time.Now(), []byte(`{"user":"unsure","day":"2026-03-01","bytes":1,"id":"e1"}`), []byte("{poison"))
	b.sendAll(time.Now(), "lost")
	require.NoError(t, b.drain(store, Options{}))
	restore(server)

	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(store)
	require.NoError(t, c.stop())
	assert.EqualValues(t, 1, c.Counts().Unknown)
	assert.Zero(t, c.Counts().Rejected, "a bad message has been reported before")
	assert.Equal(t, map[string]quota.Usage{"saved": {Files: 4, Bytes: 4}, "lost": {Files: 4, Bytes: 4}}, totals(t, store))
}

func TestConsumersWithAStoreEachHealNothingOfEachOthers(t *testing.T) {
	t.Parallel()
	b, stores := newBroker(t), []quota.Store{newStore(t), newStore(t)}
	for turn := range 4 {
		b.Upload(9)
		c := start(t, b.ListenAddrs(), stores[turn%2], ingest.Options{}, Options{})
		b.awaitRecord(stores[turn%2])
		require.NoError(t, c.stop())
	}
	sum := totals(t, stores[0])
	for user, other := range totals(t, stores[1]) {
		sum[user], _ = sum[user].Add(other)
	}
	assert.Equal(t, b.Want, sum)
}

func (b *broker) expireOffsets() {
	request := kmsg.NewPtrDeleteGroupsRequest()
	request.Groups = []string{"quota"}
	response, err := request.RequestWith(b.t.Context(), b.Producer)
	require.NoError(b.t, err)
	require.Zero(b.t, response.Groups[0].ErrorCode)
}

func TestAGroupWithoutOffsetsStartsFromTheRecordOfTheSameRules(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		rules ingest.Options
		opts  Options
		reads int64
	}{
		"the same group":  {reads: 5},
		"another group":   {opts: Options{Group: "next"}, reads: 5},
		"a since":         {opts: Options{Since: march(1)}, reads: 9},
		"the other table": {rules: ingest.Options{Tables: []string{"files"}}, reads: 9},
	} {
		b, store := newBroker(t), newStore(t)
		b.Upload(4)
		require.NoError(t, b.drain(store, Options{}))
		b.expireOffsets()
		b.Upload(5)
		c := start(t, b.ListenAddrs(), store, tc.rules, tc.opts)
		c.awaitEvents(t, 5)
		b.awaitRecord(store)
		require.NoError(t, c.stop())
		assert.Equal(t, tc.reads, c.Counts().Events+c.Counts().Duplicates, name)
	}
}

func TestNoRecordIsWrittenUntilAMessageHasCounted(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.Upload(4)
	c := start(t, b.ListenAddrs(), store, ingest.Options{Where: []string{"size=none"}}, Options{})
	c.awaitLog(t, "no offset is committed")
	require.NoError(t, c.stop())
	consumers, _, err := progress.Consumers(t.Context(), store)
	require.NoError(t, err)
	assert.Empty(t, consumers)
}

func TestAConsumerThatOnlyRejectsLeavesTheRecordAlone(t *testing.T) {
	t.Parallel()
	b, store := newBroker(t), newStore(t)
	b.Upload(4)
	require.NoError(t, b.drain(store, Options{}))
	counted := b.Sent
	b.Upload(4)
	c := start(t, b.ListenAddrs(), store, ingest.Options{Format: ingest.Canal}, Options{})
	c.awaitLog(t, "no offset is committed")
	require.NoError(t, c.stop())
	b.Sent = counted
	b.awaitRecord(store)
}

func TestAnACLThatForbidsTheRecordStopsNoCounting(t *testing.T) {
	t.Parallel()
	b, server := newBroker(t), redistest.Start(t)
	server.Do("acl", "setuser", "default", "-hset")
	store := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{})
	for range 2 {
		b.Upload(9)
		c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
		b.AwaitCommits()
		require.NoError(t, c.stop())
		assert.Equal(t, 1, c.log.Count("cannot record"))
		assert.NotContains(t, c.log.String(), "read again")
	}
	assert.Equal(t, b.Want, totals(t, store))
}

func TestTheRecordWaitsForWritesThatOfflineModeKeepsBack(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	remote, _ := redisStore(t)
	store, err := offline.New(remote, newStore(t), &offline.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	defer store.Close()
	b.Upload(20)
	c := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitRecord(remote)
	require.NoError(t, c.stop())
	assert.Equal(t, b.Want, totals(t, remote))

	record, err := progress.Read(t.Context(), keepingBack{remote})
	require.NoError(t, err)
	assert.ErrorIs(t, record.Put(t.Context(), record.Positions), offline.ErrPending)
}

func TestASwitchTakesARunningConsumerAlong(t *testing.T) {
	t.Parallel()
	b := newBroker(t)
	second, server := redisStore(t)
	both, err := quota.NewSwitch(newStore(t), second, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
	require.NoError(t, err)
	defer both.Close()
	c := start(t, b.ListenAddrs(), both, ingest.Options{}, Options{})
	for _, mode := range []quota.Mode{quota.Both, quota.BothRedisFirst, quota.RedisOnly} {
		b.Upload(30)
		require.NoError(t, both.SetMode(mode))
		b.awaitRecord(both)
	}
	server.Do("save")
	saved := maps.Clone(b.Want)
	b.Upload(30)
	b.awaitRecord(both)
	restore(server)
	b.awaitRecord(both)
	require.NoError(t, c.stop())
	assert.NotEqual(t, saved, b.Want)
	assert.Equal(t, b.Want, totals(t, second))
}
