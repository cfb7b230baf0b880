// Package redisholds keeps a user's reservations as the fields of one hash.
//
// Reserving writes the hold, reads all holds and then reads the counters;
// committing counts and then removes the hold. So of two that race, the later
// sees the other as a hold, as counted, or as both, and never as neither. It
// takes no script, only that order, which [redispipe.Follows] keeps through
// redirects and retries.
package redisholds

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/pastdays"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

const (
	// minTTL is the least expiry that a new hold gives the hash, so that it does
	// not cut short another's longer lease, which can be a week. The hash goes
	// with its last field, so it lasts this long only if a hold is abandoned.
	minTTL = 7 * 24 * time.Hour
	// lapseMargin keeps the removal of a lapsed hold clear of its renewal by a
	// process whose clock is behind.
	lapseMargin = time.Minute
	// contentionWait is how long a reservation waits for holds that are in its
	// way and keep changing, which may be about to be refused themselves.
	contentionWait = 100 * time.Millisecond
)

// Holds are those of one user, at one moment.
type Holds struct {
	Keeper *redisexpiry.Keeper
	Key    string
	// The user's limits look at the days of Past, and then at the keys in Counters.
	Past     pastdays.Reading
	Counters []string
	Now      time.Time
}

// A Standing is a value for each of the counters, and the holds that have not lapsed.
type Standing struct {
	Days  []driver.Usage
	Holds []driver.Hold
}

// Standing reads the holds and the counters, in one round trip.
func (u Holds) Standing(ctx context.Context) (Standing, error) {
	if err := u.Keeper.Pipe.Enter(ctx); err != nil {
		return Standing{}, err
	}
	defer u.Keeper.Pipe.Leave()
	return u.look(ctx, "")
}

// Reserve keeps h if admit accepts the standing without it, or is nil.
func (u Holds) Reserve(ctx context.Context, h driver.Hold, admit func(Standing) bool) error {
	pipe := u.Keeper.Pipe
	if err := pipe.Enter(ctx); err != nil {
		return err
	}
	defer pipe.Leave()
	expiry := redisexpiry.Expiry{Key: u.Key, Millis: redisexpiry.Millis(max(minTTL, h.Until.Sub(u.Now)))}
	if admit == nil {
		return u.renew(ctx, expiry, h)
	}
	for tries := pipe.Tries(contentionWait); ; {
		t := newTrip().place(expiry, h)
		abandon := func() { // nobody will end the hold, so it goes as soon as Redis can be reached
			if t.hset.MayHaveRun() {
				pipe.Background(func(ctx context.Context) {
					pipe.Run(ctx, []*redispipe.Command{u.remove(h.ID)})
					u.Keeper.SetMissing(ctx, expiry)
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
		remove := u.remove(h.ID)
		if pipe.Do(ctx, []*redispipe.Command{remove}, abandon) != nil || remove.Err() != nil || remove.Doubt() != nil {
			return nil // the refusal stands
		}
		if fits, err := u.awaitRoom(ctx, h.ID, standing, admit, &tries); !fits {
			return err
		}
	}
}

// awaitRoom looks again while other holds are all that is in the way.
func (u Holds) awaitRoom(ctx context.Context, holdID string, last Standing, admit func(Standing) bool, tries *redispipe.Tries) (bool, error) {
	for admit(Standing{Days: last.Days}) && tries.Wait(ctx) {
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

func (u Holds) renew(ctx context.Context, expiry redisexpiry.Expiry, h driver.Hold) error {
	t := newTrip().place(expiry, h)
	err := u.Keeper.Pipe.Do(ctx, t.cmds, func() {
		if t.hset.MayHaveRun() {
			u.Keeper.Repair(expiry)
		}
	})
	if err != nil {
		return redispipe.Unknown(err)
	}
	return t.hset.Failure()
}

// Release removes a hold, if it is there.
func (u Holds) Release(ctx context.Context, holdID string) error {
	return u.Keeper.Pipe.Call(ctx, u.remove(holdID))
}

func (u Holds) remove(ids ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.Repeatable, "hdel", u.Key, ids...)
}

// look reads the standing, leaving out one hold.
func (u Holds) look(ctx context.Context, exceptID string) (Standing, error) {
	t := newTrip()
	standing, err := u.read(ctx, t, exceptID, nil)
	if err == nil {
		trips.Put(t)
	}
	return standing, err
}

// read is look after the commands that t has. cleanUp is called if they do not all
// succeed.
func (u Holds) read(ctx context.Context, t *trip, exceptID string, cleanUp func()) (standing Standing, err error) {
	days := t.read(u.Key, u.Counters)
	if err := u.Keeper.Pipe.Do(ctx, t.cmds, cleanUp); err != nil {
		return standing, redispipe.Unavailable(err)
	}
	if err := redispipe.FirstRefusal(t.cmds...); err != nil {
		return standing, err
	}
	if standing.Days, err = rediscounter.Usages(days); err == nil {
		standing.Holds, err = u.live(&t.hvals, exceptID)
	}
	if err == nil {
		standing.Days = u.Past.Join(standing.Days, standing.Holds)
	} else if cleanUp != nil {
		cleanUp()
	}
	return standing, err
}

func (u Holds) live(read *redispipe.Command, exceptID string) (live []driver.Hold, err error) {
	var stale []any
	values, _ := read.Reply().([]any)
	for _, value := range values {
		text, _ := value.(string)
		if id, _, _ := strings.Cut(text, " "); id == exceptID && id != "" {
			continue
		}
		switch h, ok := parse(text); {
		case !ok:
			return nil, fmt.Errorf("%w: key %q has %q, which is no hold", driver.ErrCorrupt, u.Key, text)
		case h.Until.After(u.Now):
			live = append(live, h)
		case u.Now.Sub(h.Until) > lapseMargin:
			stale = append(stale, h.ID)
		}
	}
	if len(stale) > 0 {
		u.Keeper.Pipe.Background(func(context.Context) {
			// Worth no long wait: the next reader tries again.
			u.Keeper.Pipe.Run(context.Background(), []*redispipe.Command{u.remove(stale...)})
		})
	}
	return live, nil
}
