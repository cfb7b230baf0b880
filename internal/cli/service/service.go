// Package service is what a command needs to run for long under an operator's eye:
//
//	/healthz   200 while the process runs
//	/readyz    200 while the store answers, and otherwise 503
//	/metrics   the series of the process, the store and the mirror
//	/quota/    the controls of package quotaadmin, if the store is a Switch
//
// It also watches the store, and can have a Switch's follower catch up by itself.
package service

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/quota/quota"
	"github.com/quota/quota/quotaadmin"
	"github.com/quota/quota/quotaprom"
)

// Metrics come before the [Service], as the stores are opened with the Observer.
type Metrics struct {
	// Registry takes a command's own series too.
	Registry *prometheus.Registry
	Observer quota.Observer
}

// NewMetrics returns the series of the process, and those of [quotaprom.New].
func NewMetrics() (m Metrics, err error) {
	m.Registry = prometheus.NewRegistry()
	m.Registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.Observer, err = quotaprom.New(m.Registry)
	return m, err
}

// Options configure a [Service].
type Options struct {
	Metrics Metrics
	// MayScrape decides who gets /metrics. Nil lets everyone.
	MayScrape func(*http.Request) bool
	// AdminToken is the bearer token of /quota/. An empty one admits nobody.
	AdminToken string
	// KeepMode and AmendStatus are those of [quotaadmin.Controls].
	KeepMode    func(context.Context, quota.Mode) error
	AmendStatus func(*quota.SwitchStatus)
	// CatchUp has the follower of a Switch synced whenever it may lack writes.
	CatchUp bool
	// EveryShard is for a process that one dead shard brings to a halt.
	EveryShard bool
	Logger     *slog.Logger
}

// A Service looks after one store.
type Service struct {
	opts     Options
	health   *health
	metrics  http.Handler
	controls http.Handler // nil unless the store is a Switch

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Start looks after store until Stop, whether or not the routes are served.
func Start(store quota.Store, opts Options) (*Service, error) {
	ctx, stop := context.WithCancel(context.Background())
	s := &Service{
		opts:    opts,
		health:  newHealth(store, opts),
		metrics: promhttp.HandlerFor(opts.Metrics.Registry, promhttp.HandlerOpts{}),
		stop:    stop,
	}
	opts.Metrics.Registry.MustRegister(s.health.gauge())
	if both, ok := quota.As[*quota.Switch](store); ok {
		controls, err := quotaadmin.NewControls(both, quotaadmin.BearerToken(opts.AdminToken))
		if err != nil {
			stop()
			return nil, err
		}
		controls.KeepMode = opts.KeepMode
		controls.AmendStatus = opts.AmendStatus
		opts.Metrics.Registry.MustRegister(quotaprom.SwitchCollector(both))
		s.controls = http.StripPrefix("/quota", controls)
		if opts.CatchUp {
			s.running.Go(func() { controls.CatchUp(ctx, opts.Logger) })
		}
	}
	s.running.Go(func() { s.health.watch(ctx) })
	return s, nil
}

// Stop ends the work in the background. It must come before the store is closed. The
// routes go on answering.
func (s *Service) Stop() {
	s.stop()
	s.running.Wait()
}

// MetricsAlone serves /metrics, and no other route.
func (s *Service) MetricsAlone() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("GET /metrics", s.serveMetrics)
	return routes
}

// Routes serves the routes of the service, and leaves all other paths to rest. It is
// no [http.ServeMux], which would redirect a user ".." of the API.
func (s *Service) Routes(rest http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case path == "/healthz":
			onlyGet(w, r, serveHealth)
		case path == "/readyz":
			onlyGet(w, r, s.serveReadiness)
		case path == "/metrics":
			onlyGet(w, r, s.serveMetrics)
		case s.controls != nil && strings.HasPrefix(path, "/quota/"):
			s.controls.ServeHTTP(w, r)
		default:
			rest.ServeHTTP(w, r)
		}
	})
}

func onlyGet(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "this path takes GET", http.StatusMethodNotAllowed)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	serve(w, r)
}

func serveHealth(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }

// serveReadiness leaves the cause to the log, as it names servers and anyone may ask.
func (s *Service) serveReadiness(w http.ResponseWriter, r *http.Request) {
	if s.health.check(r.Context()) != nil {
		http.Error(w, "the store does not answer", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

func (s *Service) serveMetrics(w http.ResponseWriter, r *http.Request) {
	if s.opts.MayScrape != nil && !s.opts.MayScrape(r) {
		w.Header().Set("WWW-Authenticate", "Bearer")
		http.Error(w, "give a bearer token", http.StatusUnauthorized)
		return
	}
	s.metrics.ServeHTTP(w, r)
}
