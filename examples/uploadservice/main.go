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
	"io"
	"net/http"
	"os"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/quota/quota"
	"github.com/quota/quota/examples/internal/demo"
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/quotahttp"
	"github.com/quota/quota/quotaprom"
	"github.com/quota/quota/quotaweb"
)

type config struct {
	demo.Config
	limitsPath                       string
	dayFiles, dayBytes, monthlyBytes int64
}

func main() {
	var c config
	flag.StringVar(&c.limitsPath, "limits", "", "take the limits from this `file`, and follow changes to it")
	flag.Int64Var(&c.dayFiles, "files-a-day", 100, "without -limits, the files that a user can upload in a day")
	flag.Int64Var(&c.dayBytes, "bytes-a-day", 100<<20, "without -limits, the bytes that a user can upload in a day")
	flag.Int64Var(&c.monthlyBytes, "bytes-a-month", 1<<30, "without -limits, the bytes that a user can upload in 30 days")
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
	var file *limitsfile.File
	if c.limitsPath != "" {
		if file, err = limitsfile.Load(c.limitsPath, demo.TTL); err != nil {
			return err
		}
		limits = file.Limits
		go file.Watch(ctx, nil)
	}
	return c.WithStore(ctx, quota.Options{Limits: limits, Observer: observer}, func(client *quota.Client, store quota.Store) error {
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

		s, mux := &service{client, disk(c.Dir)}, http.NewServeMux()
		mux.Handle("POST /files", limiter.Wrap(endpoint(s.upload)))
		mux.Handle("GET /files", endpoint(s.list))
		mux.Handle("GET /files/{id}", endpoint(s.download))
		mux.Handle("DELETE /files/{id}", endpoint(s.delete))
		mux.Handle("GET /usage", endpoint(s.usage))
		mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
		mux.Handle("GET /admin", page)
		return c.Serve(ctx, mux, stdout)
	})
}
