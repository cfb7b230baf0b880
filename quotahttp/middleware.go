// Package quotahttp enforces upload limits in a net/http server.
//
// A [Middleware] reserves room before the handler runs, meters the body, and
// counts the upload if the handler may have stored it. Otherwise it
// gives the room back. It answers refusals as application/problem+json.
package quotahttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/problem"
)

// A Policy says what becomes of uploads while the store is down.
type Policy int

const (
	// FailClosed refuses them with 503.
	FailClosed Policy = iota + 1
	// FailOpen accepts them whatever the limits, and counts them if the store
	// returns within [Options.RetryFor].
	FailOpen
)

// Options configure a [Middleware]. The zero value works.
type Options struct {
	// Timeout bounds each call to the store. Default 2 seconds.
	Timeout time.Duration
	// RetryFor is how long a count that failed is tried again, in the
	// background. Default 1 minute.
	RetryFor time.Duration
	// OnLost receives each accepted upload that could not be counted, after
	// it has been logged. Unless err is [quota.ErrOutcomeUnknown], the event
	// can be given to [quota.Client.Apply] later. Calls can be concurrent.
	OnLost func(event quota.Event, err error)
	// Deferred puts off a refusal until the handler reads the body or calls
	// [Declare]. So a handler can first answer the retry of an upload that it
	// has, or call [Replace], for a user who has no room for a second copy. An
	// empty body, or a form that was parsed before the middleware, is still
	// refused at once, and no other code may read the body first.
	Deferred bool
	// Challenge is the WWW-Authenticate header of a 401, such as
	// `Basic realm="photos"`. Default "Bearer".
	Challenge string
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Middleware limits and counts the uploads of the handlers that it wraps.
type Middleware struct {
	client *quota.Client
	user   func(*http.Request) (string, error)
	policy Policy
	opts   Options

	pretenders pretenders

	mu         sync.Mutex
	closing    context.Context
	close      context.CancelFunc
	backlog    int
	background sync.WaitGroup // retries, and settlements that wait for a framework
}

// New returns a Middleware. user names the authenticated sender of a request;
// an error or an empty name is answered with 401. opts may be nil.
func New(client *quota.Client, user func(*http.Request) (string, error), whenDown Policy, opts *Options) (*Middleware, error) {
	o := *cmp.Or(opts, &Options{})
	switch {
	case client == nil || user == nil:
		return nil, fmt.Errorf("%w: the middleware needs a client and a user function", quota.ErrInvalid)
	case whenDown != FailClosed && whenDown != FailOpen:
		return nil, fmt.Errorf("%w: choose FailClosed or FailOpen", quota.ErrInvalid)
	case o.Timeout < 0 || o.RetryFor < 0:
		return nil, fmt.Errorf("%w: Timeout and RetryFor cannot be negative", quota.ErrInvalid)
	}
	o.Timeout = cmp.Or(o.Timeout, 2*time.Second)
	o.RetryFor = cmp.Or(o.RetryFor, time.Minute)
	o.Challenge = cmp.Or(o.Challenge, "Bearer")
	o.Logger = cmp.Or(o.Logger, slog.Default())
	m := &Middleware{client: client, user: user, policy: whenDown, opts: o}
	m.closing, m.close = context.WithCancel(context.Background())
	return m, nil
}

// Wrap treats as an upload every request to next that is a POST, PUT or PATCH,
// or has a body and a method that it does not know. Others, such as DELETE and
// PROPFIND, pass whatever their body, so next must store nothing for them.
//
// An upload counts as one file and the body's size, whoever read it, if next
// answers 2xx, or 302 or 303 after the body was read. It does so too if the
// client leaves after sending all of it, unless next answers 3xx or 4xx.
//
// It is settled before Wrap returns, unless next writes nothing and the writer
// is echo's or gin's. Then the framework's answer decides, or else the upload
// counts when the request has ended. A gRPC or Connect call goes by its own
// status, and is refused in its own protocol.
//
// Middlewares can be nested, such as the team's around the user's. An outer one
// tells declared ids apart by the users of the inner ones, so a name that can
// change between tries, such as an address, belongs outermost.
//
// A request with an Idempotency-Key counts once, as long as its method, URL
// and body (unless next leaves that unread) are the same, and so are the
// Location, ETag and body of the answer. So a handler that stores a second copy
// must not answer as it did for the first. [Declare] gives the handler the last
// word.
func (m *Middleware) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !isUpload(r) {
			next.ServeHTTP(w, r)
			return
		}
		// The user function may read the body too.
		wire := &countedBody{ReadCloser: cmp.Or(r.Body, io.ReadCloser(http.NoBody))}
		if outer := uploadOf(r); outer != nil {
			m.serve(w, r, next, wire, outer.drain)
			return
		}
		d := &drain{request: r, body: wire}
		m.serve(w, r, next, wire, d)
		d.run(w)
	})
}

func isUpload(r *http.Request) bool {
	switch r.Method {
	case http.MethodPost, http.MethodPut, http.MethodPatch:
		return true
	}
	return r.ContentLength != 0 && !storesNothing(r.Method)
}

// storesNothing knows the methods of HTTP and WebDAV whose body is never a file.
func storesNothing(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodOptions, http.MethodTrace, http.MethodConnect, "QUERY",
		"PROPFIND", "PROPPATCH", "REPORT", "SEARCH", "LOCK", "UNLOCK", "MKCOL", "MKCALENDAR", "COPY", "MOVE", "ACL":
		return true
	}
	return false
}

// serve refuses an upload, or passes it to next with wire as its body.
func (m *Middleware) serve(w http.ResponseWriter, original *http.Request, next http.Handler, wire *countedBody, d *drain) {
	r := new(*original)
	r.Body = wire
	defer removeForm(r, original)
	user, err := m.user(r)
	if err != nil || user == "" {
		m.refuse(w, r, d, problem.Problem{Status: http.StatusUnauthorized, Detail: "The request names no known user."})
		return
	}
	if err := (quota.Key{User: user, Day: m.client.Today()}).Validate(); err != nil {
		m.refuse(w, r, d, problem.Problem{Status: http.StatusBadRequest, Detail: err.Error()})
		return
	}
	for outer := range uploadsOf(r) {
		if outer.m.client == m.client && outer.user == user { // a route that is wrapped twice
			next.ServeHTTP(w, r)
			return
		}
	}
	u := m.newUpload(r, user, wire, d)
	if err := u.begin(); err != nil {
		m.refuse(w, r, d, problemOf(err))
		return
	}
	u.serve(w, r, next)
}

// removeForm deletes the temporary files of a form that was parsed on a copy of
// a request. The server removes only those of its own.
func removeForm(copied, original *http.Request) {
	if form := copied.MultipartForm; form != nil && form != original.MultipartForm {
		_ = form.RemoveAll()
	}
}

// Close settles the uploads that wait for a framework's answer, gives the counts
// that are being retried one last try, and reports those that fail. Call it after
// the server has shut down, and before the client is closed.
func (m *Middleware) Close() {
	m.mu.Lock()
	m.close()
	m.mu.Unlock()
	m.background.Wait()
}

// inBackground starts f so that Close waits for it, unless Close has been called.
func (m *Middleware) inBackground(f func()) (started bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closing.Err() != nil {
		return false
	}
	m.background.Go(f)
	return true
}

// call runs a store call that outlives the request, but not the timeout.
func (m *Middleware) call(ctx context.Context, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), m.opts.Timeout)
	defer cancel()
	return f(ctx)
}

// down tells an outage from a refusal, a wrong setting or damaged data.
func down(err error) bool {
	return errors.Is(err, quota.ErrUnavailable) || errors.Is(err, quota.ErrOutcomeUnknown) ||
		errors.Is(err, quota.ErrClosed) || errors.Is(err, context.DeadlineExceeded)
}
