package redisstore

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// minHoldsTTL is the least expiry that a new hold gives the hash, so that it does
	// not cut short another's longer lease, which can be a week. The hash goes
	// with its last field, so it lasts this long only if a hold is abandoned.
	minHoldsTTL = 7 * 24 * time.Hour
	// lapseMargin keeps the removal of a lapsed hold clear of its renewal by a
	// process whose clock is behind.
	lapseMargin = time.Minute
	// contentionWait is how long a reservation waits for holds that are in its
	// way and keep changing, which may be about to be refused themselves.
	contentionWait = 100 * time.Millisecond
)

// holds are the reservations of one user at one moment. They are the fields of one hash.
//
// Reserving writes the hold, reads all holds and then reads the counters. Committing
// counts and then removes the hold. So of two that race, the later sees the other as a
// hold, as counted, or as both, and never as neither. It takes no script, only that
// order, which [redispipe.Follows] keeps through redirects and retries.
type holds struct {
	*Store
	key string
	// The user's limits look at the days of past, and then at the keys in counters.
	past     pastdays.Reading
	counters []string
	now      time.Time
}

func (s *Store) holdsKey(user string) string { return s.keys.Named(user, KindHolds, "") }

func (s *Store) holdsIn(ctx context.Context, w driver.Window) holds {
	past := s.past.Begin(ctx, w.User, w.From, w.Now)
	counters := s.counterKeys(w.User, w.From+driver.Day(len(past.Cached)), w.To)
	return holds{s, s.holdsKey(w.User), past, counters, w.Now}
}

// Standing reads the holds and the counters, in one round trip.
func (s *Store) Standing(ctx context.Context, w driver.Window) (driver.Standing, error) {
	if err := s.pipe.Enter(ctx); err != nil {
		return driver.Standing{}, err
	}
	defer s.pipe.Leave()
	return s.holdsIn(ctx, w).look(ctx, "")
}

// Reserve keeps h if admit accepts the standing without it, or is nil.
func (s *Store) Reserve(ctx context.Context, w driver.Window, h driver.Hold, admit func(driver.Standing) bool) error {
	pipe := s.pipe
	if err := pipe.Enter(ctx); err != nil {
		return err
	}
	defer pipe.Leave()
	defer forget(driver.Key{User: w.User, Day: h.Day})
	u := s.holdsIn(ctx, w)
	expiry := redisexpiry.Expiry{Key: u.key, Millis: redisexpiry.Millis(max(minHoldsTTL, h.Until.Sub(u.now)))}
	if admit == nil {
		return u.renew(ctx, expiry, h)
	}
	for tries := pipe.Tries(contentionWait); ; {
		t := newTrip().place(expiry, h)
		abandon := func() { // nobody will end the hold, so it goes as soon as Redis can be reached
			if t.hset.MayHaveRun() {
				pipe.Background(func(ctx context.Context) {
					pipe.Run(ctx, []*redispipe.Command{removeHolds(u.key, h.ID)})
					u.expiry.SetMissing(ctx, expiry)
				})()
			}
		}
		standing, err := u.read(ctx, t, h.ID, abandon)
		if err != nil {
			return err
		}
		if admit(standing) {
			trips.Put(t)
			return nil
		}
		// A removal that may still be on its way would take a second hold with it.
		remove := removeHolds(u.key, h.ID)
		if pipe.Do(ctx, []*redispipe.Command{remove}, abandon) != nil || remove.Err() != nil || remove.Unknown() != nil {
			return nil // the refusal stands
		}
		if fits, err := u.awaitRoom(ctx, h.ID, standing, admit, &tries); !fits {
			return err
		}
	}
}

// awaitRoom looks again while other holds are all that is in the way.
func (u holds) awaitRoom(ctx context.Context, holdID string, last driver.Standing, admit func(driver.Standing) bool, tries *redispipe.Tries) (bool, error) {
	for admit(driver.Standing{Days: last.Days}) && tries.Wait(ctx) {
		now, err := u.look(ctx, holdID)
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

func (u holds) renew(ctx context.Context, expiry redisexpiry.Expiry, h driver.Hold) error {
	t := newTrip().place(expiry, h)
	err := u.pipe.Do(ctx, t.cmds, func() {
		if t.hset.MayHaveRun() {
			u.expiry.Repair(expiry)
		}
	})
	if err != nil {
		return redispipe.Unknown(err)
	}
	return t.hset.Failure()
}

// Release removes a hold, if it is there.
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	return s.pipe.Call(ctx, removeHolds(s.holdsKey(user), holdID))
}

func removeHolds(key string, ids ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.Repeatable, "hdel", key, ids...)
}

// look reads the standing, leaving out one hold.
func (u holds) look(ctx context.Context, exceptID string) (driver.Standing, error) {
	t := newTrip()
	standing, err := u.read(ctx, t, exceptID, nil)
	if err == nil {
		trips.Put(t)
	}
	return standing, err
}

// read is look after the commands that t has. cleanUp is called if they do not all
// succeed.
func (u holds) read(ctx context.Context, t *trip, exceptID string, cleanUp func()) (standing driver.Standing, err error) {
	days := t.read(u.key, u.counters)
	if err := u.pipe.Do(ctx, t.cmds, cleanUp); err != nil {
		return standing, redispipe.Unavailable(err)
	}
	if err := redispipe.FirstRefusal(t.cmds...); err != nil {
		return standing, err
	}
	standing.Days, err = usagesOf(days)
	if err == nil {
		standing.Holds, err = u.live(&t.hvals, exceptID)
	}
	if err == nil {
		standing.Days = u.past.Join(standing.Days, standing.Holds)
	} else if cleanUp != nil {
		cleanUp()
	}
	return standing, err
}

func (u holds) live(read *redispipe.Command, exceptID string) (live []driver.Hold, err error) {
	var stale []any
	values, _ := read.Reply().([]any)
	for _, value := range values {
		text, _ := value.(string)
		if id, _, _ := strings.Cut(text, " "); id == exceptID && id != "" {
			continue
		}
		switch h, ok := parseHold(text); {
		case !ok:
			return nil, fmt.Errorf("%w: key %q has %q, which is no hold", driver.ErrCorrupt, u.key, text)
		case h.Until.After(u.now):
			live = append(live, h)
		case u.now.Sub(h.Until) > lapseMargin:
			stale = append(stale, h.ID)
		}
	}
	if len(stale) > 0 {
		u.pipe.Background(func(context.Context) {
			// Worth no long wait: the next reader tries again.
			u.pipe.Run(context.Background(), []*redispipe.Command{removeHolds(u.key, stale...)})
		})
	}
	return live, nil
}
