// Command migration walks a fleet from LevelDB to Redis, one process at a time
// while uploads keep coming, and checks that Redis ends with every one of them.
//
//	go run ./examples/migration -redis localhost:6379
//
// It works in a temporary folder, and under a key prefix of its own whose counters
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
	"path/filepath"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
)

const (
	processes = 3
	users     = 50
	ttl       = 10 * time.Minute
)

func main() {
	addr := flag.String("redis", "", "the `address` of a Redis server")
	flag.Parse()
	if err := run(context.Background(), os.Stdout, *addr); err != nil {
		log.Fatal(err)
	}
}

// A process is one instance of a service.
type process struct {
	stores *quota.Switch
	client *quota.Client
}

func run(ctx context.Context, out io.Writer, addr string) (err error) {
	var shared quota.Store
	if addr == "" {
		shared, err = memstore.New(&memstore.Options{TTL: ttl})
	} else {
		rdb, prefix := redis.NewClient(&redis.Options{Addr: addr}), "example:"+rand.Text()+":"
		defer rdb.Close()
		defer rdb.Del(ctx, prefix+"quota:records")
		shared, err = quota.NewRedisStore(rdb, &quota.RedisOptions{Prefix: prefix, TTL: ttl})
	}
	if err != nil {
		return err
	}
	defer shared.Close()
	dir, err := os.MkdirTemp("", "quota-migration-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	fleet := make([]process, processes)
	for i := range fleet {
		if fleet[i], err = start(ctx, filepath.Join(dir, strconv.Itoa(i)), shared); err != nil {
			return err
		}
		defer fleet[i].client.Close()
	}
	return migrateUnderLoad(ctx, out, fleet)
}

// start is what a service does. It reads the mode from its configuration, and
// lets operators change it through package quotaadmin.
func start(ctx context.Context, dir string, shared quota.Store) (p process, err error) {
	own, err := leveldbstore.Open(dir, &leveldbstore.Options{TTL: ttl})
	if err != nil {
		return p, err
	}
	warnings := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	if p.stores, err = quota.NewSwitch(own, shared, quota.LevelDBOnly, &quota.SwitchOptions{Logger: warnings}); err != nil {
		return p, err
	}
	if p.client, err = quota.New(p.stores, nil); err != nil {
		return p, err
	}
	return p, p.client.Check(ctx)
}

func migrateUnderLoad(ctx context.Context, out io.Writer, fleet []process) error {
	firstDay, migrated := fleet[0].client.Today(), make(chan struct{})
	var (
		acknowledged [users]int64
		uploaders    errgroup.Group
	)
	for user := range users {
		uploaders.Go(func() error {
			for { // Any user reaches any process.
				client := fleet[(int64(user)+acknowledged[user])%processes].client
				if _, err := client.Add(ctx, strconv.Itoa(user), quota.Usage{Files: 1, Bytes: 1 << 20}); err != nil {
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
	err := migrate(ctx, out, fleet)
	close(migrated)
	if err := errors.Join(err, uploaders.Wait()); err != nil {
		return err
	}

	var total int64
	for user, want := range acknowledged {
		days, err := fleet[0].client.Range(ctx, strconv.Itoa(user), firstDay, fleet[0].client.Today())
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

// migrate takes each step of the runbook in every process before the next step.
func migrate(ctx context.Context, out io.Writer, fleet []process) error {
	setMode := func(mode quota.Mode) func(*quota.Switch) error {
		return func(s *quota.Switch) error { return s.SetModeContext(ctx, mode) }
	}
	for _, step := range []struct {
		name string
		take func(*quota.Switch) error
	}{
		{"mode both", setMode(quota.Both)},
		{"sync", func(s *quota.Switch) error { _, err := s.Sync(ctx); return err }},
		{"mode both-redis-first", setMode(quota.BothRedisFirst)},
		{"mode redis-only", setMode(quota.RedisOnly)},
		{"finish", func(s *quota.Switch) error { return s.Finish(ctx) }},
	} {
		for i, p := range fleet {
			time.Sleep(30 * time.Millisecond) // in production, hours
			if err := step.take(p.stores); err != nil {
				return fmt.Errorf("process %d: %s: %w", i+1, step.name, err)
			}
			fmt.Fprintf(out, "process %d: %s\n", i+1, step.name)
		}
	}
	return nil
}
