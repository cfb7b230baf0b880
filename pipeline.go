package quota

import (
	"context"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisholds"
)

// Add implements [Store]. It joins the next pipeline to its node, and takes one
// round trip. Without scripts, a hold to release makes that two, and an id three.
func (s *RedisStore) Add(ctx context.Context, w Write) Result {
	defer w.forget()
	if w.hasCompactID() {
		return s.applyMixed(ctx, []Write{w})[0]
	}
	return resultOf(s.counters.Add(ctx, s.named(w)))
}

// Apply implements [Store]. The writes for each node share pipelines, and a
// slow node holds up no other.
func (s *RedisStore) Apply(ctx context.Context, writes []Write) []Result {
	if len(writes) == 1 {
		return []Result{s.Add(ctx, writes[0])}
	}
	defer forgetAll(writes)
	if slices.ContainsFunc(writes, Write.hasCompactID) {
		return s.applyMixed(ctx, writes)
	}
	return driver.Map(s.counters.Apply(ctx, driver.Map(writes, s.named)), resultOf)
}

// forget follows every change to a counter, for the sake of [Options.CachePastDays].
func (k Key) forget() { pastdays.Forget(k.User, k.Day.ordinal) }

func forgetAll[T interface{ forget() }](changes []T) {
	for _, change := range changes {
		change.forget()
	}
}

// named gives w the keys that it touches.
func (s *RedisStore) named(w Write) rediscounter.Write {
	named := rediscounter.Write{Key: s.keys.counter(w.Key), Delta: driver.Usage(w.Delta), ID: w.ID, IDWindow: w.IDWindow, HoldID: w.HoldID}
	if w.ID != "" {
		if named.IDKey = s.keys.eventID(w.User, w.ID); s.opts.WaitReplicas > 0 {
			named.TouchKey = s.keys.touch(w.User)
		}
	}
	if w.HoldID != "" {
		named.HoldsKey = s.keys.holds(w.User)
	}
	return named
}

// Range implements [Store], in one round trip.
func (s *RedisStore) Range(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	values, err := s.counters.Range(ctx, s.keys.counters(user, from, to))
	return driver.Map(values, usageOf), err
}

// Standing implements [Store], in one round trip.
func (s *RedisStore) Standing(ctx context.Context, w Window) (Standing, error) {
	standing, err := s.holds(ctx, w).Standing(ctx)
	return standingOf(standing), err
}

// Reserve implements [Store]. A hold that fits takes one round trip.
func (s *RedisStore) Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error {
	defer Key{w.User, h.Day}.forget()
	if admit == nil {
		return s.holds(ctx, w).Reserve(ctx, h.driver(), nil)
	}
	return s.holds(ctx, w).Reserve(ctx, h.driver(), func(found redisholds.Standing) bool { return admit(standingOf(found)) })
}

// Release implements [Store].
func (s *RedisStore) Release(ctx context.Context, user, holdID string) error {
	return redisholds.Holds{Keeper: s.expiry, Key: s.keys.holds(user)}.Release(ctx, holdID)
}

func (s *RedisStore) holds(ctx context.Context, w Window) redisholds.Holds {
	past := s.past.Begin(ctx, w.User, w.From.ordinal, w.Now)
	counters := s.keys.counters(w.User, w.From.AddDays(len(past.Cached)), w.To)
	return redisholds.Holds{Keeper: s.expiry, Key: s.keys.holds(w.User), Past: past, Counters: counters, Now: w.Now}
}

func standingOf(s redisholds.Standing) Standing {
	return Standing{driver.Map(s.Days, usageOf), driver.Map(s.Holds, holdOf)}
}

// dateLayout implements redisLayout.
func (s *RedisStore) dateLayout() string { return s.keys.date }

// settlesIDs implements idSettler.
func (s *RedisStore) settlesIDs() bool { return s.opts.Scripts }
