// Package kafkatest runs a fake Kafka cluster with one topic of uploads.
package kafkatest

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/servertest"
)

// The topic, and its number of partitions.
const (
	Topic      = "binlog"
	Partitions = 4
)

const users = 7

// A Broker is a kfake cluster that knows what its uploads add up to.
type Broker struct {
	*kfake.Cluster
	t        testing.TB
	Producer *kgo.Client
	Sent     int64
	Uploads  int
	Want     map[string]quota.Usage
}

// Start runs a Broker until the test ends.
func Start(t testing.TB) *Broker {
	cluster, err := kfake.NewCluster(kfake.SeedTopics(Partitions, Topic), kfake.GroupMinSessionTimeout(time.Second))
	require.NoError(t, err)
	t.Cleanup(cluster.Close)
	producer, err := kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	require.NoError(t, err)
	t.Cleanup(producer.Close)
	return &Broker{Cluster: cluster, t: t, Producer: producer, Want: map[string]quota.Usage{}}
}

// Send spreads messages over the partitions.
func (b *Broker) Send(at time.Time, values ...[]byte) {
	records := make([]*kgo.Record, len(values))
	for i, value := range values {
		records[i] = &kgo.Record{Topic: Topic, Partition: int32(b.Sent % Partitions), Value: value, Timestamp: at}
		b.Sent++
	}
	require.NoError(b.t, b.Producer.ProduceSync(b.t.Context(), records...).FirstErr())
}

// Upload sends new uploads: change events, of which some go twice, and plain
// rows without an id.
func (b *Broker) Upload(n int) {
	var values [][]byte
	for range n {
		b.Uploads++
		i, user := b.Uploads, strconv.Itoa(b.Uploads%users)
		b.Want[user] = quota.Usage{Files: b.Want[user].Files + 1, Bytes: b.Want[user].Bytes + int64(i)}
		change := fmt.Appendf(nil, `{"database":"media","table":"files","type":"insert","ts":1772359200,"data":{"id":%d,"user_id":%s,"size":%[1]d}}`, i, user)
		switch i % 10 {
		case 0:
			values = append(values, change, change)
		case 1:
			values = append(values, fmt.Appendf(nil, `{"user":%q,"day":"2026-03-01","bytes":%d}`, user, i))
		default:
			values = append(values, change)
		}
	}
	b.Send(time.Now(), values...)
}

// Committed sums the offsets of the group "quota".
func (b *Broker) Committed() (sum int64) {
	if group := b.GroupInfo("quota"); group != nil {
		for _, commit := range group.Commits[Topic] {
			sum += commit.Offset
		}
	}
	return sum
}

// AwaitCommits waits until all that was sent is committed.
func (b *Broker) AwaitCommits() {
	servertest.Await(b.t, "every offset to be committed", func() error {
		if committed := b.Committed(); committed != b.Sent {
			return fmt.Errorf("%d of %d are", committed, b.Sent)
		}
		return nil
	})
}
