package quotahttp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/quota/quota"
)

// A body of unknown length reserves as much again as it has sent, within these
// bounds.
const (
	minAhead = 256 << 10
	maxAhead = 64 << 20
)

// An upload is one request under way, and its metered body.
type upload struct {
	m           *Middleware
	ctx         context.Context
	user        string
	began       time.Time
	body        io.ReadCloser
	reservation *quota.Reservation // nil if the store was down at the start

	// mu is needed because handlers such as proxies read in another goroutine.
	mu        sync.Mutex
	held      quota.Usage
	unlimited bool // the upload has failed open
	read      int64
	whole     bool  // the body was read to its end
	broken    bool  // a read failed, and nothing was declared since
	stopped   error // why the upload cannot go on
	declared  *quota.Usage
	identity  identity
}

type uploadKey struct{}

// Declare tells the middleware what the handler of r is about to store, in
// place of one file and the bytes read: say, the files in a form. If that is
// more than was reserved and does not fit, Declare fails; the handler must then
// store nothing, and the middleware answers for it.
//
// id, unless empty, names what is stored, and replaces the Idempotency-Key.
// Uploads of one user with the same id count once, so something that was
// deleted and is stored again needs a new id.
func Declare(r *http.Request, id string, usage quota.Usage) error {
	u, ok := r.Context().Value(uploadKey{}).(*upload)
	if !ok {
		return fmt.Errorf("%w: the request is not an upload behind the middleware", quota.ErrInvalid)
	}
	if usage.Files < 0 || usage.Bytes < 0 {
		return fmt.Errorf("%w: cannot declare %+v, which is negative", quota.ErrInvalid, usage)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.lacks(usage) {
		u.stopUnless(u.resize(usage))
	}
	u.declared, u.identity.declared = &usage, id
	u.broken = false // the handler keeps what did arrive
	return u.stopped
}

func (m *Middleware) begin(r *http.Request, user string) (*upload, error) {
	u := &upload{
		m: m, ctx: r.Context(), user: user, began: m.client.Now(), body: r.Body,
		held: quota.Usage{Files: 1, Bytes: max(r.ContentLength, 0)}, identity: identify(r),
	}
	if u.body == nil {
		u.body = http.NoBody
	}
	u.stopUnless(m.call(u.ctx, func(ctx context.Context) (err error) {
		u.reservation, err = m.client.Reserve(ctx, user, u.held)
		return err
	}))
	return u, u.stopped
}

// stopUnless lets the upload go on if it got its room, or may fail open.
func (u *upload) stopUnless(err error) {
	switch {
	case err == nil || u.stopped != nil:
	case errors.Is(err, quota.ErrOverLimit):
		u.stopped = err
	case down(err) && u.m.policy == FailOpen:
		u.unlimited = true
		u.m.opts.Logger.WarnContext(u.ctx, "quotahttp: an upload goes on without limits", "user", u.user, "error", err)
	default:
		u.stopped = err
		u.m.opts.Logger.ErrorContext(u.ctx, "quotahttp: an upload's limits could not be checked", "user", u.user, "error", err)
	}
}

func (u *upload) serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	inner := r.WithContext(context.WithValue(u.ctx, uploadKey{}, u))
	inner.Body = u
	answer := newResponse(w, r, u)
	stopRenewing, returned := u.keepLease(), false
	defer func() {
		stopRenewing()
		// The server removes the temporary files of its own request only.
		if form := inner.MultipartForm; form != nil && form != r.MultipartForm {
			_ = form.RemoveAll()
		}
		if u.end(answer.status, r.ContentLength) && returned {
			u.m.count(u.ctx, u.reservation, u.charge(answer.Header(), r.ContentLength))
		} else {
			u.release()
		}
	}()
	next.ServeHTTP(answer, inner)
	returned = true
	answer.refuseIfStopped()
}

// end closes the meter, and reports whether the handler succeeded.
func (u *upload) end(status int, length int64) (ok bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case u.stopped != nil, u.broken:
	case status == 0:
		// Silence is 200, unless the handler gave up on a client that left.
		ok = u.ctx.Err() == nil || u.whole || u.read == length || u.declared != nil
	case status == http.StatusFound || status == http.StatusSeeOther:
		ok = u.read > 0 // else it is more likely the way to a login page
	default:
		ok = status/100 == 2
	}
	u.stopped = http.ErrBodyReadAfterClose
	return ok
}

// charge returns what to count for an upload that has ended.
func (u *upload) charge(answer http.Header, length int64) *charge {
	u.mu.Lock()
	defer u.mu.Unlock()
	c := &charge{event: quota.Event{User: u.user, At: u.began, Delta: quota.Usage{Files: 1, Bytes: u.read}}}
	if u.declared != nil {
		c.event.Delta = *u.declared
	} else if length != 0 && u.read == 0 && !u.whole {
		c.event.ID = u.identity.replayID(answer)
		return c
	}
	c.event.ID, c.replayID = u.identity.eventID(answer, c.event.Delta), u.identity.replayID(answer)
	return c
}

func (u *upload) release() {
	if u.reservation == nil {
		return
	}
	if err := u.m.call(u.ctx, u.reservation.Release); err != nil {
		u.m.opts.Logger.WarnContext(u.ctx, "quotahttp: a failed upload holds its room until the lease lapses", "user", u.user, "error", err)
	}
}

// Read hands the handler only bytes that have room.
func (u *upload) Read(p []byte) (int, error) {
	if err := u.refusal(); err != nil {
		return 0, err
	}
	n, err := u.body.Read(p)
	u.mu.Lock()
	defer u.mu.Unlock()
	if need := (quota.Usage{Files: u.held.Files, Bytes: u.read + int64(n)}); u.lacks(need) {
		u.stopUnless(u.grow(need))
	}
	if u.stopped != nil {
		return 0, u.stopped
	}
	u.read += int64(n)
	u.identity.body.add(p[:n])
	u.whole = u.whole || err == io.EOF
	u.broken = u.broken || err != nil && !u.whole
	return n, err
}

func (u *upload) Close() error { return u.body.Close() }

func (u *upload) refusal() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.stopped
}

func (u *upload) lacks(need quota.Usage) bool {
	return u.stopped == nil && !u.unlimited && (need.Files > u.held.Files || need.Bytes > u.held.Bytes)
}

// grow reserves need and, to spare calls, some more. It looks first, so that
// its guess is not reported as a refusal, and leaves half of the spare room to
// the user's other uploads.
func (u *upload) grow(need quota.Usage) error {
	ahead := min(max(need.Bytes, minAhead), maxAhead)
	err := u.m.call(u.ctx, func(ctx context.Context) error {
		allowances, err := u.m.client.Remaining(ctx, u.user)
		for _, a := range allowances {
			// A limit that is passed already may be a shadow one.
			if a.Limit.Unit == quota.Bytes && a.Held <= a.Limit.Max-a.Used {
				ahead = min(ahead, (a.Left-(need.Bytes-u.held.Bytes))/2)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	if ahead > 0 {
		if err := u.resize(quota.Usage{Files: need.Files, Bytes: need.Bytes + ahead}); !errors.Is(err, quota.ErrOverLimit) {
			return err
		}
	}
	return u.resize(need)
}

func (u *upload) resize(want quota.Usage) error {
	err := u.m.call(u.ctx, func(ctx context.Context) error { return u.reservation.Resize(ctx, want) })
	if err == nil {
		u.held = want
	}
	return err
}

// keepLease renews the lease until stop is called. A renewal can fail without
// harm for as long as the lease lasts.
func (u *upload) keepLease() (stop func()) {
	if u.reservation == nil {
		return func() {}
	}
	client, done := u.m.client, make(chan struct{})
	ticker := time.NewTicker(max(u.reservation.Until().Sub(u.began)/4, time.Millisecond))
	var renewing sync.WaitGroup
	renewing.Go(func() {
		defer ticker.Stop()
		for u.refusal() == nil {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			if err := u.m.call(u.ctx, u.reservation.Extend); err != nil && !client.Now().Before(u.reservation.Until()) {
				u.lose(err)
			}
		}
	})
	return func() {
		close(done)
		renewing.Wait()
	}
}

// lose makes an upload whose lease has lapsed ask for room at its next read. It
// is not stopped here: a handler that reads no more may have stored it.
func (u *upload) lose(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.m.opts.Logger.WarnContext(u.ctx, "quotahttp: an upload lost its lease", "user", u.user, "error", err)
	u.held.Bytes = u.read
}
