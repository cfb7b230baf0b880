package e2e_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/ingest/kafka"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/kafkatest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// kafkaPoll is the most messages of the first group. The second can have twice as many.
const kafkaPoll = 2048

type consumer struct {
	*ingest.Ingester
	wait, stop func() error
}

func consume(t *testing.T, brokers []string, store quota.Store, progress func(int64, int64), opts ...kgo.Opt) consumer {
	in, err := ingest.New(clientOn(t, store), &ingest.Options{OnProgress: progress, Logger: quotatest.Quiet})
	require.NoError(t, err)
	opts = append(opts, kgo.HeartbeatInterval(50*time.Millisecond), kgo.AutoCommitInterval(100*time.Millisecond), kgo.FetchMaxWait(50*time.Millisecond))
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() {
		ended <- kafka.Consume(ctx, in, brokers, kafkatest.Topic, &kafka.Options{Client: opts, Logger: quotatest.Quiet})
	}()
	wait := sync.OnceValue(func() error { return <-ended })
	c := consumer{in, wait, func() error { cancel(); return wait() }}
	t.Cleanup(func() { _ = c.stop() })
	return c
}

func TestKilledConsumerLeavesExactTotals(t *testing.T) {
	if arg, ok := childtest.Arg(); ok {
		addrs := strings.Fields(arg)
		// It stops with its second batch counted and not yet marked.
		batches := 0
		stall := func(int64, int64) {
			if batches++; batches == 2 {
				fmt.Println("counted")
				time.Sleep(time.Minute)
			}
		}
		require.NoError(t, consume(t, addrs[1:], openURL(t, "redis://"+addrs[0]+"?scripts=true"), stall, kgo.SessionTimeout(2*time.Second)).wait())
		return
	}

	server, b := redistest.Start(t), kafkatest.Start(t)
	b.Upload(3 * kafkaPoll)
	killWhenItSays(t, "counted", server.Addr+" "+strings.Join(b.ListenAddrs(), " "))

	store := openURL(t, "redis://"+server.Addr+"?scripts=true")
	var counted int64
	for _, usage := range totals(t, store) {
		counted += usage.Files
	}
	require.Greater(t, counted, int64(kafkaPoll))
	require.LessOrEqual(t, b.Committed(), int64(kafkaPoll))
	b.Upload(kafkaPoll)

	restarted := consume(t, b.ListenAddrs(), store, nil)
	b.AwaitCommits()
	require.NoError(t, restarted.stop())
	assert.Equal(t, b.Want, totals(t, store))
	assert.Equal(t, int64(b.Uploads)-counted, restarted.Summary().Events)
}

func TestConsumerOutlastsARedisRestart(t *testing.T) {
	server, b := redistest.Start(t, "appendonly yes", "appendfsync always"), kafkatest.Start(t)
	store := openURL(t, "redis://"+server.Addr+"?scripts=true")
	b.Upload(3 * kafkaPoll)
	counting, began := context.WithCancel(t.Context())
	defer began()
	c := consume(t, b.ListenAddrs(), store, func(int64, int64) { began() })
	<-counting.Done()
	server.Kill()
	b.Upload(200)
	server.Restart()

	b.AwaitCommits()
	require.NoError(t, c.stop())
	assert.Equal(t, b.Want, totals(t, store))
	assert.Zero(t, c.Summary().Unknown)
}
