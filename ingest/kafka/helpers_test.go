package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/servertest"
	"github.com/quota/quota/memstore"
)

const (
	topic      = "binlog"
	partitions = 4
	users      = 7
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A broker is a kfake cluster that knows what its uploads add up to.
type broker struct {
	*kfake.Cluster
	t        *testing.T
	producer *kgo.Client
	sent     int64
	uploads  int
	want     map[string]quota.Usage
}

func newBroker(t *testing.T) *broker {
	cluster, err := kfake.NewCluster(kfake.SeedTopics(partitions, topic), kfake.GroupMinSessionTimeout(time.Second))
	require.NoError(t, err)
	t.Cleanup(cluster.Close)
	producer, err := kgo.NewClient(kgo.SeedBrokers(cluster.ListenAddrs()...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	require.NoError(t, err)
	t.Cleanup(producer.Close)
	return &broker{Cluster: cluster, t: t, producer: producer, want: map[string]quota.Usage{}}
}

// send spreads messages over the partitions.
func (b *broker) send(at time.Time, values ...[]byte) {
	records := make([]*kgo.Record, len(values))
	for i, value := range values {
		records[i] = &kgo.Record{Topic: topic, Partition: int32(b.sent % partitions), Value: value, Timestamp: at}
		b.sent++
	}
	require.NoError(b.t, b.producer.ProduceSync(b.t.Context(), records...).FirstErr())
}

// upload sends new uploads: change events, of which some go twice, and plain
// rows without an id.
func (b *broker) upload(n int) {
	var values [][]byte
	for range n {
		b.uploads++
		i, user := b.uploads, strconv.Itoa(b.uploads%users)
		b.want[user] = quota.Usage{Files: b.want[user].Files + 1, Bytes: b.want[user].Bytes + int64(i)}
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
	b.send(time.Now(), values...)
}

func (b *broker) committed() (sum int64) {
	if group := b.GroupInfo("quota"); group != nil {
		for _, commit := range group.Commits[topic] {
			sum += commit.Offset
		}
	}
	return sum
}

func (b *broker) awaitCommits() {
	servertest.Await(b.t, "every offset to be committed", func() error {
		if committed := b.committed(); committed != b.sent {
			return fmt.Errorf("%d of %d are", committed, b.sent)
		}
		return nil
	})
}

func totals(t *testing.T, store quota.Store) map[string]quota.Usage {
	got := map[string]quota.Usage{}
	require.NoError(t, store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			got[c.User] = c.Usage
		}
		return nil
	}))
	return got
}

func newStore(t *testing.T) quota.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// A consumer runs Consume until it fails or is stopped.
type consumer struct {
	*ingest.Ingester
	cancel func()
	wait   func() error
	log    *logBuffer
}

func start(t *testing.T, brokers []string, store quota.Store, ingestOpts ingest.Options, opts Options) *consumer {
	client, err := quota.New(store, nil)
	require.NoError(t, err)
	log := &logBuffer{}
	opts.Logger = slog.New(slog.NewTextHandler(log, nil))
	ingestOpts.Logger = opts.Logger
	in, err := ingest.New(client, &ingestOpts)
	require.NoError(t, err)
	opts.Client = append(opts.Client,
		kgo.HeartbeatInterval(50*time.Millisecond), kgo.AutoCommitInterval(100*time.Millisecond), kgo.FetchMaxWait(50*time.Millisecond))

	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- Consume(ctx, in, brokers, topic, &opts) }()
	c := &consumer{in, cancel, sync.OnceValue(func() error { return <-ended }), log}
	t.Cleanup(func() { _ = c.stop() })
	return c
}

func (c *consumer) stop() error {
	c.cancel()
	return c.wait()
}

func (c *consumer) awaitLog(t *testing.T, part string) {
	servertest.Await(t, "the log to say "+part, func() error {
		if log := c.log.String(); !strings.Contains(log, part) {
			return fmt.Errorf("it has %s", log)
		}
		return nil
	})
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// A hooked store calls a function of the test's before each batch. An error
// from it fails the batch.
type hooked struct {
	quota.Store
	before func() error
}

func (s hooked) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	err := s.before()
	if err == nil {
		return s.Store.Apply(ctx, writes)
	}
	return slices.Repeat([]quota.Result{{Err: err}}, len(writes))
}
