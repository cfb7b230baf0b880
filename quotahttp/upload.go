package quotahttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"sync"
	"time"

	"github.com/quota/quota"
)

// An upload is one request under way, and its metered body.
type upload struct {
	m      *Middleware
	outer  *upload // the same request in a middleware around this one
	ctx    context.Context
	user   string
	began  time.Time
	length int64 // -1 if unknown
	tus    tusRequest
	body   *peekableBody
	wire   *countedBody // body, as it was before the user function saw it
	drain  *drain

	response *response // set before the handler runs

	// mu is needed because handlers such as proxies read in another goroutine.
	mu          sync.Mutex
	reservation *quota.Reservation // nil if the store was down at the start
	held        quota.Usage
	tight       bool       // held is all the room that was left, and less than the body
	unlimited   bool       // the upload has failed open
	form        *formMeter // nil unless the body is a multipart form
	taken       bool       // someone read from the body before the handler
	early       int64      // how much of it, as far as that is known
	read        int64
	whole       bool  // the body has arrived in full
	broken      bool  // a read failed before that, and nothing was declared since
	stopped     error // why the upload cannot go on
	declared    *quota.Usage
	replaced    quota.Usage
	identity    identity
}

type uploadKey struct{}

var errNoUpload = fmt.Errorf("%w: the request is not an upload behind the middleware", quota.ErrInvalid)

// uploadOf returns r in the last middleware that it has passed, or nil.
func uploadOf(r *http.Request) *upload {
	u, _ := r.Context().Value(uploadKey{}).(*upload)
	return u
}

// uploadsOf returns r in each middleware that it has passed, innermost first.
func uploadsOf(r *http.Request) iter.Seq[*upload] {
	return func(yield func(*upload) bool) {
		u := uploadOf(r)
		for u != nil && yield(u) {
			u = u.outer
		}
	}
}

// Declare tells the middleware what the handler of r is about to store, in
// place of one file and the body's size: say, the files in a form, or nothing
// for a retry. If that is more than was reserved and does not fit, Declare
// fails; the handler must then store nothing, and the middleware answers for it.
//
// id, unless empty, names what is stored, and replaces the Idempotency-Key.
// Uploads of one user with the same id count once, so something that was
// deleted and is stored again needs a new id.
func Declare(r *http.Request, id string, usage quota.Usage) error {
	return tell(r, usage, func(u *upload) {
		u.declared, u.identity.declared = &usage, id
		u.broken = false // the handler keeps what did arrive
	})
}

// Replace tells the middleware that the upload takes the place of old, so that
// only the difference needs room and counts, even if it is negative. With
// [Options.Deferred], call it before reading the body.
//
// A later call overrides an earlier one. If another request can replace the
// same file meanwhile, call it again just before overwriting, with what is there.
// Like [Declare], it fails if the upload no longer fits, and the handler must
// then store nothing.
func Replace(r *http.Request, old quota.Usage) error {
	return tell(r, old, func(u *upload) { u.replaced = old })
}

// tell passes the handler's word to every middleware around it. If one of them
// has no room for it, all stop.
func tell(r *http.Request, usage quota.Usage, note func(*upload)) (err error) {
	switch {
	case uploadOf(r) == nil:
		return errNoUpload
	case usage.Files < 0 || usage.Bytes < 0:
		return fmt.Errorf("%w: %+v is negative; see Replace for an upload that frees room", quota.ErrInvalid, usage)
	}
	for u := range uploadsOf(r) {
		u.mu.Lock()
		if note(u); u.declared != nil && err == nil {
			if need := u.growth(*u.declared); u.lacks(need) {
				u.stopUnless(u.reserve(atLeast(need, u.held), need))
			}
		} else if err == nil && u.size() > 0 {
			u.cover() // no further read may come to do it
		}
		err = cmp.Or(err, u.stopped)
		u.mu.Unlock()
	}
	for u := range uploadsOf(r) {
		u.stop(err)
	}
	return err
}

func (m *Middleware) newUpload(r *http.Request, user string, wire *countedBody, d *drain) *upload {
	u := &upload{
		m: m, outer: uploadOf(r), ctx: r.Context(), user: user, began: m.client.Now(), length: r.ContentLength,
		tus: tusRequestOf(r), body: newPeekableBody(r.Body), wire: wire, drain: d, form: newFormMeter(r), identity: identify(r),
	}
	if u.tus.continues && m.pretenders.has(user, m.client.Today()) {
		u.tus.continues = false
	}
	u.taken = wire.read.Load() > 0
	if u.outer != nil {
		u.outer.mu.Lock()
		if u.outer.taken || u.outer.read > 0 {
			u.taken, u.early = true, u.outer.size()
		}
		u.outer.mu.Unlock()
	}
	for outer := range uploadsOf(r) {
		outer.mu.Lock()
		outer.identity.within += fmt.Sprintf(" %q", user)
		outer.mu.Unlock()
	}
	if files, fields := parsedSize(r); files+fields > 0 {
		u.taken, u.whole, u.early = true, true, max(u.early, u.length, files+fields)
		if u.form != nil {
			u.form.parsed = files
		}
		if u.identity.request != "" {
			u.identity.form = digestForm(r)
		}
	}
	return u
}

func (u *upload) serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	inner := r.WithContext(context.WithValue(u.ctx, uploadKey{}, u))
	inner.Body = u
	u.response = newResponse(w, r, u)
	stopRenewing := u.keepLease()
	returned := false
	defer func() {
		stopRenewing()
		removeForm(inner, r)
		u.settle(u.response.finish(returned))
	}()
	if !mayAwaitContinue(r) {
		u.checkTaken()
	}
	next.ServeHTTP(u.response.front, inner)
	returned = true
}

func (u *upload) clientLeft() bool { return u.ctx.Err() != nil }

// digestAnswer locks, since a framework can write while the upload is settled.
func (u *upload) digestAnswer(p []byte) {
	if u.identity.request == "" {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.identity.answer.add(p)
}

// checkTaken finds out whether other code has read the body out of sight. A
// handler that leaves a body unread passes for one that knows its
// Idempotency-Key, unless the body was gone before.
//
// Looking asks a waiting client for the body, so in that case it is put off
// until the handler has accepted the upload.
func (u *upload) checkTaken() {
	if u.identity.request == "" || u.length == 0 || u.outer != nil || u.m.opts.Deferred {
		return
	}
	u.mu.Lock()
	known := u.taken
	u.mu.Unlock()
	if !known && u.body.foundEmpty() {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.taken = true
	}
}

// size returns how much of the body has arrived, whoever read it.
func (u *upload) size() int64 { return max(u.read, u.early, u.wire.read.Load()) }

// Read hands the handler only bytes that have room.
func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	if u.read == 0 {
		u.cover() // if that was deferred
	}
	stopped := u.stopped
	u.mu.Unlock()
	if stopped != nil {
		return 0, stopped
	}
	n, err := u.body.Read(p)
	if u.outer != nil && err != nil && errors.Is(err, u.outer.refusal()) && !errors.Is(err, http.ErrBodyReadAfterClose) {
		u.stop(err)
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.read += int64(n)
	if u.form != nil {
		u.form.scan(p[:n])
	}
	if u.cover(); u.stopped != nil {
		u.read -= int64(n)
		return 0, u.stopped
	}
	u.identity.body.add(p[:n])
	if err == io.EOF && !u.broken { //nolint:errorlint // an error that wraps EOF means that the body broke off
		u.whole, u.early = true, max(u.early, u.length) // what is missing was read elsewhere
	}
	u.whole = u.whole || u.read == u.length || u.form != nil && u.form.closed
	u.broken = !u.whole && (u.broken || err != nil)
	return n, err
}

// Close leaves a refused body open for the drain. The server closes it.
func (u *upload) Close() error {
	if !u.drain.applies() || u.refusal() == nil {
		return u.body.Close()
	}
	return nil
}

func (u *upload) stop(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.stopped = cmp.Or(u.stopped, err)
}

// closeMeter fails all later reads, and returns why the upload was stopped, if
// it was.
func (u *upload) closeMeter() (stopped error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	stopped = u.stopped
	u.stopped = http.ErrBodyReadAfterClose
	return stopped
}

func (u *upload) refusal() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.stopped
}
