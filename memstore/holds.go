package memstore

import (
	"context"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/keyspace"
)

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (standing quota.Standing, err error) {
	err = s.locked(ctx, w.User, func() error {
		standing, _, err = s.standing(w, "")
		return err
	})
	return standing, err
}

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return s.locked(ctx, w.User, func() error {
		standing, lapsed, err := s.standing(w, h.ID)
		if err != nil || admit != nil && !admit(standing) {
			return err
		}
		if err := s.release(w.User, lapsed...); err != nil {
			return err
		}
		// The key must last as long as its longest hold. Lengthening it first
		// keeps it from expiring between the two calls.
		key, lease := kindHolds+w.User, max(h.Until.Sub(w.Now), time.Millisecond)
		if _, err := s.keys.Expire(key, lease, keyspace.GT); err != nil {
			return err
		}
		_, err = s.keys.HSet(key, map[string]string{h.ID: encodeHold(h)}, lease)
		return err
	})
}

// Release implements [quota.Store].
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	return s.locked(ctx, user, func() error { return s.release(user, holdID) })
}

func (s *Store) release(user string, holdIDs ...string) error {
	if len(holdIDs) == 0 {
		return nil
	}
	_, err := s.keys.HDel(kindHolds+user, holdIDs...)
	return err
}

// standing leaves out one hold, and also returns the ids of those that have lapsed.
func (s *Store) standing(w quota.Window, exceptID string) (standing quota.Standing, lapsed []string, err error) {
	holds, err := s.keys.HGetAll(kindHolds + w.User)
	for id, value := range holds {
		if h := decodeHold(id, value); !h.Until.After(w.Now) {
			lapsed = append(lapsed, id)
		} else if id != exceptID {
			standing.Holds = append(standing.Holds, h)
		}
	}
	standing.Days = s.days(w.User, w.From, w.To)
	return standing, lapsed, err
}
