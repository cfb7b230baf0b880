package reaper

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota/internal/testing/servertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	past  = time.Unix(1, 0)
	kinds = []string{"set", "hash", "zset", "list", "stream", "string"}
)

func newReaper(tb testing.TB, rdb redis.UniversalClient, opts *Options) *Reaper {
	tb.Helper()
	r, err := New(rdb, opts)
	require.NoError(tb, err)
	return r
}

func fill(tb testing.TB, rdb redis.UniversalClient, kind, key string, n int) {
	tb.Helper()
	ctx, pipe := tb.Context(), rdb.Pipeline()
	for first := 0; first < n; first += 1000 {
		args := []any{map[string]string{"set": "sadd", "hash": "hset", "zset": "zadd", "list": "rpush"}[kind], key}
		for i := first; i < min(first+1000, n); i++ {
			switch member := "member-" + strconv.Itoa(i); kind {
			case "stream":
				pipe.Do(ctx, "xadd", key, "*", member, i)
			case "string":
				pipe.Append(ctx, key, "x")
			case "hash", "zset":
				args = append(args, i, member)
			default:
				args = append(args, member)
			}
		}
		if len(args) > 2 {
			pipe.Do(ctx, args...)
		}
	}
	_, err := pipe.Exec(ctx)
	require.NoError(tb, err)
}

func mustMark(tb testing.TB, r *Reaper, key string, deadline time.Time) {
	tb.Helper()
	exists, err := r.Mark(tb.Context(), key, deadline)
	require.NoError(tb, err)
	require.True(tb, exists)
}

func sweep(tb testing.TB, r *Reaper) int {
	tb.Helper()
	deleted, err := r.Sweep(tb.Context())
	require.NoError(tb, err)
	return deleted
}

func keys(tb testing.TB, rdb *redis.Client, pattern string) []string {
	tb.Helper()
	found, err := rdb.Keys(tb.Context(), pattern).Result()
	require.NoError(tb, err)
	return found
}

// lapse ends every lock and lease, as time would.
func lapse(tb testing.TB, rdb *redis.Client) {
	ctx := tb.Context()
	for _, lock := range keys(tb, rdb, "reaper:lock:*") {
		require.NoError(tb, rdb.Del(ctx, lock).Err())
	}
	for _, member := range rdb.ZRange(ctx, "reaper:jobs", 0, -1).Val() {
		require.NoError(tb, rdb.ZAdd(ctx, "reaper:jobs", redis.Z{Member: member}).Err())
	}
}

// runUntilEmpty runs workers until the servers have no key left.
func runUntilEmpty(tb testing.TB, workers []*Reaper, servers ...*redis.Client) {
	ctx, stop := context.WithCancel(tb.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for _, r := range workers {
		running.Go(func() { r.Run(ctx) })
	}
	for _, rdb := range servers {
		servertest.Await(tb, "every key to go", func() error {
			if left := keys(tb, rdb, "*"); len(left) > 0 {
				return fmt.Errorf("%q are left", left)
			}
			return nil
		})
	}
}

// A hook runs before each command is sent, and can fail it.
type hook func(redis.Cmder) error

func (hook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h hook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if err := h(cmd); err != nil {
			return err
		}
		return next(ctx, cmd)
	}
}

func (h hook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			if err := h(cmd); err != nil {
				return err
			}
		}
		return next(ctx, cmds)
	}
}

// before returns a hook that calls f ahead of the nth command with that name.
func before(name string, nth int, f func()) hook {
	return func(cmd redis.Cmder) error {
		if cmd.Name() == name {
			if nth--; nth == 0 {
				f()
			}
		}
		return nil
	}
}

// losingReply returns client options under which the first command with that
// name runs, then meanwhile does, and then the connection ends with no reply.
func losingReply(addr, name string, meanwhile func()) *redis.Options {
	var lost atomic.Bool
	return &redis.Options{Addr: addr, Dialer: func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		return tappedConn{conn, func(sent string) {
			if strings.Contains(sent, "\r\n"+name+"\r\n") && lost.CompareAndSwap(false, true) {
				_, _ = conn.Read(make([]byte, 1024))
				meanwhile()
				_ = conn.(*net.TCPConn).CloseRead()
			}
		}}, err
	}}
}

type tappedConn struct {
	net.Conn
	wrote func(string)
}

func (c tappedConn) Write(p []byte) (int, error) {
	defer c.wrote(string(p))
	return c.Conn.Write(p)
}
