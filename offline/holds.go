package offline

import (
	"context"
	"errors"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

// A hold is one of this process's own. With neither inRedis nor local, Redis is
// still deciding on it.
type hold struct {
	quota.Hold
	lapses  time.Time // on the store's clock
	inRedis bool
	local   bool // it was granted or renewed offline
	ended   bool // it is kept only to hide its copy in Redis
}

func (h hold) live(now time.Time) bool { return !h.ended && h.Until.After(now) }

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	if err := s.calls.Enter(ctx); err != nil {
		return err
	}
	defer s.calls.Leave()
	own := hold{Hold: h, lapses: s.view.now().Add(h.Until.Sub(w.Now))}
	if s.online() {
		ctx, done := s.untilAway(ctx, func() quota.Key { return anyKeyOf(w.User) })
		defer done()
		// A hold is safe to place twice, so even an unknown outcome can go on here.
		err := s.reserveInRedis(ctx, w, own, admit)
		if !s.wentOffline(ctx, quota.Key{User: w.User, Day: w.To}, err) && !errors.Is(err, quota.ErrOutcomeUnknown) {
			return err
		}
	}
	if admit != nil && s.journal.Len() >= s.opts.MaxPending { // its commit could not be kept
		return s.journal.errFull()
	}
	markStale(ctx)
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	if admit == nil || admit(s.view.standing(st, w, h.ID)) {
		own.local, own.inRedis = true, st.holds.Of(w.User)[h.ID].inRedis
		st.holds.Put(w.User, h.ID, own)
	}
	return nil
}

// reserveInRedis notes the hold before it asks, so that a reservation that is
// granted offline meanwhile allows for it.
func (s *Store) reserveInRedis(ctx context.Context, w quota.Window, h hold, admit func(quota.Standing) bool) error {
	st := s.view.users.Lock(w.User)
	lacking, isNew := st.overlay(w, h.ID), st.holds.Of(w.User)[h.ID].ID == ""
	if isNew {
		st.holds.Put(w.User, h.ID, h)
	}
	st.Unlock()

	var (
		days    []quota.Usage
		granted = true
		decide  func(quota.Standing) bool
	)
	if admit != nil {
		decide = func(remote quota.Standing) bool {
			days, granted = remote.Days, admit(lacking.over(remote))
			return granted
		}
	}
	began := s.view.known.tick()
	err := s.remote.Reserve(ctx, w, h.Hold, decide)
	if s.view.learnDays(w, days, began); len(lacking.days) > 0 {
		markStale(ctx)
	}

	st.Lock()
	defer st.Unlock()
	if h.inRedis = err == nil && granted; h.inRedis {
		st.holds.Put(w.User, h.ID, h)
	} else if isNew {
		st.holds.Delete(w.User, h.ID)
	}
	return err
}

// Release implements [quota.Store].
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	if err := s.calls.Enter(ctx); err != nil {
		return err
	}
	defer s.calls.Leave()
	if s.online() {
		ctx, done := s.untilAway(ctx, func() quota.Key { return anyKeyOf(user) })
		defer done()
		if err := s.releaseInRedis(ctx, user, holdID); !s.unreached(ctx, anyKeyOf(user), err) {
			return err
		}
	}
	st := s.view.users.Lock(user)
	defer st.Unlock()
	s.releaseLater(st, user, holdID)
	return nil
}

// anyKeyOf returns a counter that lies on the same Redis node as user's holds.
func anyKeyOf(user string) quota.Key { return quota.Key{User: user, Day: firstDay} }

func (s *Store) releaseInRedis(ctx context.Context, user, holdID string) error {
	if err := s.remote.Release(ctx, user, holdID); err != nil {
		return err
	}
	st := s.view.users.Lock(user)
	defer st.Unlock()
	st.holds.Delete(user, holdID)
	return nil
}

func (s *Store) releaseLater(st *stripe, user, holdID string) {
	if st.endHold(user, holdID) {
		s.releases.Push(quota.UserID{User: user, ID: holdID})
		pace.Wake(s.wake)
	}
}

// endHold frees the room, and reports whether Redis has yet to be told.
func (st *stripe) endHold(user, id string) bool {
	h := st.holds.Of(user)[id]
	if !h.inRedis {
		st.holds.Delete(user, id)
	} else if !h.ended {
		st.holds.Put(user, id, hold{h.Hold, h.lapses, h.inRedis, h.local, true})
	}
	return h.inRedis && !h.ended
}

// sweepHolds forgets the holds of reservations that nobody ended.
func (v *view) sweepHolds() {
	now := v.now()
	v.users.Each(func(st *stripe) { st.holds.Keep(func(_, _ string, h hold) bool { return !now.After(h.lapses) }) })
}
