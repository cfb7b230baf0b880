// Uploadservice is a small file host that limits what each user uploads.
//
//	go run ./examples/uploadservice -limits examples/uploadservice/limits.yaml
//	curl -H 'X-User: 42' -F file=@README.md 127.0.0.1:8080/files
//	curl -H 'X-User: 42' 127.0.0.1:8080/usage
//
// POST /files stores the files of a form, or else the body, and honours
// Idempotency-Key. GET /files lists them, GET and DELETE /files/{id} send and
// delete one, and /usage and /metrics report. /admin is the operators' page.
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
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/quotahttp"
	"github.com/quota/quota/quotaprom"
	"github.com/quota/quota/quotaweb"
)

// ttl covers a calendar month, which the default does not.
const ttl = 32 * 24 * time.Hour

type config struct {
	port                             int
	dir, redisURL, limitsPath        string
	dayFiles, dayBytes, monthlyBytes int64
}

func main() {
	var c config
	flag.IntVar(&c.port, "port", 8080, "port on 127.0.0.1; 0 picks a free one")
	flag.StringVar(&c.dir, "dir", "upload-data", "folder for the files, and for the counters unless they are in Redis")
	flag.StringVar(&c.redisURL, "redis", "", "keep the counters in the Redis at this `URL`")
	flag.StringVar(&c.limitsPath, "limits", "", "take the limits from this `file`, and follow changes to it")
	flag.Int64Var(&c.dayFiles, "files-a-day", 100, "without -limits, the files that a user can upload in a day")
	flag.Int64Var(&c.dayBytes, "bytes-a-day", 100<<20, "without -limits, the bytes that a user can upload in a day")
	flag.Int64Var(&c.monthlyBytes, "bytes-a-month", 1<<30, "without -limits, the bytes that a user can upload in 30 days")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, c, os.Stdout)
	stop()
	if err != nil {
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
	plan := []quota.Limit{quota.MaxFiles(c.dayFiles), quota.MaxBytes(c.dayBytes), quota.MaxBytes(c.monthlyBytes).Over(30)}
	opts := &quota.Options{Observer: observer, Limits: func(context.Context, string) ([]quota.Limit, error) { return plan, nil }}
	var file *limitsfile.File
	if c.limitsPath != "" {
		if file, err = limitsfile.LoadWithoutTotals(c.limitsPath, ttl); err != nil {
			return err
		}
		opts.Limits = file.Limits
		go file.Watch(ctx, nil)
	}

	store, err := openStore(c, observer)
	if err != nil {
		return err
	}
	client, err := quota.New(store, opts)
	if err != nil {
		return errors.Join(err, store.Close())
	}
	defer func() { err = errors.Join(err, client.Close()) }()
	if err := client.Check(ctx); err != nil {
		return err
	}

	limiter, err := quotahttp.New(client, userOf, quotahttp.FailClosed, &quotahttp.Options{Deferred: true})
	if err != nil {
		return err
	}
	defer limiter.Close()
	page, err := quotaweb.New(client, store, quotaweb.Loopback, &quotaweb.Options{Limits: file})
	if err != nil {
		return err
	}
	defer page.Close()

	s, mux := &service{client, disk(c.dir)}, http.NewServeMux()
	mux.Handle("POST /files", limiter.Wrap(endpoint(s.upload)))
	mux.Handle("GET /files", endpoint(s.list))
	mux.Handle("GET /files/{id}", endpoint(s.download))
	mux.Handle("DELETE /files/{id}", endpoint(s.delete))
	mux.Handle("GET /usage", endpoint(s.usage))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /admin", page)
	return serve(ctx, c.port, mux, stdout)
}

func openStore(c config, observer quota.Observer) (quota.Store, error) {
	if c.redisURL == "" {
		return leveldbstore.Open(filepath.Join(c.dir, "counters"), &leveldbstore.Options{TTL: ttl})
	}
	address, err := redis.ParseURL(c.redisURL)
	if err != nil { // whose text can hold the password
		return nil, errors.New("-redis needs a URL like redis://localhost:6379/0")
	}
	return quota.NewRedisStore(redis.NewClient(address), &quota.RedisOptions{TTL: ttl, Observer: observer})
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
