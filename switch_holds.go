package quota

import (
	"context"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
)

var _ HoldStore = (*Switch)(nil)

func (s *Switch) leaderHolds() HoldStore { return s.holds[s.pair.Mode().Lead] }

// Standing implements [Store].
func (s *Switch) Standing(ctx context.Context, w Window) (Standing, error) {
	return s.leader().Standing(ctx, w)
}

// FindHolds implements [HoldStore].
func (s *Switch) FindHolds(ctx context.Context, q HoldQuery) (Room, error) {
	return s.leaderHolds().FindHolds(ctx, q)
}

// ScanHolders implements [HoldStore].
func (s *Switch) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return s.leaderHolds().ScanHolders(ctx, visit)
}

// Reserve implements [Store]. A hold is not mirrored, but moves with a sync and with the lead.
func (s *Switch) Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error {
	placed, watched := true, admit
	if admit != nil {
		watched = func(standing Standing) bool {
			placed = admit(standing)
			return placed
		}
	}
	return s.pair.Write(ctx, []string{w.User}, func() error {
		err := s.leader().Reserve(ctx, w, h, watched)
		if err == nil && placed {
			s.held(w, h)
		}
		return err
	})
}

// PlaceHold implements [HoldStore].
func (s *Switch) PlaceHold(ctx context.Context, p Placement) (placed Hold, err error) {
	err = s.pair.Write(ctx, []string{p.User}, func() error {
		placed, err = s.leaderHolds().PlaceHold(ctx, p)
		if placed.ID != "" {
			s.held(p.Window, placed)
		}
		return err
	})
	return placed, err
}

func (s *Switch) held(w Window, h Hold) {
	_, listed := As[HoldStore](s.leader())
	s.pair.Held(w.User, h.driver(), w.Now, listed)
}

// Release implements [Store].
func (s *Switch) Release(ctx context.Context, user, holdID string) error {
	return s.pair.Write(ctx, []string{user}, func() error {
		defer s.pair.Released(user, holdID)
		return s.leaderHolds().Release(ctx, user, holdID)
	})
}

// committed passes on the end of the hold of a write that has counted.
func (s *Switch) committed(w Write) {
	if holds.NameOf(w.HoldID) != "" {
		s.pair.Remembered(driver.Map(w.markers(s.TTL()), SeenID.driver))
	}
	s.pair.Released(w.User, holds.Freed(w.HoldID))
}
