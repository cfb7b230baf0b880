// Package quotaweb is a read-only page for operators: the totals and top users of a
// period, and whether one user can upload, with that user's days, limits and holds.
// The command serves it as "quota serve". A service mounts it when it alone can
// open its store, as with LevelDB, or has its limits in code.
//
// The page has no scripts and loads nothing. Its links are queries on its own
// address, so it works at any path.
package quotaweb

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/limitsfile"
)

const (
	defaultMaxAge = 5 * time.Minute
	// A visit waits this long for the store, and then says what is wrong. The store's
	// own patience is meant for a failover, and can be half a minute.
	visitTimeout = 2500 * time.Millisecond
)

var (
	//go:embed *.html
	templates embed.FS
	//go:embed page.css
	pageCSS string

	page = template.Must(template.New("page.html").Funcs(template.FuncMap{
		"css":  func() template.CSS { return template.CSS(pageCSS) },
		"safe": text.Safe, "size": text.Size, "count": text.Count[int64], "plural": text.Plural[int],
		"files": files, "bytes": exactBytes, "users": text.Count[int], "moment": standing.Moment, "cause": cause,
	}).ParseFS(templates, "*.html"))

	cssHash = sha256.Sum256([]byte(pageCSS))
	policy  = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(cssHash[:]) +
		"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'self'"
)

// Options configure a [Handler]. The zero value works.
type Options struct {
	// Limits is the file that the client takes its limits from, if it does. The
	// page then has the file's plans and words, and says when it cannot be used.
	Limits *limitsfile.File
	// StoreName tells visitors which store they see. It is shown as it is, so leave
	// passwords out.
	StoreName string
	// MaxAge is how long the totals and top users of a scan are shown, before a
	// visit starts the next. Default 5 minutes. The next comes sooner after midnight,
	// for other dates, and while the store is empty. In every case, the store is left
	// alone for four times as long as the scan took.
	MaxAge time.Duration
	// TempDir holds the file that a scan sorts through. Default [os.TempDir].
	TempDir string
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Handler serves the page.
type Handler struct {
	readers   *standing.Follower
	storeName string
	authorize func(*http.Request) bool
	scanner   *scanner
	logger    *slog.Logger
}

// New returns the page for client, whose store is store. authorize decides on
// every request, and is required. opts may be nil.
//
// Days are those of the zone that the store has recorded, or else the client's.
func New(client *quota.Client, store quota.Store, authorize func(*http.Request) bool, opts *Options) (*Handler, error) {
	o := *cmp.Or(opts, &Options{})
	switch {
	case client == nil || store == nil || authorize == nil:
		return nil, fmt.Errorf("%w: the page needs a client, its store and an authorisation function", quota.ErrInvalid)
	case o.MaxAge < 0:
		return nil, fmt.Errorf("%w: MaxAge cannot be negative", quota.ErrInvalid)
	}
	o.MaxAge, o.Logger = cmp.Or(o.MaxAge, defaultMaxAge), cmp.Or(o.Logger, slog.Default())
	readers := standing.Follow(standing.Reader{Client: client, Store: store, File: o.Limits})
	return &Handler{readers, o.StoreName, authorize, newScanner(o), o.Logger}, nil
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
	Place     place
	StoreName string
	Zone      string
	// OwnZone is the client's, if the store has recorded another.
	OwnZone     string
	UploadsOnly bool

	// Problem is why figures are missing or old.
	Problem     error
	BadFile     error
	BadSettings error
	BadDates    error

	Overview *overview
	User     *userView
}

// look reads what the page at an address shows.
func (h *Handler) look(ctx context.Context, query url.Values) (v *view, status int) {
	ctx, cancel := context.WithTimeout(ctx, visitTimeout)
	defer cancel()
	reader, err := h.readers.Reader(ctx)
	v = &view{StoreName: h.storeName, Zone: reader.Zone().String(), UploadsOnly: reader.UploadsOnly(), BadSettings: err}
	if own := h.readers.Own().Zone(); own != reader.Zone() {
		v.OwnZone = own.String()
	}
	if reader.File != nil {
		v.BadFile = reader.File.Err()
	}
	v.Place, v.BadDates = parsePlace(query, reader.Client.Today())
	if v.Place.User == "" {
		status = h.showOverview(ctx, v, reader)
	} else {
		status = showUser(ctx, v, reader)
	}
	if errors.Is(v.Problem, context.DeadlineExceeded) {
		v.Problem = cmp.Or(v.BadSettings, v.Problem) // the earlier reading may have learnt the cause
	}
	if v.BadDates != nil && status == http.StatusOK {
		status = http.StatusBadRequest
	}
	return v, status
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

	v, status := h.look(r.Context(), r.URL.Query())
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
