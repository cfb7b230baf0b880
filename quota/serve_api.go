package main

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/service"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/quotaapi"
	"github.com/quota/quota/quotaprom"
)

// apiFlags are --api and the flags that go with it.
type apiFlags struct {
	on       bool
	idWindow time.Duration
	opts     quotaapi.Options
}

func (f *apiFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.on, "api", false, "also serve the API, which writes; it needs $"+apiTokenVariable)
	flags.DurationVar(&f.idWindow, "id-window", 24*time.Hour, "how long the API remembers the id of an upload or event, so that a repeat counts once")
	flags.IntVar(&f.opts.MaxCalls, "max-calls", 4096, "answer 503 beyond `N` calls in hand; each 16 KiB of a body count as one more")
	flags.StringVar(&f.opts.TusdUserHeader, "tusd-user-header", "X-User", "the `HEADER` in which the proxy before tusd names the uploader")
	flags.DurationVar(&f.opts.TusdLease, "tusd-lease", 24*time.Hour, "how long an unfinished upload to tusd keeps its room, up to 168h")
}

func (f *apiFlags) check(cmd *cobra.Command) error {
	for _, name := range []string{"mirror", "mode", "force-mode", "id-window", "max-calls", "tusd-user-header", "tusd-lease"} {
		if !f.on && cmd.Flag(name).Changed {
			return usagef("--%s needs --api, without which serve only reads", name)
		}
	}
	if f.idWindow <= 0 || f.opts.MaxCalls <= 0 || f.opts.TusdLease <= 0 {
		return usagef("--id-window, --max-calls and --tusd-lease must be more than 0")
	}
	return refuseEmpty(cmd, "limits", "tusd-user-header")
}

// readWritersTokens refuses a token that would open two doors.
func (j *serveJob) readWritersTokens(cmd *cobra.Command) (err error) {
	if j.apiToken, err = j.readToken(apiTokenVariable); err != nil {
		return err
	}
	if j.adminToken, err = j.checkSwitch(cmd, true); err != nil {
		return err
	}
	switch {
	case j.apiToken == "":
		return usagef("--api needs a secret in %s, on loopback too; openssl rand -hex 32 makes one", apiTokenVariable)
	case strings.ContainsFunc(j.apiToken, unicode.IsControl):
		return usagef("%s has a line break or another character that no header can carry", apiTokenVariable)
	case j.apiToken == j.guard.token:
		return usagef("%s is the same as %s, so that whoever sees the page could write", apiTokenVariable, tokenVariable)
	case j.adminToken != "" && (j.adminToken == j.apiToken || j.adminToken == j.guard.token):
		return usagef("%s must differ from %s and %s", adminTokenVariable, apiTokenVariable, tokenVariable)
	}
	return nil
}

// connectToEnforce is connectWithLimits for a command that writes. It creates the store
// if need be, and refuses limits that it could not enforce.
func (j *serveJob) connectToEnforce(cmd *cobra.Command, limits string) (r standing.Reader, err error) {
	conn, err := j.connect(cmd.Context(), mayCreate)
	if err != nil {
		return r, err
	}
	r.Store = conn.store
	opts := j.clientOptions()
	opts.IDWindow = j.api.idWindow
	if limits == "" {
		fmt.Fprintln(j.stderr, "Warning: without --limits, the API counts uploads and refuses none.")
	} else {
		if r.File, err = j.loadLimits(limits, shortestTTL(conn.store)); err != nil {
			return r, err
		}
		for _, warning := range r.File.Warnings() {
			fmt.Fprintf(j.stderr, "Warning: %s.\n", text.Safe(warning))
		}
		opts.Limits = r.File.Limits
	}
	r.Client, err = quota.New(r.Store, opts)
	return r, err
}

// shortestTTL looks at both stores of a Switch, as either may come to lead.
func shortestTTL(store quota.Store) time.Duration {
	both, ok := quota.As[*quota.Switch](store)
	if !ok {
		return store.TTL()
	}
	if idle := both.Idle(); idle != nil {
		return min(both.TTL(), idle.TTL())
	}
	return min(both.TTL(), both.Stores()[1].TTL())
}

func (j *serveJob) newAPI(client *quota.Client, metrics service.Metrics) (api http.Handler, err error) {
	opts := j.api.opts
	opts.Logger = j.log
	if opts.Observe, err = quotaprom.NewAPI(metrics.Registry); err != nil {
		return nil, err
	}
	api, err = quotaapi.New(client, quotaapi.Token(j.apiToken), &opts)
	if errors.Is(err, quota.ErrInvalid) {
		return nil, usageError{err}
	}
	return api, err
}
