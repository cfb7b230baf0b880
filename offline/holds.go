package offline

import (
	"cmp"
	"context"
	"errors"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/localholds"
)

var _ quota.HoldStore = (*Store)(nil)

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	p := quota.Placement{Window: w, Hold: h}
	if admit != nil {
		p.Admit = func(room quota.Room) bool { return admit(room.Standing) }
	}
	_, err := s.place(ctx, p, func(ctx context.Context, p quota.Placement) (quota.Hold, error) {
		if p.Admit == nil {
			return h, s.remote.Reserve(ctx, w, h, nil)
		}
		var placed quota.Hold
		err := s.remote.Reserve(ctx, w, h, func(standing quota.Standing) bool {
			placed = quota.Hold{}
			if p.Admit(quota.Room{Standing: standing}) {
				placed = h
			}
			return placed.ID != ""
		})
		return placed, err
	})
	return err
}

// PlaceHold implements [quota.HoldStore].
func (s *Store) PlaceHold(ctx context.Context, p quota.Placement) (quota.Hold, error) {
	return s.place(ctx, p, s.remoteHolds.PlaceHold)
}

// A placer is a way to ask Redis for room.
type placer func(context.Context, quota.Placement) (quota.Hold, error)

func (s *Store) place(ctx context.Context, p quota.Placement, ask placer) (quota.Hold, error) {
	if err := s.calls.Enter(ctx); err != nil {
		return quota.Hold{}, err
	}
	defer s.calls.Leave()
	if s.online() {
		ctx, done := s.untilAway(ctx, func() quota.Key { return anyKeyOf(p.User) })
		defer done()
		// A hold is safe to place twice, so even an unknown outcome can go on here.
		placed, err := s.placeInRedis(ctx, p, ask)
		if !s.wentOffline(ctx, quota.Key{User: p.User, Day: p.To}, err) && !errors.Is(err, quota.ErrOutcomeUnknown) {
			return placed, err
		}
	}
	if p.Admit != nil && s.journal.Len() >= s.opts.MaxPending { // its commit could not be kept
		return quota.Hold{}, s.journal.errFull()
	}
	markStale(ctx)
	return s.placeLocally(p)
}

func (s *Store) placeLocally(p quota.Placement) (quota.Hold, error) {
	st := s.view.users.Lock(p.User)
	defer st.Unlock()
	if st.isPending(p.User, p.EventID) || p.Name != "" && s.view.sent.state(quota.Write{Key: quota.Key{User: p.User}, ID: p.EventID}) != "" {
		return quota.Hold{}, quota.ErrIDUsed
	}
	room := s.view.room(st, queryOf(p))
	if p.Admit != nil && !p.Admit(room) {
		return quota.Hold{}, nil
	}
	h := hold{Hold: localholds.Kept(p, room.Own), eventID: p.EventID, local: true}
	h.lapses = s.view.now().Add(h.Until.Sub(p.Now))
	h.inRedis = st.holdOf(p.User, h.ID).inRedis
	st.putHold(p.User, h)
	if p.Name != "" { // Its callback may come to any process.
		s.owe(p.User, p.Name)
	}
	return h.Hold, nil
}

// queryOf returns what p reads. Its Name is the id of the own hold, if that has no name.
func queryOf(p quota.Placement) quota.HoldQuery {
	return quota.HoldQuery{Window: p.Window, Name: cmp.Or(p.Name, p.Replaces, p.Hold.ID), WithTotal: p.WithTotal}
}

// placeInRedis notes the hold before it asks, so that a reservation that is
// granted offline meanwhile allows for it.
func (s *Store) placeInRedis(ctx context.Context, p quota.Placement, ask placer) (quota.Hold, error) {
	st := s.view.users.Lock(p.User)
	if st.isPending(p.User, p.EventID) {
		st.Unlock()
		return quota.Hold{}, quota.ErrIDUsed
	}
	lacking := st.overlay(queryOf(p))
	h := hold{Hold: p.Hold, lapses: s.view.now().Add(p.Hold.Until.Sub(p.Now))}
	isNew := st.holdOf(p.User, h.ID).ID == ""
	if isNew {
		st.putHold(p.User, h)
	}
	st.Unlock()

	var read quota.Room
	if admit := p.Admit; admit != nil {
		p.Admit = func(remote quota.Room) bool {
			read = remote
			if remote.Summed && len(lacking.holds) > 0 {
				return false // Some of the holds may have ended here.
			}
			return admit(lacking.overRoom(remote))
		}
	}
	began := s.view.known.tick()
	placed, err := ask(ctx, p)
	if err != nil {
		placed = quota.Hold{}
	}
	s.view.learn(queryOf(p), read, began)
	if lacking.hasWrites() {
		markStale(ctx)
	}

	st.Lock()
	if placed.ID != "" {
		st.putHold(p.User, hold{Hold: placed, lapses: s.view.now().Add(placed.Until.Sub(p.Now)), inRedis: true})
	} else if isNew {
		st.deleteHold(p.User, h.ID)
	}
	st.Unlock()
	s.view.limitShared(p.User, placed.ID)
	return placed, err
}

// FindHolds implements [quota.HoldStore].
func (s *Store) FindHolds(ctx context.Context, q quota.HoldQuery) (quota.Room, error) {
	ask := func(ctx context.Context) (quota.Room, error) { return s.remoteHolds.FindHolds(ctx, q) }
	if q.Name == "" {
		return s.read(ctx, q, ask, s.view.learn)
	}
	room, err := s.read(ctx, q, ask, s.view.learnDays)
	room.Holds = nil
	return room, err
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
	if err := s.remoteHolds.Release(ctx, user, holdID); err != nil {
		return err
	}
	st := s.view.users.Lock(user)
	defer st.Unlock()
	st.deleteHold(user, holdID)
	return nil
}

func (s *Store) releaseLater(st *stripe, user, holdID string) {
	if st.endHold(user, holdID, s.view.now()) {
		s.owe(user, holdID)
	}
}

// owe has the replayer tell Redis what has become of a hold.
func (s *Store) owe(user, holdID string) {
	s.untold.Push(quota.UserID{User: user, ID: holdID})
	pace.Wake(s.wake)
}

// tell gives Redis the state that a hold has now, which may have changed since it was owed.
func (s *Store) tell(ctx context.Context, user, holdID string) error {
	st := s.view.users.Lock(user)
	h := st.holdOf(user, holdID)
	st.Unlock()
	var err error
	switch name := holds.NameOf(h.ID); {
	case h.ended && !h.committed:
		err = s.remoteHolds.Release(ctx, user, holds.Freed(h.ID))
	case h.local && !h.ended && name != "":
		err = s.shareHold(ctx, user, name, h)
	default:
		return nil
	}
	if err != nil && !errors.Is(err, quota.ErrIDUsed) {
		return err
	}

	st.Lock()
	switch now := st.holdOf(user, holdID); {
	case now == h:
		st.deleteHold(user, holdID)
	case now.ID == "" && !h.ended: // It ended while it was on its way.
		s.releaseLater(st, user, holdID)
	}
	st.Unlock()
	return nil
}

// shareHold places in Redis a named hold that was granted offline.
func (s *Store) shareHold(ctx context.Context, user, name string, h hold) error {
	now := h.Until.Add(-h.lapses.Sub(s.view.now())) // on the client's clock
	if !h.Until.After(now) {
		return nil
	}
	window := quota.Window{User: user, From: h.Day, To: h.Day, Now: now}
	_, err := s.remoteHolds.PlaceHold(ctx, quota.Placement{Window: window, Hold: h.Hold, Name: name, EventID: h.eventID})
	return err
}
