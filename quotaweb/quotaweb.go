// Package quotaweb is a read-only page for operators: each day's total, the top
// users, and one user's days, limits and holds. The command serves it as
// "quota serve". A service mounts it when it alone can open its store, as with
// LevelDB, or has its limits in code.
//
// The page has no scripts and loads nothing. Its links are queries on its own
// address, so it works at any path.
package quotaweb

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"html/template"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/limitsfile"
)

const (
	shownDays     = 30
	defaultMaxAge = 5 * time.Minute
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string

	page = template.Must(template.New("").Funcs(template.FuncMap{
		"css":  func() template.CSS { return template.CSS(pageCSS) },
		"safe": text.Safe, "size": text.Size, "count": text.Count[int64], "moment": standing.Moment,
		"plural": text.Plural[int], "files": func(n int64) string { return text.Plural(n, "file") },
	}).Parse(pageHTML))

	cssHash = sha256.Sum256([]byte(pageCSS))
	policy  = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(cssHash[:]) +
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'self'"
)

// Options configure a [Handler]. The zero value works.
type Options struct {
	// Limits is the file that the client takes its limits from, if it does. The
	// page then has the file's plans and words, and says when it cannot be used.
	Limits *limitsfile.File
	// MaxAge is how long the totals and top users of a scan are shown, before a
	// visit starts the next. Default 5 minutes. Whatever it is, the store is left
	// alone for four times as long as the scan took.
	MaxAge time.Duration
	// TempDir holds the file that a scan sorts through. Default [os.TempDir].
	TempDir string
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Handler serves the page.
type Handler struct {
	reader    standing.Reader
	authorize func(*http.Request) bool
	scanner   *scanner
	logger    *slog.Logger
}

// New returns the page for client, whose store is store. authorize decides on
// every request, and is required. opts may be nil.
func New(client *quota.Client, store quota.Store, authorize func(*http.Request) bool, opts *Options) (*Handler, error) {
	o := *cmp.Or(opts, &Options{})
	switch {
	case client == nil || store == nil || authorize == nil:
		return nil, fmt.Errorf("%w: the page needs a client, its store and an authorisation function", quota.ErrInvalid)
	case o.MaxAge < 0:
		return nil, fmt.Errorf("%w: MaxAge cannot be negative", quota.ErrInvalid)
	}
	o.MaxAge, o.Logger = cmp.Or(o.MaxAge, defaultMaxAge), cmp.Or(o.Logger, slog.Default())
	reader := standing.Reader{Client: client, Store: store, File: o.Limits}
	return &Handler{reader, authorize, newScanner(reader, o), o.Logger}, nil
}

// Close ends a scan that is under way. It leaves the client open.
func (h *Handler) Close() { h.scanner.close() }

// Loopback authorises a browser on this machine. It checks the Host too, since
// another site can point a name of its own at 127.0.0.1. It is no protection
// behind a proxy on the same machine.
func Loopback(r *http.Request) bool {
	return isLoopback(r.RemoteAddr) && isLoopback(r.Host)
}

func isLoopback(address string) bool {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		host = strings.Trim(address, "[]")
	}
	ip, _ := netip.ParseAddr(host) // the zero Addr is not loopback
	return ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// A view is what the template shows. It has an Overview or a User.
type view struct {
	Search string
	Zone   string
	// Problem is why figures are missing or old.
	Problem  error
	BadFile  error
	Overview *overview
	User     *userView
}

// ServeHTTP answers GET and HEAD.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	switch {
	case !h.authorize(r):
		http.Error(w, "not authorised", http.StatusForbidden)
		return
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		header.Set("Allow", "GET, HEAD")
		http.Error(w, "this page is read-only", http.StatusMethodNotAllowed)
		return
	}

	query := r.URL.Query()
	v, by := view{Search: query.Get("user"), Zone: h.reader.Client.Now().Location().String()}, quota.Bytes
	if query.Get("by") == string(quota.Files) {
		by = quota.Files
	}
	if h.reader.File != nil {
		v.BadFile = h.reader.File.Err()
	}
	var status int
	if v.Search == "" {
		status = h.showOverview(r.Context(), &v, by, query.Get("days"))
	} else {
		status = h.showUser(r.Context(), &v, by)
	}

	var body bytes.Buffer
	if err := page.Execute(&body, v); err != nil {
		h.logger.ErrorContext(r.Context(), "quotaweb: cannot draw the page", "error", err)
		http.Error(w, "cannot draw the page", http.StatusInternalServerError)
		return
	}
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // the browser has gone
}
