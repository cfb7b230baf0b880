package offline_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

func Example() {
	rdb := redis.NewClient(&redis.Options{ // a Redis that is down
		Dialer:        func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no route") },
		DialerRetries: 1,
	})
	remote, err := quota.NewRedisStore(rdb, &quota.RedisOptions{Scripts: true, RetryFor: 100 * time.Millisecond})
	if err != nil {
		log.Fatal(err)
	}
	buffer, err := memstore.New(nil) // or leveldbstore.Open, to survive a restart
	if err != nil {
		log.Fatal(err)
	}
	store, err := offline.New(remote, buffer, &offline.Options{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Fatal(err)
	}
	client, err := quota.New(store, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer rdb.Close()

	ctx, stale := offline.WatchStale(context.Background())
	total, err := client.Add(ctx, "42", quota.Usage{Files: 1, Bytes: 2048})
	fmt.Println(total, err, "stale:", stale(), "pending:", store.Status().Pending)
	fmt.Println(errors.Is(client.Close(), offline.ErrPending))
	// Output:
	// {1 2048} <nil> stale: true pending: 1
	// true
}
