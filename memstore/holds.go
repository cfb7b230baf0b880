package memstore

import (
	"cmp"
	"context"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/localholds"
	"github.com/quota/quota/keyspace"
)

var _ quota.HoldStore = (*Store)(nil)

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	room, err := s.FindHolds(ctx, quota.HoldQuery{Window: w})
	return room.Standing, err
}

// FindHolds implements [quota.HoldStore].
func (s *Store) FindHolds(ctx context.Context, q quota.HoldQuery) (room quota.Room, err error) {
	err = s.withHolds(ctx, q.Window, q.WithTotal, func(table *localholds.Table, counts localholds.Counts) error {
		room = table.Find(q, counts)
		return nil
	})
	return room, err
}

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return s.withHolds(ctx, w, false, func(table *localholds.Table, counts localholds.Counts) error {
		return s.saveHolds(w.User, table.Reserve(w.Now, counts.Days, h, admit), w.Now)
	})
}

// PlaceHold implements [quota.HoldStore].
func (s *Store) PlaceHold(ctx context.Context, p quota.Placement) (placed quota.Hold, err error) {
	err = s.withHolds(ctx, p.Window, p.WithTotal, func(table *localholds.Table, counts localholds.Counts) error {
		if err := localholds.CheckUnused(p, func(id string) (quota.IDState, error) { return s.idState(p.User, id) }); err != nil {
			return err
		}
		change := table.Place(p, counts)
		if err := s.saveHolds(p.User, change, p.Now); err != nil {
			return err
		}
		placed = change.Put
		return nil
	})
	return placed, err
}

// Release implements [quota.Store].
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	return s.locked(ctx, user, func() error { return s.release(user, holdID) })
}

// ScanHolders implements [quota.HoldStore].
func (s *Store) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return scan(ctx, s, kindHolds, visit, func(name string) (string, bool, error) { return name[len(kindHolds):], true, nil })
}

// release removes a hold, or those of a name.
func (s *Store) release(user, holdID string) error {
	if !holds.IsName(holdID) {
		return s.saveHolds(user, localholds.Change{Removed: []string{holdID}}, time.Time{})
	}
	table, err := s.loadHolds(user)
	if err != nil {
		return err
	}
	return s.saveHolds(user, table.Release(holdID), time.Time{})
}

func (s *Store) withHolds(ctx context.Context, w quota.Window, withTotal bool, step func(*localholds.Table, localholds.Counts) error) error {
	return s.locked(ctx, w.User, func() error {
		table, holdsErr := s.loadHolds(w.User)
		counts, err := localholds.Read(w, withTotal, s.days)
		if err := cmp.Or(holdsErr, err); err != nil {
			return err
		}
		return step(table, counts)
	})
}

func (s *Store) loadHolds(user string) (*localholds.Table, error) {
	table := new(localholds.Table)
	stored, err := s.keys.HGetAll(kindHolds + user)
	for id, value := range stored {
		table.Load(decodeHold(id, value))
	}
	return table, err
}

// saveHolds puts before it removes, since only putting can fail for lack of memory.
func (s *Store) saveHolds(user string, change localholds.Change, now time.Time) error {
	key := kindHolds + user
	if h := change.Put; h.ID != "" {
		// The key must last as long as its longest hold. Lengthening it first
		// keeps it from expiring between the two calls.
		lease := max(h.Until.Sub(now), time.Millisecond)
		if _, err := s.keys.Expire(key, lease, keyspace.GT); err != nil {
			return err
		}
		if _, err := s.keys.HSet(key, map[string]string{h.ID: encodeHold(h)}, lease); err != nil {
			return err
		}
	}
	if len(change.Removed) == 0 {
		return nil
	}
	_, err := s.keys.HDel(key, change.Removed...)
	return err
}
