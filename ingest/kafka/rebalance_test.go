package kafka

import (
	"errors"
	"testing"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

func scriptsStore(t *testing.T, addr string) quota.Store {
	store, err := quota.NewRedisStore(redistest.Dial(t, &redis.Options{Addr: addr}), &quota.RedisOptions{Scripts: true})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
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
			if b.Upload(200); c.Summary().Events == before {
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
	b.Upload(pollRecords)
	require.NoError(t, first.stop())
	b.Upload(200)
	b.AwaitCommits()
	require.NoError(t, second.stop())

	assert.Equal(t, b.Want, totals(t, scriptsStore(t, server.Addr)))
	assert.EqualValues(t, b.Uploads, first.Summary().Events+second.Summary().Events)
}
