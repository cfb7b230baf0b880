package main

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota/quotaweb"
)

const tokenVariable = "QUOTA_SERVE_TOKEN"

func (a *app) serveCommand() *cobra.Command {
	var (
		address, limits string
		maxAge          time.Duration
	)
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Serve a read-only page of totals, top users and limits",
		Long: `Serve a read-only page with each day's total, the top users, and any user's days, limits and holds.

Any address but loopback needs a token in $` + tokenVariable + `. A browser gives it as the password, with
any name, and a script as a bearer token. It travels as plain text, so use a network or proxy that encrypts.

LevelDB admits one process at a time. A service that holds it can mount the page from package quotaweb.`,
		Example: `  quota serve --limits limits.yaml
  ` + tokenVariable + `=$(cat token) quota serve --store redis://cache --listen :7070`,
		Args: wantArgs(),
	}
	flags := cmd.Flags()
	flags.StringVar(&address, "listen", "127.0.0.1:7070", "the `ADDR` to listen on; port 0 picks a free one")
	flags.StringVar(&limits, "limits", "", "show the limits in `FILE`, and follow changes to it")
	flags.DurationVar(&maxAge, "max-age", 5*time.Minute, "how old the totals may be before a visit starts a new scan")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		token := strings.TrimSpace(a.getenv(tokenVariable))
		switch loopback, err := checkAddress("--listen", address); {
		case err != nil:
			return err
		case !loopback && token == "":
			return usagef("--listen %s is not loopback, so set %s to a secret that visitors must give", address, tokenVariable)
		case maxAge <= 0:
			return usagef("--max-age must be more than 0")
		default:
			return a.serve(cmd, address, limits, maxAge, pageGuard{loopback, token})
		}
	}
	return cmd
}

func (a *app) serve(cmd *cobra.Command, address, limits string, maxAge time.Duration, guard pageGuard) error {
	reader, err := a.connectWithLimits(cmd, limits)
	if err != nil {
		return err
	}
	page, err := quotaweb.New(reader.Client, reader.Store, guard.admits, &quotaweb.Options{
		Limits: reader.File, StoreName: a.storeName(), MaxAge: maxAge, TempDir: a.getenv("TMPDIR"), Logger: a.log,
	})
	if err != nil {
		return err
	}
	defer page.Close()
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, stop := context.WithCancelCause(cmd.Context())
	defer stop(nil)
	if reader.File != nil {
		watching.Go(func() { reader.File.Watch(ctx, a.log) })
	}

	routes := http.NewServeMux()
	routes.Handle("/{$}", guard.explain(page))
	url, err := a.listen(address, routes, stop)
	if err != nil {
		return fmt.Errorf("%w\nChoose another address with --listen", err)
	}
	if a.json {
		if err := a.printJSON(map[string]string{"url": url}); err != nil {
			return err
		}
	} else {
		fmt.Fprintf(a.stdout, "Serving %s until Ctrl-C.\n", url)
	}
	if <-ctx.Done(); cmd.Context().Err() == nil {
		return context.Cause(ctx)
	}
	return nil
}

// checkAddress reports whether only this machine can reach address.
func checkAddress(flag, address string) (loopback bool, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil || port == "" {
		return false, usagef("%s is %q, and must be a host and port such as 127.0.0.1:7070", flag, address)
	}
	ip, _ := netip.ParseAddr(host) // the zero Addr is not loopback
	return ip.IsLoopback() || host == "localhost", nil
}

// listen serves handler until the command ends, and calls failed if it stops
// before that.
func (a *app) listen(address string, handler http.Handler, failed func(error)) (url string, err error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return "", err
	}
	server := &http.Server{
		Handler: handler, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		ErrorLog: slog.NewLogLogger(a.log.Handler(), slog.LevelWarn),
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			failed(err)
		}
	})
	a.closers = append(a.closers, func() error {
		defer serving.Wait()
		return server.Close()
	})
	return "http://" + listener.Addr().String() + "/", nil
}

// A pageGuard decides who sees the page.
type pageGuard struct {
	loopback bool
	token    string
}

func (g pageGuard) admits(r *http.Request) bool { return g.hostFits(r) && g.tokenFits(r) }

func (g pageGuard) hostFits(r *http.Request) bool { return !g.loopback || quotaweb.Loopback(r) }

func (g pageGuard) tokenFits(r *http.Request) bool {
	_, given, _ := r.BasicAuth()
	if scheme, bearer, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		given = bearer
	}
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(g.token)) // of one length, so that timing tells nothing
	return g.token == "" || subtle.ConstantTimeCompare(got[:], want[:]) == 1
}

// explain tells a visitor who is turned away what to do.
func (g pageGuard) explain(page http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case !g.hostFits(r):
			http.Error(w, "open this page as localhost or 127.0.0.1", http.StatusForbidden)
		case !g.tokenFits(r):
			w.Header().Set("WWW-Authenticate", `Basic realm="quota", charset="UTF-8"`)
			http.Error(w, "give the token as the password, with any name", http.StatusUnauthorized)
		default:
			page.ServeHTTP(w, r)
		}
	})
}
