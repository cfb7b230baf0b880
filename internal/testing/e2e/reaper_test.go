package e2e_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/reaper"
)

// markedSet makes the set "k", which is due.
func markedSet(t *testing.T, rdb *redis.Client, members int, opts *reaper.Options) *reaper.Reaper {
	require.NoError(t, rdb.SAdd(t.Context(), "k", quotatest.Users(members)).Err())
	r := newReaper(t, rdb, opts)
	exists, err := r.Mark(t.Context(), "k", time.Unix(1, 0))
	require.NoError(t, err)
	require.True(t, exists)
	return r
}

func newReaper(t *testing.T, rdb *redis.Client, opts *reaper.Options) *reaper.Reaper {
	r, err := reaper.New(rdb, opts)
	require.NoError(t, err)
	return r
}

func TestMarksSurviveARestart(t *testing.T) {
	server := redistest.Start(t, "appendonly yes", "appendfsync always")
	markedSet(t, server.Admin, 100, nil)
	server.Kill()
	server.Restart()
	deleted, err := newReaper(t, server.Client(), nil).Sweep(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 1, deleted)
}

// A stallingConn stops for good ahead of its tenth SPOP.
type stallingConn struct {
	net.Conn
	pops *atomic.Int64
}

func (c stallingConn) Write(p []byte) (int, error) {
	if c.pops.Add(int64(bytes.Count(p, []byte("\r\nspop\r\n")))) >= 10 {
		fmt.Println("halfway")
		time.Sleep(time.Minute)
	}
	return c.Conn.Write(p)
}

func TestKilledWorkerIsFinishedByAnother(t *testing.T) {
	if addr, isChild := childtest.Arg(); isChild {
		var pops atomic.Int64
		rdb := redistest.Dial(t, &redis.Options{Addr: addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			return stallingConn{conn, &pops}, err
		}})
		_, err := newReaper(t, rdb, &reaper.Options{Paged: true, Lease: time.Second}).Sweep(t.Context())
		require.NoError(t, err)
		return
	}
	t.Parallel()
	server := redistest.Start(t)
	heir := markedSet(t, server.Admin, 10_000, &reaper.Options{Paged: true, Interval: 10 * time.Millisecond})
	killWhenItSays(t, "halfway", server.Addr)

	doomed := server.Admin.Keys(t.Context(), "reaper:doomed:*").Val()
	require.Len(t, doomed, 1)
	assert.Less(t, server.Admin.SCard(t.Context(), doomed[0]).Val(), int64(10_000))
	assert.Empty(t, server.Admin.Keys(t.Context(), "k").Val())

	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { heir.Run(ctx) })
	servertest.Await(t, "every key to go", func() error {
		left, err := server.Admin.DBSize(ctx).Result()
		return errors.Join(err, unless(left == 0))
	})
}
