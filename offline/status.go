package offline

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/pace"
)

// A Status is how a [Store] stands.
type Status struct {
	// Offline is set while calls do not try Redis. Since and Cause then say when
	// and why that began.
	Offline bool
	Since   time.Time
	Cause   error

	Pending  int   // writes that wait for Redis; there can be some while online
	Replayed int64 // writes that have reached Redis late
	Lost     int64 // writes that went to [Options.OnLost]
}

// Status returns how the store stands now.
func (s *Store) Status() Status {
	status := Status{Pending: s.journal.Len(), Replayed: s.replayed.Load(), Lost: s.lost.Load()}
	if o := s.outage.Current(); o != nil {
		status.Offline, status.Since, status.Cause = true, o.Since, o.First
	}
	return status
}

type staleKey struct{}

type watch struct {
	stale atomic.Bool
	outer *watch
}

// WatchStale returns a context for calls of a [quota.Client], and a function
// that reports whether any of them has got an answer that is not Redis's alone:
// one given offline, or with pending writes added.
func WatchStale(ctx context.Context) (watched context.Context, stale func() bool) {
	w := &watch{outer: watchOf(ctx)}
	return context.WithValue(ctx, staleKey{}, w), w.stale.Load
}

func watchOf(ctx context.Context) *watch {
	w, _ := ctx.Value(staleKey{}).(*watch)
	return w
}

func markStale(ctx context.Context) {
	for w := watchOf(ctx); w != nil; w = w.outer {
		w.stale.Store(true)
	}
}

func (s *Store) online() bool { return s.outage.Current() == nil }

// unreached reports whether a call for key has surely done nothing because
// Redis is away, and if so goes offline. Any doubt has Redis probed.
func (s *Store) unreached(key quota.Key, err error) bool {
	if err == nil {
		return false
	}
	unknown := errors.Is(err, quota.ErrOutcomeUnknown)
	away := !unknown && errors.Is(err, quota.ErrUnavailable)
	if away {
		s.goOffline(err)
	}
	if away || unknown {
		s.suspect.Store(new(key))
		pace.Wake(s.wake)
	}
	return away
}

func (s *Store) goOffline(cause error) {
	if s.outage.Fail(cause, s.view.now()) {
		s.opts.Logger.Warn("quota: Redis is unavailable, so writes are kept locally", "error", cause)
	}
}

func (s *Store) goOnline() {
	if o := s.outage.End(); o != nil {
		s.opts.Logger.Info("quota: Redis is back", "after", s.view.now().Sub(o.Since), "pending", s.journal.Len())
	}
}
