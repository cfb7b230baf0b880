package kafka

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/kafkatest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

const (
	topic      = kafkatest.Topic
	partitions = kafkatest.Partitions
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type broker struct {
	*kafkatest.Broker
	t *testing.T
}

func newBroker(t *testing.T) *broker { return &broker{kafkatest.Start(t), t} }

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
	log    *quotatest.Log
}

func start(t *testing.T, brokers []string, store quota.Store, ingestOpts ingest.Options, opts Options) *consumer {
	client, err := quota.New(store, nil)
	require.NoError(t, err)
	log := &quotatest.Log{}
	opts.Logger = slog.New(slog.NewTextHandler(log, nil))
	ingestOpts.Logger = opts.Logger
	in, err := ingest.New(client, &ingestOpts)
	require.NoError(t, err)
	opts.Client = append([]kgo.Opt{
		kgo.HeartbeatInterval(50 * time.Millisecond), kgo.AutoCommitInterval(100 * time.Millisecond), kgo.FetchMaxWait(50 * time.Millisecond),
	}, opts.Client...)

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

// onlyAtTheEnd keeps a consumer from recording and committing while it runs.
var onlyAtTheEnd = []kgo.Opt{kgo.AutoCommitInterval(time.Hour)}

// A keepingBack store answers as offline mode does while writes wait.
type keepingBack struct{ quota.Store }

func (s keepingBack) Unwrap() quota.Store { return s.Store }

func (keepingBack) Lookup(context.Context, []quota.Key) ([]quota.Counter, error) {
	return nil, offline.ErrPending
}
