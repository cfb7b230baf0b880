// Command migration moves counters from LevelDB to Redis and back while uploads
// keep coming, and checks that every acknowledged upload is still counted.
//
//	go run ./examples/migration -redis localhost:6379
//
// It works in a temporary folder, and under a key prefix of its own whose keys
// expire in ten minutes. Without -redis, a store in memory stands in.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
)

const (
	users = 50
	ttl   = 10 * time.Minute
)

func main() {
	addr := flag.String("redis", "", "the `address` of a Redis server")
	flag.Parse()
	if err := run(context.Background(), os.Stdout, *addr); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer, addr string) error {
	dir, err := os.MkdirTemp("", "quota-migration-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	old, err := leveldbstore.Open(dir, &leveldbstore.Options{TTL: ttl})
	if err != nil {
		return err
	}
	defer old.Close()

	var next quota.Store
	if addr == "" {
		next, err = memstore.New(&memstore.Options{TTL: ttl})
	} else {
		rdb := redis.NewClient(&redis.Options{Addr: addr})
		defer rdb.Close()
		next, err = quota.NewRedisStore(rdb, &quota.RedisOptions{Prefix: "example:" + rand.Text() + ":", TTL: ttl})
	}
	if err != nil {
		return err
	}

	// A service reads the mode from its configuration, and lets operators change
	// it through package quotaadmin.
	warnings := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	stores, err := quota.NewSwitch(old, next, quota.LevelDBOnly, &quota.SwitchOptions{Logger: warnings})
	if err != nil {
		return err
	}
	defer stores.Close()
	return migrateUnderLoad(ctx, out, stores)
}

func migrateUnderLoad(ctx context.Context, out io.Writer, stores *quota.Switch) error {
	client, err := quota.New(stores, nil)
	if err != nil {
		return err
	}
	firstDay, migrated := client.Today(), make(chan struct{})
	var (
		acknowledged [users]int64
		uploaders    errgroup.Group
	)
	for user := range users {
		uploaders.Go(func() error {
			for {
				if _, err := client.Add(ctx, fmt.Sprint(user), quota.Usage{Files: 1, Bytes: 1 << 20}); err != nil {
					return err
				}
				acknowledged[user]++
				select {
				case <-migrated:
					return nil
				case <-time.After(10 * time.Millisecond):
				}
			}
		})
	}
	err = migrate(ctx, out, stores)
	close(migrated)
	if err := errors.Join(err, uploaders.Wait()); err != nil {
		return err
	}

	var total int64
	for user, want := range acknowledged {
		days, err := client.Range(ctx, fmt.Sprint(user), firstDay, client.Today())
		if err != nil {
			return err
		}
		var got int64
		for _, day := range days {
			got += day.Files
		}
		if total += got; got != want {
			return fmt.Errorf("user %d has %d files, and uploaded %d", user, got, want)
		}
	}
	fmt.Fprintf(out, "All %d uploads are counted once.\n", total)
	return nil
}

// migrate syncs whenever the Switch refuses the lead to a store that is behind.
func migrate(ctx context.Context, out io.Writer, stores *quota.Switch) error {
	for _, mode := range []quota.Mode{
		quota.Both, quota.BothRedisFirst, quota.RedisOnly, quota.BothRedisFirst, quota.Both, quota.LevelDBOnly,
	} {
		time.Sleep(100 * time.Millisecond) // in production, days
		err := stores.SetModeContext(ctx, mode)
		if errors.Is(err, quota.ErrBehind) {
			fmt.Fprintf(out, "refused  %s: %v\n", mode, err)
			var report quota.SyncReport
			if report, err = stores.Sync(ctx); err == nil {
				fmt.Fprintf(out, "synced   %d of %d counters\n", report.Copied, report.Counters)
				err = stores.SetModeContext(ctx, mode)
			}
		}
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "mode     %s\n", mode)
	}
	return nil
}
