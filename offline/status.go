package offline

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// A Status is how a [Store] stands.
type Status struct {
	// Offline is set while calls do not try Redis. Since and Cause then say when
	// and why that began. While Redis refuses the login, Cause is [ErrDenied].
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
		if errors.Is(o.Last, ErrDenied) {
			status.Cause = o.Last
		}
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
