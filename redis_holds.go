package quota

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/redispipe"
)

// A user's holds are the fields of one hash. Reserving writes the hold, reads
// all holds and then reads the counters; committing counts and then removes the
// hold. So of two that race, the later sees the other as a hold, as counted, or
// as both, and never as neither. It takes no script, only that order, which
// redispipe.Follows keeps through redirects and retries.

const (
	// holdsLife is the least expiry that a new hold gives the hash, so that it
	// does not cut short another process's longer lease. The hash goes with its
	// last field, so this matters only after a crash.
	holdsLife = 24 * time.Hour
	// lapseMargin keeps the removal of a lapsed hold clear of its renewal by a
	// process whose clock is behind.
	lapseMargin = time.Minute
	// crowdPatience is how long a reservation waits for holds that are in its way
	// and keep changing, which may be about to be refused themselves.
	crowdPatience = 100 * time.Millisecond

	inSequence = redispipe.Repeatable | redispipe.Follows
)

// Standing implements [Store].
func (s *RedisStore) Standing(ctx context.Context, w Window) (Standing, error) {
	if err := s.enter(ctx); err != nil {
		return Standing{}, err
	}
	defer s.pipe.Leave()
	return s.standing(ctx, w, "", nil, nil)
}

// Reserve implements [Store]. A hold that fits takes one round trip.
func (s *RedisStore) Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	holds := life{s.keys.holds(w.User), millis(max(holdsLife, h.Until.Sub(w.Now)))}
	if admit == nil {
		return s.renew(ctx, holds, h)
	}
	patience := s.pipe.Backoff(crowdPatience)
	for {
		place := placeHold(holds, h)
		withdraw := func() {
			if place[0].MayHaveRun() {
				s.withdraw(holds, h.ID)
			}
		}
		standing, err := s.standing(ctx, w, h.ID, place, withdraw)
		if err != nil || admit(standing) {
			return err
		}
		// A removal that may still be on its way would take a second hold with it.
		remove := removeHolds(holds.key, h.ID)
		if s.pipe.Do(ctx, []*redispipe.Command{remove}, withdraw) != nil || remove.Err() != nil || remove.Doubt() != nil {
			return nil // the refusal stands
		}
		if fits, err := s.awaitRoom(ctx, w, h.ID, standing, admit, &patience); !fits {
			return err
		}
	}
}

// withdraw removes a hold that nobody will end, as soon as Redis can be reached.
func (s *RedisStore) withdraw(holds life, holdID string) {
	s.pipe.Errand(func(ctx context.Context) {
		s.pipe.Run(ctx, []*redispipe.Command{removeHolds(holds.key, holdID)})
		s.mend(ctx, []life{holds})
	})()
}

// awaitRoom looks again while other holds are all that is in the way.
func (s *RedisStore) awaitRoom(ctx context.Context, w Window, holdID string, last Standing, admit func(Standing) bool, patience *redispipe.Backoff) (bool, error) {
	for admit(Standing{Days: last.Days}) && patience.Wait(ctx) {
		now, err := s.standing(ctx, w, holdID, nil, nil)
		if err != nil || admit(now) {
			return err == nil, err
		}
		if slices.Equal(now.Holds, last.Holds) {
			return false, nil
		}
		last = now
	}
	admit(last) // its last answer is the one that holds
	return false, nil
}

func (s *RedisStore) renew(ctx context.Context, holds life, h Hold) error {
	cmds := placeHold(holds, h)
	mend := func() {
		if cmds[0].MayHaveRun() {
			s.repair([]life{holds})
		}
	}
	if err := s.pipe.Do(ctx, cmds, mend); err != nil {
		return unknown(err)
	}
	return failureOf(cmds[0])
}

// Release implements [Store].
func (s *RedisStore) Release(ctx context.Context, user, holdID string) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	c := removeHolds(s.keys.holds(user), holdID)
	if err := s.pipe.Do(ctx, []*redispipe.Command{c}, nil); err != nil {
		return unavailable(err)
	}
	return firstRefusal(c)
}

// dropHold removes the hold of a write that has counted.
func (s *RedisStore) dropHold(ctx context.Context, key, holdID string) {
	again := func() { s.insist(removeHolds(key, holdID)) }
	_ = s.pipe.Do(ctx, []*redispipe.Command{removeHolds(key, holdID)}, again) // again takes over from a failure
}

// settlesIDs implements idSettler.
func (s *RedisStore) settlesIDs() bool { return s.scripts }

func placeHold(holds life, h Hold) []*redispipe.Command {
	return []*redispipe.Command{
		redispipe.NewCommand(redispipe.Repeatable, "hset", holds.key, h.ID, formatHold(h)),
		redispipe.NewCommand(inSequence, "pexpire", holds.key, holds.millis),
	}
}

func removeHolds(key string, ids ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.Repeatable, "hdel", key, ids...)
}

// standing runs first and then reads, leaving out one hold. mend is called if
// that does not all succeed.
func (s *RedisStore) standing(ctx context.Context, w Window, exceptID string, first []*redispipe.Command, mend func()) (standing Standing, err error) {
	holds := redispipe.NewCommand(inSequence, "hvals", s.keys.holds(w.User))
	days := s.readDays(inSequence, w.User, w.From, w.To)
	cmds := slices.Concat(first, []*redispipe.Command{holds}, days)
	if err := s.pipe.Do(ctx, cmds, mend); err != nil {
		return standing, unavailable(err)
	}
	if err := firstRefusal(cmds...); err != nil {
		return standing, err
	}
	if standing.Days, err = usagesOf(days); err == nil {
		standing.Holds, err = s.liveHolds(holds, w.Now, exceptID)
	}
	if err != nil && mend != nil {
		mend()
	}
	return standing, err
}

func (s *RedisStore) liveHolds(read *redispipe.Command, now time.Time, exceptID string) (live []Hold, err error) {
	var stale []any
	values, _ := read.Reply().([]any)
	for _, value := range values {
		text, _ := value.(string)
		switch h, ok := parseHold(text); {
		case !ok:
			return nil, fmt.Errorf("%w: key %q has %q, which is no hold", ErrCorrupt, read.Key(), text)
		case h.ID == exceptID:
		case h.Until.After(now):
			live = append(live, h)
		case now.Sub(h.Until) > lapseMargin:
			stale = append(stale, h.ID)
		}
	}
	if len(stale) > 0 {
		s.pipe.Errand(func(context.Context) {
			// Worth no long wait: the next reader tries again.
			s.pipe.Run(context.Background(), []*redispipe.Command{removeHolds(read.Key(), stale...)})
		})
	}
	return live, nil
}

// formatHold returns "id day files bytes until".
func formatHold(h Hold) string {
	b := append(append(make([]byte, 0, 128), h.ID...), ' ')
	b = h.Day.utc().AppendFormat(b, time.DateOnly)
	for _, n := range []int64{h.Amount.Files, h.Amount.Bytes, h.Until.UnixMilli()} {
		b = strconv.AppendInt(append(b, ' '), n, 10)
	}
	return string(b)
}

func parseHold(text string) (h Hold, ok bool) {
	h.ID, text, _ = strings.Cut(text, " ")
	day, text, _ := strings.Cut(text, " ")
	var until int64
	for _, n := range []*int64{&h.Amount.Files, &h.Amount.Bytes, &until} {
		var field string
		field, text, _ = strings.Cut(text, " ")
		var err error
		if *n, err = strconv.ParseInt(field, 10, 64); err != nil {
			return h, false
		}
	}
	h.Until = time.UnixMilli(until)
	return h, h.Day.UnmarshalText([]byte(day)) == nil
}
