package goredis

import (
	"context"
	"errors"
	"sync"

	"github.com/redis/go-redis/v9"
)

// Primaries returns a client for each primary of a cluster, each shard of a ring that
// is up, or the one server. If rdb hides its servers, it is the only one. They are
// closed with rdb.
func Primaries(ctx context.Context, rdb redis.UniversalClient) ([]redis.UniversalClient, error) {
	return withinSilence(ctx, func(ctx context.Context) (primaries []redis.UniversalClient, err error) {
		var mu sync.Mutex
		add := func(_ context.Context, client *redis.Client) error {
			mu.Lock()
			defer mu.Unlock()
			primaries = append(primaries, client)
			return nil
		}
		switch rdb := Unwrap(rdb).(type) {
		case *redis.ClusterClient:
			err = rdb.ForEachMaster(ctx, add)
		case *redis.Ring:
			err = rdb.ForEachShard(ctx, add)
		default:
			primaries = append(primaries, rdb)
		}
		if err == nil && len(primaries) == 0 {
			err = errors.New("no node serves any keys")
		}
		return primaries, err
	})
}

// Ask runs reads that are for one server and not for a key. It fails if the server
// did not answer them, and leaves a refusal to its command.
func Ask(ctx context.Context, server redis.UniversalClient, queue func(redis.Pipeliner)) error {
	client, direct := server.(*redis.Client)
	if !direct {
		return ask(ctx, server.Pipeline(), queue)
	}
	err := ask(ctx, bounded(client, 0).Pipeline(), queue)
	if IsTimeout(err) {
		dropIdle(client)
	}
	return err
}

// A Conn is one connection, for reads that must all reach the same server process.
type Conn struct{ conn *redis.Conn }

// Hold takes a connection out of the pool until it is closed. It returns nil if
// server hides its connections.
func Hold(server redis.UniversalClient) *Conn {
	client, direct := server.(*redis.Client)
	if !direct {
		return nil
	}
	return &Conn{bounded(client, 0).Conn()}
}

// Ask is [Ask] on this connection.
func (c *Conn) Ask(ctx context.Context, queue func(redis.Pipeliner)) error {
	return ask(ctx, c.conn.Pipeline(), queue)
}

// Close gives the connection back.
func (c *Conn) Close() { _ = c.conn.Close() } // fails only if it is closed

func ask(ctx context.Context, pipeline redis.Pipeliner, queue func(redis.Pipeliner)) error {
	queue(pipeline)
	_, err := withinSilence(ctx, pipeline.Exec)
	if IsReply(err) && !redis.IsAuthError(err) && Classify(err) != Busy {
		return nil
	}
	return err
}
