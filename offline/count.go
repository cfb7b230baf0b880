package offline

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

func (s *Store) add(ctx context.Context, w write) quota.TotalResult {
	if err := s.enter(ctx, w.withTotal); err != nil {
		return failed(err)
	}
	defer s.calls.Leave()
	pending, direct := s.route(w)
	if !direct {
		return s.keep(ctx, w)
	}
	began := s.view.known.tick()
	ctx, done := s.untilAway(ctx, func() quota.Key { return w.Key })
	defer done()
	result := s.addInRedis(ctx, w)
	return s.conclude(ctx, w, result, pending, s.view.known.since(began))
}

func (s *Store) apply(ctx context.Context, writes []write) []quota.TotalResult {
	if err := s.enter(ctx, len(writes) > 0 && writes[0].withTotal); err != nil {
		return slices.Repeat([]quota.TotalResult{failed(err)}, len(writes))
	}
	defer s.calls.Leave()

	type sending struct {
		index   int
		pending lack
	}
	results := make([]quota.TotalResult, len(writes))
	batch, sent := make([]write, 0, len(writes)), make([]sending, 0, len(writes))
	for i, w := range writes {
		if pending, direct := s.route(w); direct {
			batch, sent = append(batch, w), append(sent, sending{i, pending})
		} else {
			results[i] = s.keep(ctx, w)
		}
	}
	if len(batch) > 0 {
		began := s.view.known.tick()
		ctx, done := s.untilAway(ctx, func() quota.Key { return batch[rand.N(len(batch))].Key })
		defer done()
		answers := s.applyInRedis(ctx, batch)
		call := s.view.known.since(began)
		for n, result := range answers {
			results[sent[n].index] = s.conclude(ctx, batch[n], result, sent[n].pending, call)
		}
	}
	return results
}

// A lack is what Redis has yet to get of a write's day, and of its total if it has one.
type lack struct{ day, total backlog }

func (st *stripe) lackOf(w write) (l lack) {
	l.day = st.pending[w.Key]
	if w.withTotal {
		l.total = st.pending[w.totalKey()]
	}
	return l
}

// route reports whether w should go straight to Redis. New writes pass pending ones:
// additions commute, and a backlog that new writes had to join might never end.
func (s *Store) route(w write) (pending lack, direct bool) {
	if online := s.online(); !online || s.journal.Len() == 0 {
		return lack{}, online
	}
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	return st.lackOf(w), !st.isPending(w.User, w.ID)
}

// conclude turns Redis's result for w into the caller's.
func (s *Store) conclude(ctx context.Context, w write, result quota.TotalResult, pending lack, call span) quota.TotalResult {
	if s.unreached(ctx, w.Key, result.Err) {
		return s.keep(ctx, w)
	}
	s.view.sent.note(w.Write, result.Result)
	if errors.Is(result.Err, context.Canceled) && wentAway(ctx) {
		result.Err = errAwayInFlight
	}
	if result.Err == nil {
		s.view.counted(w, result, call)
		if pending != (lack{}) {
			markStale(ctx)
			result = pending.over(result)
		}
	}
	return result
}

func (l lack) over(result quota.TotalResult) quota.TotalResult {
	result.Total = plus(result.Total, l.day.sum)
	result.Running = plus(result.Running, l.total.sum)
	return result
}

// keep counts w in the local view, and saves it for replay.
func (s *Store) keep(ctx context.Context, w write) quota.TotalResult {
	markStale(ctx)
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	known := s.view.known.valuesOf(w)
	result := st.lackOf(w).over(known)
	earlier := s.view.sent.state(w.Write)
	if earlier == idCounted || st.isPending(w.User, w.ID) {
		s.releaseLater(st, w.User, w.HoldID)
		result.Duplicate = true
		return result
	}
	var dayErr, totalErr error
	result.Total, dayErr = result.Total.Add(w.Delta)
	result.Running, totalErr = result.Running.Add(w.Running)
	if err := cmp.Or(dayErr, totalErr); err != nil {
		return failed(err)
	}
	e, err := s.journal.append(w, known, earlier == idInDoubt)
	if e != nil {
		st.addPending(e)
		st.commitHold(e, s.view.now())
		pace.Wake(s.wake)
	}
	if err != nil {
		return failed(err)
	}
	return result
}

// Range implements [quota.Store].
func (s *Store) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	room, err := s.read(ctx, quota.HoldQuery{Window: quota.Window{User: user, From: from, To: to}}, func(ctx context.Context) (room quota.Room, err error) {
		room.Days, err = s.remote.Range(ctx, user, from, to)
		return room, err
	}, s.view.learnDays)
	return room.Days, err
}

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	room, err := s.read(ctx, quota.HoldQuery{Window: w}, func(ctx context.Context) (room quota.Room, err error) {
		room.Standing, err = s.remote.Standing(ctx, w)
		return room, err
	}, s.view.learn)
	return room.Standing, err
}

// read asks Redis, and passes the answer to learn.
func (s *Store) read(ctx context.Context, q quota.HoldQuery,
	ask func(context.Context) (quota.Room, error), learn func(q quota.HoldQuery, read quota.Room, began uint64),
) (quota.Room, error) {
	if err := s.calls.Enter(ctx); err != nil {
		return quota.Room{}, err
	}
	defer s.calls.Leave()
	if s.online() {
		st := s.view.users.Lock(q.User)
		lacking := st.overlay(q)
		st.Unlock()

		began := s.view.known.tick()
		ctx, done := s.untilAway(ctx, func() quota.Key { return anyKeyOf(q.User) })
		defer done()
		room, err := ask(ctx)
		if err == nil {
			learn(q, room, began)
			if lacking.hasWrites() {
				markStale(ctx)
			}
			return lacking.overRoom(room), nil
		}
		if !s.wentOffline(ctx, quota.Key{User: q.User, Day: q.To}, err) {
			return quota.Room{}, err
		}
	}
	markStale(ctx)
	st := s.view.users.Lock(q.User)
	defer st.Unlock()
	return s.view.room(st, q), nil
}
