// Uploadservice is a small file host that limits what each user uploads.
//
//	go run ./examples/uploadservice
//	curl -H 'X-User: 42' -F file=@README.md 127.0.0.1:8080/files
//	curl -H 'X-User: 42' 127.0.0.1:8080/usage
//
// POST /files stores the files of a form, or else the body, and honours
// Idempotency-Key. GET /files lists them, GET and DELETE /files/{id} send and
// delete one, and /usage and /metrics report.
//
// It believes the X-User header, as if a proxy had signed the user in, and so
// listens on loopback only.
package main

import (
	"context"
	"errors"
	"flag"
	"io"
	"net/http"
	"os"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/quota/quota"
	"github.com/quota/quota/examples/internal/demo"
	"github.com/quota/quota/quotahttp"
	"github.com/quota/quota/quotaprom"
)

type config struct {
	demo.Config
	dayFiles, dayBytes, monthlyBytes int64
}

func main() {
	var c config
	flag.Int64Var(&c.dayFiles, "files-a-day", 100, "files that a user can upload in a day")
	flag.Int64Var(&c.dayBytes, "bytes-a-day", 100<<20, "bytes that a user can upload in a day")
	flag.Int64Var(&c.monthlyBytes, "bytes-a-month", 1<<30, "bytes that a user can upload in 30 days")
	demo.Main(&c.Config, func(ctx context.Context) error { return run(ctx, c, os.Stdout) })
}

// run serves until ctx ends.
func run(ctx context.Context, c config, stdout io.Writer) error {
	if min(c.dayFiles, c.dayBytes, c.monthlyBytes) < 0 {
		return errors.New("a limit cannot be negative")
	}
	registry := prometheus.NewRegistry()
	observer, err := quotaprom.New(registry)
	if err != nil {
		return err
	}
	limits := demo.Limits(quota.MaxFiles(c.dayFiles), quota.MaxBytes(c.dayBytes), quota.MaxBytes(c.monthlyBytes).Over(30))
	return c.WithClient(ctx, quota.Options{Limits: limits, Observer: observer}, func(client *quota.Client) error {
		limiter, err := quotahttp.New(client, userOf, quotahttp.FailClosed, &quotahttp.Options{Deferred: true})
		if err != nil {
			return err
		}
		defer limiter.Close()

		s, mux := &service{client, disk(c.Dir)}, http.NewServeMux()
		mux.Handle("POST /files", limiter.Wrap(endpoint(s.upload)))
		mux.Handle("GET /files", endpoint(s.list))
		mux.Handle("GET /files/{id}", endpoint(s.download))
		mux.Handle("DELETE /files/{id}", endpoint(s.delete))
		mux.Handle("GET /usage", endpoint(s.usage))
		mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
		return c.Serve(ctx, mux, stdout)
	})
}
