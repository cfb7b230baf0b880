package offline

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

// Add implements [quota.Store].
func (s *Store) Add(ctx context.Context, w quota.Write) quota.Result {
	if err := s.calls.Enter(ctx); err != nil {
		return quota.Result{Err: err}
	}
	defer s.calls.Leave()
	pending, direct := s.route(w)
	if !direct {
		return s.keep(ctx, w)
	}
	began := s.view.known.tick()
	ctx, done := s.untilAway(ctx, func() quota.Key { return w.Key })
	defer done()
	result := s.remoteHolds.Add(ctx, w)
	return s.conclude(ctx, w, result, pending, s.view.known.since(began))
}

// Apply implements [quota.Store].
func (s *Store) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	results := make([]quota.Result, len(writes))
	if err := s.calls.Enter(ctx); err != nil {
		for i := range results {
			results[i].Err = err
		}
		return results
	}
	defer s.calls.Leave()

	type sending struct {
		index   int
		pending backlog
	}
	batch, sent := make([]quota.Write, 0, len(writes)), make([]sending, 0, len(writes))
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
		answers := s.remoteHolds.Apply(ctx, batch)
		call := s.view.known.since(began)
		for n, result := range answers {
			results[sent[n].index] = s.conclude(ctx, batch[n], result, sent[n].pending, call)
		}
	}
	return results
}

// route reports whether w should go straight to Redis, and returns what Redis
// lacks of its counter. New writes pass pending ones: additions commute, and a
// backlog that new writes had to join might never end.
func (s *Store) route(w quota.Write) (pending backlog, direct bool) {
	if online := s.online(); !online || s.journal.Len() == 0 {
		return backlog{}, online
	}
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	return st.pending[w.Key], !st.isPending(w.User, w.ID)
}

// conclude turns Redis's result for w into the caller's.
func (s *Store) conclude(ctx context.Context, w quota.Write, result quota.Result, pending backlog, call span) quota.Result {
	if s.unreached(ctx, w.Key, result.Err) {
		return s.keep(ctx, w)
	}
	s.view.sent.note(w, result)
	if errors.Is(result.Err, context.Canceled) && wentAway(ctx) {
		result.Err = errAwayInFlight
	}
	if result.Err == nil {
		s.view.counted(w, result.Total, call)
		if pending.writes > 0 {
			markStale(ctx)
			result.Total = plus(result.Total, pending.sum)
		}
	}
	return result
}

// keep counts w in the local view, and saves it for replay.
func (s *Store) keep(ctx context.Context, w quota.Write) quota.Result {
	markStale(ctx)
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	known, _ := s.view.known.get(w.Key)
	total := plus(known, st.pending[w.Key].sum)
	earlier := s.view.sent.state(w)
	if earlier == idCounted || st.isPending(w.User, w.ID) {
		s.releaseLater(st, w.User, w.HoldID)
		return quota.Result{Total: total, Duplicate: true}
	}
	total, err := total.Add(w.Delta)
	if err != nil {
		return quota.Result{Err: err}
	}
	e, err := s.journal.append(w, known, earlier == idInDoubt)
	if e != nil {
		st.addPending(e)
		st.commitHold(e, s.view.now())
		pace.Wake(s.wake)
	}
	if err != nil {
		return quota.Result{Err: err}
	}
	return quota.Result{Total: total}
}

// Range implements [quota.Store].
func (s *Store) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	room, err := s.read(ctx, quota.Window{User: user, From: from, To: to}, "", func(ctx context.Context) (room quota.Room, err error) {
		room.Days, err = s.remote.Range(ctx, user, from, to)
		return room, err
	}, s.view.learnDays)
	return room.Days, err
}

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	room, err := s.read(ctx, w, "", func(ctx context.Context) (room quota.Room, err error) {
		room.Standing, err = s.remote.Standing(ctx, w)
		return room, err
	}, s.view.learn)
	return room.Standing, err
}

// read asks Redis, and passes the answer to learn. own is the name of a reservation, or empty.
func (s *Store) read(ctx context.Context, w quota.Window, own string,
	ask func(context.Context) (quota.Room, error), learn func(w quota.Window, read quota.Standing, began uint64),
) (quota.Room, error) {
	if err := s.calls.Enter(ctx); err != nil {
		return quota.Room{}, err
	}
	defer s.calls.Leave()
	if s.online() {
		st := s.view.users.Lock(w.User)
		lacking := st.overlay(w, own)
		st.Unlock()

		began := s.view.known.tick()
		ctx, done := s.untilAway(ctx, func() quota.Key { return anyKeyOf(w.User) })
		defer done()
		room, err := ask(ctx)
		if err == nil {
			learn(w, room.Standing, began)
			if len(lacking.days) > 0 {
				markStale(ctx)
			}
			return lacking.overRoom(room), nil
		}
		if !s.wentOffline(ctx, quota.Key{User: w.User, Day: w.To}, err) {
			return quota.Room{}, err
		}
	}
	markStale(ctx)
	st := s.view.users.Lock(w.User)
	defer st.Unlock()
	return s.view.room(st, w, own), nil
}
