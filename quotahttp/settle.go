package quotahttp

import (
	"log/slog"
	"net/http"
	"sync"
	"time"
)

// The end of a request shows only as the end of its context, which can come
// before the framework's answer. With a timeout middleware in echo:
//
//  1. The handler returns an error, and Wrap returns with nothing written.
//  2. The timeout middleware returns, and cancels the context.
//  3. echo writes 415.
//
// To count at step 2 would be wrong, so a settlement waits a little longer. The
// long grace is for a context that plainly does not mark the request's end.
const (
	shortGrace = 50 * time.Millisecond
	longGrace  = time.Second
)

// A settlement counts an upload whose handler has ended, or gives back its room.
// It does one of the two, once. It never refunds a count, since the count has
// used up the upload's Idempotency-Key.
type settlement struct {
	upload *upload
	done   chan struct{}

	mu      sync.Mutex
	outcome outcome
	settled bool
	counted bool
}

// settle ends an upload at once, unless the handler wrote nothing and a
// framework may still answer for it. Then the room stays held until that answer
// begins, or the request ends.
func (u *upload) settle(o outcome) {
	s := &settlement{upload: u, outcome: o, done: make(chan struct{})}
	if o.status == 0 && o.returned && o.stopped == nil {
		u.response.watch(s)
		if u.response.mayAnswerLate() && u.m.inBackground(s.awaitEnd) {
			return
		}
	}
	s.settle()
}

func (s *settlement) settle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.settled {
		return
	}
	s.settled = true
	defer close(s.done)
	u := s.upload
	if c := u.charge(s.outcome); c != nil {
		s.counted = true
		u.m.count(u.ctx, u.reservation, c)
	} else {
		u.m.release(u.ctx, u.reservation, u.user)
	}
}

// answered takes the status of an answer that begins after the handler has ended.
func (s *settlement) answered(status int, header http.Header) {
	if s.noteAnswer(status, header) {
		s.settle()
	}
}

// noteAnswer reports whether the upload can now be settled.
func (s *settlement) noteAnswer(status int, header http.Header) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outcome.status != 0 {
		return false
	}
	s.outcome.begin(status, header, s.outcome.left)
	s.outcome.header = header.Clone()
	failed := status >= http.StatusBadRequest
	if failed && s.counted {
		s.upload.lockAndLog(slog.LevelError, "quotahttp: an upload was counted before its failure was written", s.outcome)
	}
	// With an Idempotency-Key, the answer's body is part of the upload's id.
	return failed || s.upload.identity.request == ""
}

// awaitEnd settles when the request has ended, unless an answer does so first.
func (s *settlement) awaitEnd() {
	defer s.settle()
	ctx := s.upload.ctx
	closing := s.upload.m.closing.Done()
	grace := longGrace
	if _, timed := ctx.Deadline(); !timed && ctx.Done() != nil && !s.clientLeft() {
		grace = shortGrace
		select {
		case <-ctx.Done():
		case <-s.done:
		case <-closing:
		}
	}
	select {
	case <-time.After(grace):
	case <-s.done:
	case <-closing:
	}
}

func (s *settlement) clientLeft() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.outcome.left
}
