// Uploadservice is a small file host that limits what each user uploads.
//
//	go run ./examples/uploadservice
//	curl -H 'X-User: 42' -F file=@README.md 127.0.0.1:8080/files
//	curl -H 'X-User: 42' 127.0.0.1:8080/usage
//
// It believes the X-User header, as if a proxy had signed the user in, and so
// listens on loopback only.
package main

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

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/quotahttp"
	"github.com/quota/quota/quotaprom"
)

type config struct {
	port                             int
	dir, redisURL                    string
	dayFiles, dayBytes, monthlyBytes int64
}

func main() {
	var c config
	flag.IntVar(&c.port, "port", 8080, "port on 127.0.0.1; 0 picks a free one")
	flag.StringVar(&c.dir, "dir", "upload-data", "folder for the files, and for the counters unless they are in Redis")
	flag.StringVar(&c.redisURL, "redis", "", "keep the counters in the Redis at this `URL`")
	flag.Int64Var(&c.dayFiles, "files-a-day", 100, "files that a user can upload in a day")
	flag.Int64Var(&c.dayBytes, "bytes-a-day", 100<<20, "bytes that a user can upload in a day")
	flag.Int64Var(&c.monthlyBytes, "bytes-a-month", 1<<30, "bytes that a user can upload in 30 days")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, c, os.Stdout)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "uploadservice:", err)
		os.Exit(1)
	}
}

// run serves until ctx ends.
func run(ctx context.Context, c config, stdout io.Writer) (err error) {
	if min(c.dayFiles, c.dayBytes, c.monthlyBytes) < 0 {
		return errors.New("a limit cannot be negative")
	}
	registry := prometheus.NewRegistry()
	observer, err := quotaprom.New(registry)
	if err != nil {
		return err
	}

	var store quota.Store
	if c.redisURL == "" {
		store, err = leveldbstore.Open(filepath.Join(c.dir, "counters"), nil)
	} else {
		opts, badURL := redis.ParseURL(c.redisURL)
		if badURL != nil { // whose text can hold the password
			return errors.New("-redis needs a URL like redis://localhost:6379/0")
		}
		rdb := redis.NewClient(opts)
		defer rdb.Close()
		store, err = quota.NewRedisStore(rdb, &quota.RedisOptions{Observer: observer})
	}
	if err != nil {
		return err
	}

	// A real service would look up the user's plan.
	limits := func(context.Context, string) ([]quota.Limit, error) {
		return []quota.Limit{quota.MaxFiles(c.dayFiles), quota.MaxBytes(c.dayBytes), quota.MaxBytes(c.monthlyBytes).Over(30)}, nil
	}
	client, err := quota.New(store, &quota.Options{Limits: limits, Observer: observer})
	if err != nil {
		return errors.Join(err, store.Close())
	}
	defer func() { err = errors.Join(err, client.Close()) }()
	if inRedis, ok := store.(*quota.RedisStore); ok {
		if err := inRedis.CheckFormat(ctx); err != nil {
			return err
		}
	}
	limiter, err := quotahttp.New(client, userOf, quotahttp.FailClosed, nil)
	if err != nil {
		return err
	}
	defer limiter.Close()

	s, mux := &service{client, disk(c.dir)}, http.NewServeMux()
	mux.Handle("POST /files", limiter.Wrap(endpoint(s.upload)))
	mux.Handle("GET /files", endpoint(s.list))
	mux.Handle("GET /files/{id}", endpoint(s.download))
	mux.Handle("DELETE /files/{id}", endpoint(s.delete))
	mux.Handle("GET /usage", endpoint(s.usage))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	return serve(ctx, c.port, mux, stdout)
}

func serve(ctx context.Context, port int, handler http.Handler, stdout io.Writer) error {
	listener, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port))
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
