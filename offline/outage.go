package offline

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// A call that has taken slowAfter has Redis probed, which may take probeTimeout.
	slowAfter    = 500 * time.Millisecond
	probeTimeout = time.Second
	// probeHold is the id of a hold that nobody has.
	probeHold = "offline-probe"
)

var (
	errAway         = errors.New("the store went offline")
	errAwayInFlight = fmt.Errorf("%w: Redis stopped answering", quota.ErrOutcomeUnknown)
)

func (s *Store) online() bool { return s.outage.Current() == nil }

// probe reads a counter and then removes a hold that does not exist, which a
// server that holds back writes does not answer. Neither can leave a write unknown.
func (s *Store) probe(key quota.Key) error {
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	if _, err := s.remote.Range(ctx, key.User, key.Day, key.Day); err != nil && !errors.Is(err, quota.ErrCorrupt) {
		return err
	}
	// A service without reservations needs no permission for them.
	if err := s.remote.Release(ctx, key.User, probeHold); !errors.Is(err, quota.ErrCorrupt) && !goredis.IsDenied(err) {
		return err
	}
	return nil
}

// untilAway returns the context for a call to Redis. If the call is slow, the node
// of its key is probed, and the context ends once the store is offline.
func (s *Store) untilAway(ctx context.Context, key func() quota.Key) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	slow := time.AfterFunc(slowAfter, func() {
		if s.calls.Enter(ctx) != nil {
			return
		}
		defer s.calls.Leave()
		for s.online() && ctx.Err() == nil {
			s.probeForAll(ctx, key())
		}
		cancel(errAway)
	})
	return ctx, func() {
		slow.Stop()
		cancel(nil)
	}
}

// probeForAll waits a moment instead, if another call is probing.
func (s *Store) probeForAll(ctx context.Context, key quota.Key) {
	if s.probing.TryLock() {
		defer s.probing.Unlock()
		if err := s.probe(key); err != nil && !errors.Is(err, redispipe.ErrOverloaded) {
			s.goOffline(err)
			s.suspectNodeOf(key)
			return
		}
	}
	pace.Sleep(ctx, probePause)
}

func wentAway(ctx context.Context) bool { return errors.Is(context.Cause(ctx), errAway) }

// unreached reports whether a call for key has surely done nothing for want of
// Redis. It goes offline if Redis itself failed. A caller's deadline, a long queue
// or an unknown write only has Redis probed.
func (s *Store) unreached(ctx context.Context, key quota.Key, err error) bool {
	switch {
	case err == nil:
		return false
	case errors.Is(err, quota.ErrOutcomeUnknown):
		s.suspectNodeOf(key)
		return false
	case !errors.Is(err, quota.ErrUnavailable):
		return errors.Is(err, context.Canceled) && wentAway(ctx)
	case ctx.Err() == nil && !errors.Is(err, redispipe.ErrOverloaded):
		s.goOffline(err)
	}
	s.suspectNodeOf(key)
	return true
}

// wentOffline is unreached for a call that the local view may answer only when
// Redis is away, and not when its caller is in a hurry.
func (s *Store) wentOffline(ctx context.Context, key quota.Key, err error) bool {
	hurried := ctx.Err() != nil && !wentAway(ctx) || errors.Is(err, redispipe.ErrOverloaded)
	return s.unreached(ctx, key, err) && (!hurried || !s.online())
}

func (s *Store) suspectNodeOf(key quota.Key) {
	s.suspect.Store(&key)
	pace.Wake(s.wake)
}

func (s *Store) goOffline(cause error) {
	if goredis.IsDenied(cause) {
		cause = fmt.Errorf("%w: %w", ErrDenied, cause)
		s.deniedLog.Do(func() {
			s.opts.Logger.Error("quota: Redis refuses this login; until that is put right, writes stay local and limits are per process", "error", cause)
		})
	}
	if s.outage.Fail(cause, s.view.now()) {
		s.opts.Logger.Warn("quota: Redis is unavailable, so writes are kept locally", "error", cause)
	}
}

func (s *Store) goOnline() {
	if o := s.outage.End(); o != nil {
		s.opts.Logger.Info("quota: Redis is back", "after", s.view.now().Sub(o.Since), "pending", s.journal.Len())
	}
}
