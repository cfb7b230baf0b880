// Package quotaapi serves a [quota.Client] over HTTP, so that services in any language
// can reserve, commit and count. The command serves it as "quota serve --api".
//
//	PUT    /v1/users/{user}/uploads/{id}          reserve room
//	POST   /v1/users/{user}/uploads/{id}/commit   count the upload, and free its room
//	DELETE /v1/users/{user}/uploads/{id}          free the room
//	POST   /v1/events                             count events, whatever the limits
//	GET    /v1/users/{user}/limits                how the user stands against each limit
//	GET    /v1/users/{user}/days                  the value of each day
//	POST   /v1/hooks/tusd                         the HTTP hook of tusd
//	GET    /openapi.json                          all of this in detail
//
// The handler keeps nothing between requests, so any number can serve one store. An
// upload's id is that of [quota.Client.ReserveAs], and a Go service can finish an
// upload that was begun here.
//
// Of all errors, only a 504 may have counted.
package quotaapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"strconv"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/secret"
)

// bytesPerCall is about the memory that a call takes without its body.
const bytesPerCall = 16 << 10

// Options configure the handler. The zero value works.
type Options struct {
	// MaxCalls bounds the calls in hand, and with them the memory. A further one gets
	// 503 at once. Each 16 KiB of a body count as one more call. Default 4,096.
	MaxCalls int
	// Timeout is how long a client has to send its body, the store to answer, and the
	// client to take the answer. Each has the whole of it, and the store has twice as
	// much for a hook of tusd that counts. Default 10 seconds.
	Timeout time.Duration

	// TusdUserHeader names the uploader in the requests that reach tusd. The proxy
	// before tusd must set it, in place of any that the uploader sent. Default "X-User".
	TusdUserHeader string
	// TusdLease is how long an unfinished upload to tusd keeps its room. Default 24
	// hours, and at most 7 days.
	TusdLease time.Duration

	// Observe reports each answer. route is "reserve", "commit", "release", "events",
	// "limits", "days", "tusd", "openapi" or "none". Package quotaprom makes one.
	Observe func(route string, status int)
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

type handler struct {
	client    *quota.Client
	authorize func(*http.Request) bool
	opts      Options

	origins http.CrossOriginProtection
	inHand  *semaphore.Weighted
	// faults keeps an outage from logging every request.
	faults rate.Sometimes
}

// New returns the handler. Below the root of a server, mount it with
// [http.StripPrefix]. authorize decides on every request, and is required: see [Token].
// opts may be nil.
//
// Shut the server down before you close client, so that the calls in hand can finish.
func New(client *quota.Client, authorize func(*http.Request) bool, opts *Options) (http.Handler, error) {
	o := *cmp.Or(opts, &Options{})
	switch {
	case client == nil || authorize == nil:
		return nil, fmt.Errorf("%w: the API needs a client and an authorisation function", quota.ErrInvalid)
	case o.MaxCalls < 0 || o.Timeout < 0:
		return nil, fmt.Errorf("%w: MaxCalls and Timeout cannot be negative", quota.ErrInvalid)
	case o.TusdLease < 0 || o.TusdLease > maxLease:
		return nil, fmt.Errorf("%w: the lease of an upload to tusd is %s, and must be from 0 to %s", quota.ErrInvalid, o.TusdLease, maxLease)
	}
	o.MaxCalls = cmp.Or(o.MaxCalls, 4096)
	o.Timeout = cmp.Or(o.Timeout, 10*time.Second)
	o.TusdUserHeader = cmp.Or(o.TusdUserHeader, "X-User")
	o.TusdLease = cmp.Or(o.TusdLease, 24*time.Hour)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return &handler{
		client: client, authorize: authorize, opts: o,
		inHand: semaphore.NewWeighted(int64(o.MaxCalls)),
		faults: rate.Sometimes{Interval: time.Second},
	}, nil
}

// Token authorises requests with the header "Authorization: Bearer token". An empty
// token authorises none.
//
// tusd has no setting for a header of its own, so its hook also takes the token as
// the password in its URL.
func Token(token string) func(*http.Request) bool {
	want := secret.New(token)
	return func(r *http.Request) bool {
		return want.IsBearerOf(r) || r.URL.Path == tusdPath && want.IsPasswordOf(r)
	}
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path := parsePath(r.URL)
	route := path.route(r.Method)
	body, err := h.serve(w, r, path, route)

	status, header := route.status, w.Header()
	header.Set("Cache-Control", "no-store")
	if err != nil {
		p := h.explain(r.Context(), err)
		status, body = p.Status, p.JSON()
		h.describe(header, p)
	} else if body != nil {
		header.Set("Content-Type", "application/json")
		body = append(body, '\n') // so that after curl, the shell's prompt starts a new line
	}
	if body != nil {
		header.Set("Content-Length", strconv.Itoa(len(body)))
	}
	// Not every writer has deadlines. The timeouts of its server then apply.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(h.opts.Timeout))
	w.WriteHeader(status)
	_, _ = w.Write(body) // fails only if the client has left
	if h.opts.Observe != nil {
		h.opts.Observe(route.name, status)
	}
}

// serve turns a request away as early as it can, and otherwise has its route answer.
func (h *handler) serve(w http.ResponseWriter, r *http.Request, path path, route *route) ([]byte, error) {
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(h.opts.Timeout))
	// Another site must not act through a browser, which may pass authorize by its
	// cookies or its address.
	if h.origins.Check(r) != nil || !h.authorize(r) {
		return nil, errUnauthorized
	}
	if route == noRoute {
		if methods := path.methods(); methods != "" {
			w.Header().Set("Allow", methods)
			return nil, errNoMethod
		}
		return nil, errNoPath
	}
	size := r.ContentLength
	if size < 0 { // it comes in chunks
		size = route.maxBody
	}
	if size > route.maxBody {
		return nil, route.bodyTooLarge()
	}
	weight := min(1+size/bytesPerCall, int64(h.opts.MaxCalls))
	if !h.inHand.TryAcquire(weight) {
		return nil, errOverloaded
	}
	defer h.inHand.Release(weight)

	body, err := readBody(w, r, route)
	if err != nil {
		return nil, err
	}
	// If a client that hangs up could cancel a write, its outcome would be unknown,
	// and without scripts it would stay so.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), h.opts.Timeout)
	defer cancel()
	c := call{user: path.user, id: path.id, query: r.URL.RawQuery, body: body}
	return route.serve(h, ctx, c)
}

func readBody(w http.ResponseWriter, r *http.Request, route *route) ([]byte, error) {
	if r.ContentLength == 0 {
		return nil, nil
	}
	body := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
	_, err := body.ReadFrom(http.MaxBytesReader(w, r.Body, route.maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, route.bodyTooLarge()
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, errSlowBody
	case err != nil:
		return nil, invalidf("the body broke off")
	}
	return body.Bytes(), nil
}
