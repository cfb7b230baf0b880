package redisstore

import (
	"context"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/redispipe"
)

// errOverloaded is made once, as it is needed most when time is shortest.
var errOverloaded = redispipe.Unavailable(redispipe.ErrOverloaded)

// Add counts one write. One that needs no claim takes a short path, on which nothing
// is allocated but its key and no goroutine is started.
func (s *Store) Add(ctx context.Context, w driver.Write) driver.Result {
	if w.ID != "" && (!s.scripts || formOf(w.ID) != inKey) || holds.NameOf(w.HoldID) != "" {
		return s.Apply(ctx, []driver.Write{w})[0]
	}
	if err := s.pipe.Enter(context.Background()); err != nil {
		return driver.Result{Err: err}
	}
	defer s.pipe.Leave()
	defer forget(w.Key)

	inc := increments.Get().(*increment)
	inc.reset(s.counterKey(w.Key), w.Delta)
	s.attach(inc, &w)
	s.load(inc)
	if s.summable(inc) {
		inc.files.AllowSum(2)
		if w.WithTotal && isSummable(w.Running) {
			inc.total.files.AllowSum(2)
		}
	}
	switch completed := s.pipe.Try(ctx, &inc.request); {
	case !completed && ctx.Err() != nil && inc.state.Cancel():
		return driver.Result{Err: redispipe.Unavailable(ctx.Err())}
	case !completed:
	case inc.request.Shed():
		increments.Put(inc)
		return driver.Result{Err: errOverloaded}
	default:
		if result, ok := s.success(inc); ok {
			if inc.holdID == "" || s.scripts || s.releaseHold(ctx, inc) {
				increments.Put(inc)
			}
			return result
		}
	}
	return s.finishAdd(ctx, inc)
}

// finishAdd is for a write whose first try was not a plain success.
func (s *Store) finishAdd(ctx context.Context, inc *increment) driver.Result {
	decided := make(chan driver.Result, 1)
	s.pipe.Detach(ctx, func() {
		s.pipe.Finish(ctx, &inc.request)
		s.finish([]*increment{inc}, func() { decided <- inc.result })
		s.undoWhenThereIsRoom(inc)
		if inc.holdID != "" && !s.scripts && inc.result.Err == nil {
			s.pipe.RunEventually(removeHolds(inc.holdsKey, inc.holdID))
		}
	})
	select {
	case result := <-decided:
		return result
	default:
		return driver.Result{Err: inc.state.Interrupt(ctx)}
	}
}

// releaseHold reports whether it is done with inc. It cannot share the round trip
// of the increments, which Redis may refuse while it accepts a removal.
func (s *Store) releaseHold(ctx context.Context, inc *increment) bool {
	key, id := inc.holdsKey, inc.holdID
	inc.release.Load(redispipe.Repeatable, nil, key, append(inc.args[:0], "hdel", &inc.holdsKey, &inc.holdID))
	return s.pipe.Do(ctx, append(inc.cmds[:0], &inc.release), func() { s.pipe.RunEventually(removeHolds(key, id)) }) == nil
}
