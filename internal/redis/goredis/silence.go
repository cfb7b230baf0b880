package goredis

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// bounded returns client, or a view of it whose timeouts are neither beyond
// maxSilence nor too short for replicaWait.
func bounded(client *redis.Client, replicaWait time.Duration) *redis.Client {
	limit := func(timeout time.Duration) time.Duration {
		if timeout <= 0 {
			return maxSilence
		}
		return min(timeout, maxSilence)
	}
	o := client.Options()
	read := limit(o.ReadTimeout)
	if read <= replicaWait {
		read = replicaWait + time.Second
	}
	if read == o.ReadTimeout && limit(o.WriteTimeout) == o.WriteTimeout {
		return client
	}
	return client.WithTimeout(read)
}

// withinSilence gives up on a call of go-redis that does not heed its context.
// That call ends when its connection or its client is closed.
func withinSilence[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, maxSilence)
	defer cancel()
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		value, err := call(ctx)
		done <- result{value, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		return *new(T), ctx.Err()
	}
}

// dropIdle closes the idle connections of both pools: a pipeline that cannot dial
// takes one from the main pool.
func dropIdle(client *redis.Client) {
	view := client.WithTimeout(dropPatience)
	if client.PoolStats().PipelineStats != nil {
		dropEach(func() uint32 { return client.PoolStats().PipelineStats.IdleConns },
			func(ctx context.Context, cmd redis.Cmder) error { return execOn(ctx, view, []redis.Cmder{cmd}) })
	}
	dropEach(func() uint32 { return client.PoolStats().IdleConns }, view.Process)
}

// dropPatience is the wait for a new connection, if another caller takes the idle one.
const dropPatience = 100 * time.Millisecond

// dropEach empties one pool. go-redis has no call for that, but gives up a
// connection on which it fails to encode a command.
func dropEach(idle func() uint32, send func(context.Context, redis.Cmder) error) {
	for left := idle(); left > 0 && idle() > 0; left-- {
		ctx, cancel := context.WithTimeout(context.Background(), dropPatience)
		err := send(ctx, redis.NewCmd(ctx, "ping", dropConnection{}))
		cancel()
		if !errors.Is(err, errDropped) {
			return
		}
	}
}

var errDropped = errors.New("quota closed an idle connection")

type dropConnection struct{}

func (dropConnection) MarshalBinary() ([]byte, error) { return nil, errDropped }
