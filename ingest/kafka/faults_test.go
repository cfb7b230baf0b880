package kafka

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/childtest"
	"github.com/quota/quota/internal/redistest"
	"github.com/quota/quota/internal/servertest"
)

func scriptsStore(t *testing.T, addr string) quota.Store {
	store, err := quota.NewRedisStore(redistest.Dial(t, &redis.Options{Addr: addr}), &quota.RedisOptions{Scripts: true})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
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
		opts := Options{Client: []kgo.Opt{kgo.SessionTimeout(2 * time.Second)}}
		require.NoError(t, start(t, addrs[1:], scriptsStore(t, addrs[0]), ingest.Options{OnProgress: stall}, opts).wait())
		return
	}

	server, b := redistest.Start(t), newBroker(t)
	b.upload(3 * pollRecords)
	child := childtest.Start(t, server.Addr+" "+strings.Join(b.ListenAddrs(), " "))
	require.True(t, child.Output.Scan())
	require.Equal(t, "counted", child.Output.Text())
	child.Wait()

	store := scriptsStore(t, server.Addr)
	var counted int64
	for _, usage := range totals(t, store) {
		counted += usage.Files
	}
	require.Less(t, counted, int64(b.uploads))
	require.LessOrEqual(t, b.committed(), int64(pollRecords))

	restarted := start(t, b.ListenAddrs(), store, ingest.Options{}, Options{})
	b.awaitCommits()
	require.NoError(t, restarted.stop())
	assert.Equal(t, b.want, totals(t, store))
	assert.Equal(t, int64(b.uploads)-counted, restarted.Summary().Events)
}

func TestRebalancesLeaveExactTotals(t *testing.T) {
	server, b := redistest.Start(t), newBroker(t)
	join := func() *consumer {
		return start(t, b.ListenAddrs(), scriptsStore(t, server.Addr), ingest.Options{}, Options{})
	}
	// Messages keep coming while the partitions move.
	uploadUntilCounting := func(c *consumer) {
		before := c.Summary().Events
		servertest.Await(t, "a consumer to count", func() error {
			if b.upload(200); c.Summary().Events == before {
				return errors.New("it has not")
			}
			return nil
		})
	}

	first := join()
	uploadUntilCounting(first)
	second := join()
	uploadUntilCounting(second)
	uploadUntilCounting(first)
	b.upload(pollRecords)
	require.NoError(t, first.stop())
	b.upload(200)
	b.awaitCommits()
	require.NoError(t, second.stop())

	assert.Equal(t, b.want, totals(t, scriptsStore(t, server.Addr)))
	assert.EqualValues(t, b.uploads, first.Summary().Events+second.Summary().Events)
}

func TestConsumerOutlastsARedisRestart(t *testing.T) {
	server, b := redistest.Start(t, "appendonly yes", "appendfsync always"), newBroker(t)
	store := scriptsStore(t, server.Addr)
	b.upload(3 * pollRecords)
	counting, began := context.WithCancel(t.Context())
	defer began()
	c := start(t, b.ListenAddrs(), store, ingest.Options{OnProgress: func(int64, int64) { began() }}, Options{})
	<-counting.Done()
	server.Kill()
	b.upload(200)
	server.Restart()

	b.awaitCommits()
	require.NoError(t, c.stop())
	assert.Equal(t, b.want, totals(t, store))
	assert.Zero(t, c.Summary().Unknown)
}
