package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/quota/quota/internal/cli/service"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/web/secret"
	"github.com/quota/quota/limitsfile"
	"github.com/quota/quota/quotaweb"
)

const (
	tokenVariable    = "QUOTA_SERVE_TOKEN"
	apiTokenVariable = "QUOTA_API_TOKEN"
)

// A serveJob is one run of quota serve.
type serveJob struct {
	*app
	listening listenFlags
	limits    string
	maxAge    time.Duration
	api       apiFlags

	guard                pageGuard
	apiToken, adminToken string
}

func (a *app) serveCommand() *cobra.Command {
	j := &serveJob{app: a}
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve a page of totals, top users and limits, and with --api enforce limits over HTTP",
		Long: `Serve a read-only page with each day's total, the top users, and any user's days, limits and holds.
On any address but loopback it needs a token in $` + tokenVariable + `. A browser gives that as the password,
with any name, and a script as a bearer token.

With --api, services in any language can also reserve, commit and count. The API always needs a bearer token
of its own, in $` + apiTokenVariable + `, and describes itself at /openapi.json. With --mirror and a third token in
$` + adminTokenVariable + `, the routes under /quota/ change the mode while it runs.

/healthz, /readyz and /metrics are for monitoring. Tokens travel as plain text unless you give --tls-cert,
or use a network or proxy that encrypts.

Without --api, it can show the LevelDB of a running quota ingest. A Go service that holds its own can mount
the packages quotaweb and quotaapi.`,
		Example: `  quota serve --limits limits.yaml
  ` + tokenVariable + `=$(cat token) quota serve --store redis://cache --listen :7070
  ` + apiTokenVariable + `=$(cat api-token) quota serve --api --limits limits.yaml`,
		Args: wantArgs(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := j.check(cmd); err != nil {
				return err
			}
			return j.run(cmd)
		},
	}
	j.listening.add(cmd, "127.0.0.1:7070")
	cmd.Flags().StringVar(&j.limits, "limits", "", "show the limits in `FILE`, enforce them with --api, and follow changes to it")
	cmd.Flags().DurationVar(&j.maxAge, "max-age", 5*time.Minute, "how old the totals may be before a visit starts a new scan")
	j.api.add(cmd)
	a.switchFlags(cmd)
	return cmd
}

// check reads the tokens, and refuses a command line before anything is opened.
func (j *serveJob) check(cmd *cobra.Command) (err error) {
	if j.guard.loopback, err = j.listening.check(cmd); err != nil {
		return err
	}
	if j.maxAge <= 0 {
		return usagef("--max-age must be more than 0")
	}
	if err := j.api.check(cmd); err != nil {
		return err
	}
	if j.guard.token, err = j.readToken(tokenVariable); err != nil {
		return err
	}
	if j.api.on {
		return j.readWritersTokens(cmd)
	}
	if !j.guard.loopback && j.guard.token == "" {
		return usagef("--listen %s is not loopback, so set %s to a secret that visitors must give", j.listening.address, tokenVariable)
	}
	return nil
}

func (j *serveJob) run(cmd *cobra.Command) error {
	metrics, err := j.becomeService()
	if err != nil {
		return err
	}
	connect := j.connectWithLimits
	if j.api.on {
		connect = j.connectToEnforce
	}
	reader, err := connect(cmd, j.limits)
	if err != nil {
		return err
	}
	if reader.File != nil {
		j.watchLimits(reader.File, metrics)
	}
	routes, err := j.routes(reader, metrics)
	if err != nil {
		return err
	}
	running, err := j.startService(reader.Store, service.Options{Metrics: metrics, MayScrape: j.mayScrape, AdminToken: j.adminToken})
	if err != nil {
		return err
	}

	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	url, err := j.listen(j.listening, running.Routes(routes), stop)
	if err != nil {
		return fmt.Errorf("%w\nChoose another address with --listen", err)
	}
	if err := j.announce(url); err != nil {
		return err
	}
	<-ctx.Done()
	if cmd.Context().Err() == nil {
		return context.Cause(ctx)
	}
	return nil
}

// routes returns the page, and with --api the API on all other paths.
func (j *serveJob) routes(reader standing.Reader, metrics service.Metrics) (http.Handler, error) {
	page, err := quotaweb.New(reader.Client, reader.Store, j.guard.admits, &quotaweb.Options{
		Limits: reader.File, StoreName: j.storeName(), MaxAge: j.maxAge, TempDir: j.getenv("TMPDIR"), Logger: j.log,
	})
	if err != nil {
		return nil, err
	}
	j.closers = append(j.closers, func() error {
		page.Close()
		return nil
	})
	var rest http.Handler = http.HandlerFunc(explainNoAPI)
	if j.api.on {
		if rest, err = j.newAPI(reader.Client, metrics); err != nil {
			return nil, err
		}
	}
	guarded := j.guard.explain(page)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			guarded.ServeHTTP(w, r)
		} else {
			rest.ServeHTTP(w, r)
		}
	}), nil
}

func explainNoAPI(w http.ResponseWriter, r *http.Request) {
	if strings.HasPrefix(r.URL.Path, "/v1/") {
		http.Error(w, "this server is read-only, as it was started without --api", http.StatusNotFound)
		return
	}
	http.NotFound(w, r)
}

// mayScrape takes the page's token beside the API's, so that a scraper needs none that can write.
func (j *serveJob) mayScrape(r *http.Request) bool {
	if j.api.on {
		return secret.New(j.apiToken).IsBearerOf(r) || j.guard.hasToken(r)
	}
	return j.guard.admits(r)
}

// watchLimits follows the file until the command ends.
func (j *serveJob) watchLimits(file *limitsfile.File, metrics service.Metrics) {
	opts := prometheus.GaugeOpts{Name: "quota_limits_file_ok", Help: "1 if the latest version of the limits file is in use, and otherwise 0."}
	metrics.Registry.MustRegister(prometheus.NewGaugeFunc(opts, func() float64 {
		if file.Err() != nil {
			return 0
		}
		return 1
	}))
	ctx, stop := context.WithCancel(context.Background())
	var watching sync.WaitGroup
	watching.Go(func() { file.Watch(ctx, j.log) })
	j.closers = append(j.closers, func() error {
		stop()
		watching.Wait()
		return nil
	})
}

func (j *serveJob) announce(url string) error {
	switch {
	case j.json:
		return j.printJSON(map[string]string{"url": url})
	case !j.api.on:
		fmt.Fprintf(j.stdout, "Serving %s until Ctrl-C.\n", url)
	case j.guard.loopback || j.guard.token != "":
		fmt.Fprintf(j.stdout, "Serving the page at %s and the API at %[1]sv1/ until Ctrl-C.\n", url)
	default:
		fmt.Fprintf(j.stdout, "Serving the API at %sv1/ until Ctrl-C. The page is off until you set %s.\n", url, tokenVariable)
	}
	return nil
}

// A pageGuard decides who sees the page: whoever has the token, or if there is none, a
// browser on this machine.
type pageGuard struct {
	loopback bool
	token    string
}

func (g pageGuard) admits(r *http.Request) bool {
	if g.token != "" {
		return g.hasToken(r)
	}
	return g.loopback && quotaweb.Loopback(r)
}

func (g pageGuard) hasToken(r *http.Request) bool {
	token := secret.New(g.token)
	return token.IsBearerOf(r) || token.IsPasswordOf(r)
}

// explain tells a visitor who is turned away what to do.
func (g pageGuard) explain(page http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case g.admits(r):
			page.ServeHTTP(w, r)
		case g.token != "":
			w.Header().Set("WWW-Authenticate", `Basic realm="quota", charset="UTF-8"`)
			http.Error(w, "give the token as the password, with any name", http.StatusUnauthorized)
		case g.loopback:
			http.Error(w, "open this page as localhost or 127.0.0.1; behind a proxy, set "+tokenVariable, http.StatusForbidden)
		default:
			http.Error(w, "this page is off until "+tokenVariable+" is set", http.StatusForbidden)
		}
	})
}
