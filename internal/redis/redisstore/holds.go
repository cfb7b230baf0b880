package redisstore

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A user's holds are the fields of one hash.
//
// Reserving writes the hold, reads all holds and then reads the counters. Committing
// counts and then removes the hold. So of two that race, the later sees the other as a
// hold, as counted, or as both, and never as neither. It takes no script, only that
// order, which [redispipe.Follows] keeps through redirects and retries.

const (
	// lapseMargin keeps the removal of a lapsed hold clear of its renewal by a
	// process whose clock is behind.
	lapseMargin = time.Minute
	// contentionWait is how long a reservation waits for holds that are in its
	// way and keep changing, which may be about to be refused themselves.
	contentionWait = 100 * time.Millisecond
)

func (s *Store) holdsKey(user string) string { return s.keys.Named(user, KindHolds, "") }

// holdsMillis returns the expiry that a new hold gives the hash. It must not cut short
// another's longer lease. The hash goes with its last field, so it lasts this long only
// if a hold is abandoned.
func holdsMillis(h driver.Hold, now time.Time) int64 {
	return redisexpiry.Millis(max(holds.MaxLease, h.Until.Sub(now)))
}

// Standing reads the holds and the counters, in one round trip.
func (s *Store) Standing(ctx context.Context, w driver.Window) (driver.Standing, error) {
	room, err := s.FindHolds(ctx, w, "", false)
	return room.Standing, err
}

// FindHolds is Standing for the hold of one name, unless that is empty.
func (s *Store) FindHolds(ctx context.Context, w driver.Window, name string, withTotal bool) (room driver.Room, err error) {
	if err := s.pipe.Enter(ctx); err != nil {
		return room, err
	}
	defer s.pipe.Leave()
	err = s.visit(ctx, &visit{Window: w, withTotal: withTotal, see: func(table *holds.Table, counts driver.Counts) {
		room = table.Query(name, w.Now)
		room.Days = counts.Days
		room.Running = counts.Running
	}})
	return room, err
}

// Reserve keeps h if admit accepts the standing without it, or is nil. It takes the id as
// it comes, even that of a named hold.
func (s *Store) Reserve(ctx context.Context, w driver.Window, h driver.Hold, admit func(driver.Standing) bool) error {
	if err := s.pipe.Enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	defer forget(driver.Key{User: w.User, Day: h.Day})
	if admit == nil {
		return s.putHold(ctx, w, h, nil)
	}
	p := driver.Placement{Window: w, Hold: h, Admit: func(room driver.Room) bool { return admit(room.Standing) }}
	return s.apply(ctx, &application{Placement: p, written: h, offer: offerAsItComes})
}

func offerAsItComes(table *holds.Table, p *driver.Placement, counts driver.Counts) (kept driver.Hold, asked driver.Room) {
	asked.Days = counts.Days
	asked.Holds = slices.DeleteFunc(table.Live(p.Now), func(other driver.Hold) bool { return other.ID == p.Hold.ID })
	if p.Admit(asked) {
		kept = p.Hold
	}
	return kept, asked
}

// PlaceHold returns the hold that it has kept, or the zero Hold.
func (s *Store) PlaceHold(ctx context.Context, p driver.Placement) (driver.Hold, error) {
	if err := s.pipe.Enter(ctx); err != nil {
		return driver.Hold{}, err
	}
	defer s.pipe.Leave()
	defer forget(driver.Key{User: p.User, Day: p.Hold.Day})
	a := &application{Placement: p, written: p.Hold, offer: (*holds.Table).Offer}
	if p.Name != "" {
		return s.placeNamed(ctx, a)
	}
	err := s.apply(ctx, a)
	if err != nil {
		return driver.Hold{}, err
	}
	return a.granted, nil
}

// An application is a hold that asks for room.
type application struct {
	driver.Placement
	// written is in Redis while it asks. It is the hold itself, or a trial.
	written driver.Hold
	// idKeys are read along with the first standing. See [visit].
	idKeys []string
	// offer is as [holds.Table.Offer].
	offer func(*holds.Table, *driver.Placement, driver.Counts) (kept driver.Hold, asked driver.Room)

	asked   driver.Room
	granted driver.Hold
	older   []string // the holds that its name had
	used    bool
}

// apply leaves a's hold in the store if it is granted, and otherwise removes it.
func (s *Store) apply(ctx context.Context, a *application) error {
	for tries := s.pipe.Tries(contentionWait); ; {
		v := &visit{Window: a.Window, hold: a.written, idKeys: a.idKeys, withTotal: a.WithTotal}
		v.see = func(table *holds.Table, counts driver.Counts) {
			a.used = v.ids.used()
			if a.used {
				return
			}
			a.older = table.Named(a.Name)
			a.granted, a.asked = a.offer(table, &a.Placement, counts)
			v.granted = a.granted
		}
		if err := s.visit(ctx, v); err != nil || a.granted.ID != "" {
			return err
		}
		// A removal that may still be on its way would take a second hold with it.
		remove := removeHolds(s.holdsKey(a.User), a.written.ID)
		err := s.pipe.Do(ctx, []*redispipe.Command{remove}, func() { s.abandon(a.Window, a.written) })
		if err != nil || remove.Err() != nil || remove.Unknown() != nil || a.used {
			return nil //nolint:nilerr // the refusal stands
		}
		if fits, err := s.awaitRoom(ctx, a, &tries); !fits {
			return err
		}
	}
}

// awaitRoom looks again while other holds are all that is in the way.
func (s *Store) awaitRoom(ctx context.Context, a *application, tries *redispipe.Tries) (fits bool, err error) {
	for a.fitsWithoutHolds() && tries.Wait(ctx) {
		last := a.asked
		var kept driver.Hold
		err := s.visit(ctx, &visit{Window: a.Window, withTotal: a.WithTotal, see: func(table *holds.Table, counts driver.Counts) {
			kept, a.asked = a.offer(table, &a.Placement, counts)
		}})
		if err != nil || kept.ID != "" {
			return err == nil, err
		}
		if sameHolds(a.asked.Holds, last.Holds) {
			return false, nil
		}
	}
	a.Admit(a.asked) // its last answer is the one that holds
	return false, nil
}

func (a *application) fitsWithoutHolds() bool {
	room := a.asked
	room.Holds = nil
	return a.Admit(room)
}

func sameHolds(a, b []driver.Hold) bool {
	byID := func(x, y driver.Hold) int { return strings.Compare(x.ID, y.ID) }
	return len(a) == len(b) && slices.Equal(slices.SortedFunc(slices.Values(a), byID), slices.SortedFunc(slices.Values(b), byID))
}

// abandon is for a hold that nobody will end. It goes as soon as Redis can be reached.
func (s *Store) abandon(w driver.Window, h driver.Hold) {
	key := s.holdsKey(w.User)
	s.pipe.Background(func(ctx context.Context) {
		s.pipe.Run(ctx, []*redispipe.Command{removeHolds(key, h.ID)})
		s.expiry.SetMissing(ctx, redisexpiry.Expiry{Key: key, Millis: holdsMillis(h, w.Now)})
	})()
}

// putHold writes h without looking, and then runs the commands after. cleanUp may be nil,
// and is called if they do not all succeed.
func (s *Store) putHold(ctx context.Context, w driver.Window, h driver.Hold, cleanUp func(), after ...*redispipe.Command) error {
	expiry := redisexpiry.Expiry{Key: s.holdsKey(w.User), Millis: holdsMillis(h, w.Now)}
	hset := redispipe.NewCommand(redispipe.Repeatable, "hset", expiry.Key, h.ID, formatHold(h))
	cmds := append([]*redispipe.Command{hset, redispipe.NewCommand(redispipe.InSequence, "pexpire", expiry.Key, expiry.Millis)}, after...)
	err := s.pipe.Do(ctx, cmds, func() {
		if hset.MayHaveRun() {
			s.expiry.Repair(expiry)
		}
		if cleanUp != nil {
			cleanUp()
		}
	})
	if err != nil {
		return redispipe.Unknown(err)
	}
	return hset.Failure()
}

// Release removes a hold, or those of a name.
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	if !holds.IsName(holdID) {
		return s.pipe.Call(ctx, removeHolds(s.holdsKey(user), holdID))
	}
	if err := s.pipe.Enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	return s.releaseName(ctx, user, holdID)
}

func removeHolds(key string, ids ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.Repeatable, "hdel", key, ids...)
}

// ScanHolders passes visit the users who have a hash of holds.
func (s *Store) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return s.pipe.Scan(ctx, s.keys.Glob(KindHolds, 0), func(keys []string) error {
		var users []string
		for _, key := range keys {
			if user, rest, ok := s.keys.ParseNamed(key, KindHolds); ok && rest == "" {
				users = append(users, user)
			}
		}
		if len(users) == 0 {
			return nil
		}
		return visit(users)
	})
}
