package quota

import (
	"context"

	"github.com/quota/quota/internal/driver"
)

// Add implements [Store]. It joins the next pipeline to its node, and takes one
// round trip. Without scripts, a hold to release makes that two, and an id three.
func (s *RedisStore) Add(ctx context.Context, w Write) Result {
	return resultOf(s.store.Add(ctx, w.write()))
}

// Apply implements [Store]. The writes for each node share pipelines, and a
// slow node holds up no other.
func (s *RedisStore) Apply(ctx context.Context, writes []Write) []Result {
	if len(writes) == 1 {
		return []Result{s.Add(ctx, writes[0])}
	}
	return driver.Map(s.store.Apply(ctx, driver.Map(writes, Write.write)), resultOf)
}

// Range implements [Store], in one round trip.
func (s *RedisStore) Range(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	values, err := s.store.Range(ctx, user, from.ordinal, to.ordinal)
	return driver.Map(values, usageOf), err
}

// Standing implements [Store], in one round trip.
func (s *RedisStore) Standing(ctx context.Context, w Window) (Standing, error) {
	standing, err := s.store.Standing(ctx, w.driver())
	return standingOf(standing), err
}

// Reserve implements [Store]. A hold that fits takes one round trip.
func (s *RedisStore) Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error {
	if admit == nil {
		return s.store.Reserve(ctx, w.driver(), h.driver(), nil)
	}
	return s.store.Reserve(ctx, w.driver(), h.driver(), func(found driver.Standing) bool { return admit(standingOf(found)) })
}

// Release implements [Store].
func (s *RedisStore) Release(ctx context.Context, user, holdID string) error {
	return s.store.Release(ctx, user, holdID)
}

// PlaceHold implements [HoldStore]. A hold that fits takes one round trip, and a named one
// two. Calls for one user that wait at the same time share their commands.
func (s *RedisStore) PlaceHold(ctx context.Context, p Placement) (Hold, error) {
	placement := p.driver()
	if admit := p.Admit; admit != nil {
		placement.Admit = func(room driver.Room) bool { return admit(roomOf(room)) }
	}
	placed, err := s.store.PlaceHold(ctx, placement)
	return holdOf(placed), err
}

// FindHolds implements [HoldStore], in one round trip.
func (s *RedisStore) FindHolds(ctx context.Context, q HoldQuery) (Room, error) {
	room, err := s.store.FindHolds(ctx, q.driver(), q.Name, q.WithTotal)
	return roomOf(room), err
}
