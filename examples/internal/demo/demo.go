// Package demo is the set-up that the example services share.
package demo

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

// TTL covers a calendar month, which the default does not.
const TTL = 32 * 24 * time.Hour

// A Config says where a service listens and keeps its data.
type Config struct {
	Port          int
	Dir, RedisURL string
}

// Main parses the flags, adding those of c, and calls run until an interrupt.
func Main(c *Config, run func(ctx context.Context) error) {
	flag.IntVar(&c.Port, "port", 8080, "port on 127.0.0.1; 0 picks a free one")
	flag.StringVar(&c.Dir, "dir", "upload-data", "folder for the files, and for the counters unless they are in Redis")
	flag.StringVar(&c.RedisURL, "redis", "", "keep the counters in the Redis at this `URL`")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", filepath.Base(os.Args[0]), err)
		os.Exit(1)
	}
}

// WithClient calls use with a client on LevelDB, or on Redis if c names one.
func (c Config) WithClient(ctx context.Context, opts quota.Options, use func(*quota.Client) error) error {
	return c.WithStore(ctx, opts, func(client *quota.Client, _ quota.Store) error { return use(client) })
}

// WithStore is WithClient for a service that needs the store too.
func (c Config) WithStore(ctx context.Context, opts quota.Options, use func(*quota.Client, quota.Store) error) (err error) {
	var store quota.Store
	if c.RedisURL == "" {
		store, err = leveldbstore.Open(filepath.Join(c.Dir, "counters"), &leveldbstore.Options{TTL: TTL})
	} else {
		address, badURL := redis.ParseURL(c.RedisURL)
		if badURL != nil { // whose text can hold the password
			return errors.New("-redis needs a URL like redis://localhost:6379/0")
		}
		rdb := redis.NewClient(address)
		defer rdb.Close()
		store, err = quota.NewRedisStore(rdb, &quota.RedisOptions{TTL: TTL, Observer: opts.Observer})
	}
	if err != nil {
		return err
	}
	client, err := quota.New(store, &opts)
	if err != nil {
		return errors.Join(err, store.Close())
	}
	defer func() { err = errors.Join(err, client.Close()) }()
	if inRedis, ok := quota.As[*quota.RedisStore](store); ok {
		if err := inRedis.CheckFormat(ctx); err != nil {
			return err
		}
	}
	return use(client, store)
}

// Serve prints its address to stdout, and serves on loopback until ctx ends.
func (c Config) Serve(ctx context.Context, handler http.Handler, stdout io.Writer) error {
	listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(c.Port))
	if err != nil {
		return err
	}
	fmt.Fprintf(stdout, "listening on http://%s\n", listener.Addr())
	// Without ReadTimeout, a stalled upload would hold its room for ever.
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: 15 * time.Minute}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), 30*time.Second)
	defer cancel()
	return server.Shutdown(patience)
}

// Limits gives every user the same limits. A real service would look up a plan.
func Limits(limits ...quota.Limit) func(context.Context, string) ([]quota.Limit, error) {
	return func(context.Context, string) ([]quota.Limit, error) { return limits, nil }
}

// StatusOf returns the HTTP status for an error of a [quota.Client].
func StatusOf(err error) int {
	switch over, refused := errors.AsType[*quota.LimitError](err); {
	case refused && over.RetryAt.IsZero():
		return http.StatusRequestEntityTooLarge
	case refused:
		return http.StatusTooManyRequests
	case errors.Is(err, quota.ErrIDUsed):
		return http.StatusConflict
	case errors.Is(err, quota.ErrInvalid):
		return http.StatusBadRequest
	}
	return http.StatusServiceUnavailable
}
