package mirror

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
)

// Holds are not mirrored: most last for seconds, and it would be wasted work. They are
// copied from store to store by a sync and by a change of lead. Only their ends are passed
// on, for those that the follower may have.

// dropCommittedEvery is well within the life of a commit's markers.
const dropCommittedEvery = 10 * time.Minute

// copyHolds gives the follower the leader's holds. It also removes from the follower those
// that were committed, or that it was given earlier and that have ended.
func (m *mirror) copyHolds(ctx context.Context) error {
	copyUsers := func(users []string) error { return m.copyHoldsOf(ctx, users) }
	if err := eachPage(m.holds.users(), copyUsers); err != nil {
		return err
	}
	if err := eachHolder(ctx, m.leader, copyUsers); err != nil {
		return err
	}
	return eachHolder(ctx, m.follower, func(users []string) error {
		return m.forEachOnFollower(ctx, len(users), func(ctx context.Context, i int) error {
			return dropCommitted(ctx, m.follower, m.follower, users[i])
		})
	})
}

// leaveHolds is for a mirror that ends in step, as the next process may start with the
// other store in the lead. To find all the holds in a Redis would take too long.
func (m *mirror) leaveHolds(ctx context.Context) error {
	if !m.inStep.Load() || m.lead != 0 || m.opts.SharedFirst {
		return nil
	}
	return eachHolder(ctx, m.leader, func(users []string) error { return m.copyHoldsOf(ctx, users) })
}

// copyChangedHolds brings copyHolds up to date, if changes have been watched since before it.
func (m *mirror) copyChangedHolds(ctx context.Context) error {
	return eachPage(m.holds.takeChanged(), func(users []string) error { return m.copyHoldsOf(ctx, users) })
}

func eachHolder(ctx context.Context, store Store, visit func(users []string) error) error {
	err := repage(func(yield func([]string) error) error { return store.ScanHolders(ctx, yield) }, func(users []string) error {
		return visit(slices.DeleteFunc(slices.Clone(users), func(user string) bool { return user == sourcesUser }))
	})
	if errors.Is(err, errors.ErrUnsupported) {
		return nil // Its holds are among those that the Pair remembers.
	}
	return err
}

func (m *mirror) copyHoldsOf(ctx context.Context, users []string) error {
	leading := make([][]driver.Hold, len(users))
	err := m.onLeader(ctx, func(ctx context.Context) error {
		return together(len(users), func(i int) (err error) {
			leading[i], err = m.leader.Holds(ctx, users[i])
			leading[i] = slices.DeleteFunc(leading[i], func(h driver.Hold) bool { return !m.moves(users[i], h) })
			return err
		})
	})
	if err != nil {
		return err
	}
	return m.forEachOnFollower(ctx, len(users), func(ctx context.Context, i int) error { return m.matchHolds(ctx, users[i], leading[i]) })
}

// moves reports whether to copy one of the leader's holds. A hold without a name is ended
// by its own process, which would never free a copy in another's LevelDB.
func (m *mirror) moves(user string, h driver.Hold) bool {
	toOwnStore := m.lead == 1 && !m.opts.SharedFirst
	return !holds.IsTrial(h.ID) && (!toOwnStore || holds.NameOf(h.ID) != "" || m.holds.isOwn(user, h.ID))
}

// copyOwnHolds is for a leader that cannot be read.
func (m *mirror) copyOwnHolds(ctx context.Context) error {
	return eachPage(m.holds.users(), func(users []string) error {
		return m.forEachOnFollower(ctx, len(users), func(ctx context.Context, i int) error {
			return m.placeHolds(ctx, users[i], m.holds.own(users[i]))
		})
	})
}

// matchHolds gives the follower the holds that the leader has of user.
func (m *mirror) matchHolds(ctx context.Context, user string, leading []driver.Hold) error {
	following, err := m.follower.Holds(ctx, user)
	if err != nil {
		return err
	}
	left := map[string]driver.Hold{} // in the follower alone
	for _, h := range following {
		left[h.ID] = h
	}
	var due []driver.Hold
	for _, h := range leading {
		// A resize renews the lease, so of two versions the later one ends later.
		if copied, ok := left[h.ID]; !ok || copied != h && !copied.Until.After(h.Until) {
			due = append(due, h)
		}
		m.holds.copied(user, h)
		delete(left, h.ID)
	}
	if err := m.placeHolds(ctx, user, due); err != nil {
		return err
	}
	ended := m.holds.copiesExcept(user, leading)
	if err := release(ctx, m.follower, user, slices.DeleteFunc(slices.Clone(ended), func(id string) bool { return left[id].ID == "" })); err != nil {
		return err
	}
	m.holds.forgetCopies(user, ended)
	return nil
}

// placeHolds leaves out those that the follower knows to be committed. In a fleet, the
// callback for a hold in this process's LevelDB can go to any other process.
//
// It looks again afterwards. Whoever passes a commit on sets its markers first and frees
// its name then, so one of the two finds what the other has written.
func (m *mirror) placeHolds(ctx context.Context, user string, due []driver.Hold) error {
	committed, err := committedAmong(ctx, m.follower, user, due)
	if err != nil {
		return err
	}
	due = slices.DeleteFunc(due, func(h driver.Hold) bool { return committed[h.ID] })
	err = eachPage(due, func(page []driver.Hold) error {
		return together(len(page), func(i int) error {
			m.holds.copied(user, page[i])
			return m.follower.PlaceHold(ctx, user, page[i], longBefore(page[i]))
		})
	})
	if err != nil {
		return err
	}
	if committed, err = committedAmong(ctx, m.follower, user, due); err != nil {
		return err
	}
	return release(ctx, m.follower, user, slices.Collect(maps.Keys(committed)))
}

// longBefore stands in for the time on the client's clock, which a Pair does not have. A
// store that is told so keeps h for the longest lease, and sweeps no other hold too soon.
func longBefore(h driver.Hold) time.Time {
	return slices.MinFunc([]time.Time{h.Until, time.Now()}, time.Time.Compare).Add(-holds.MaxLease)
}

// dropCommitted removes user's holds from one store, if another has seen them committed.
func dropCommitted(ctx context.Context, from, witness Store, user string) error {
	held, err := from.Holds(ctx, user)
	if err != nil {
		return err
	}
	committed, err := committedAmong(ctx, witness, user, held)
	if err != nil {
		return err
	}
	return release(ctx, from, user, slices.Collect(maps.Keys(committed)))
}

// dropCommittedElsewhere frees the holds of this process's own store that others have
// committed. Their markers last a day, and a hold for up to a week.
func (m *mirror) dropCommittedElsewhere(ctx context.Context) error {
	if m.lead != 0 || m.opts.SharedFirst {
		return nil
	}
	return eachHolder(ctx, m.leader, func(users []string) error {
		return within(ctx, m.opts.Timeout, func(ctx context.Context) error {
			return together(len(users), func(i int) error { return dropCommitted(ctx, m.leader, m.follower, users[i]) })
		})
	})
}

func (m *mirror) runHoldSweeper() {
	for pace.Sleep(m.ctx, dropCommittedEvery) {
		_ = m.dropCommittedElsewhere(m.ctx) // There is time for many more tries.
	}
}

// committedAmong returns the ids of the holds whose names store has the markers of.
func committedAmong(ctx context.Context, store Store, user string, held []driver.Hold) (map[string]bool, error) {
	var ids []string
	var markers []driver.UserID
	for _, h := range held {
		if name := holds.NameOf(h.ID); name != "" {
			_, marker := holds.Markers(name)
			ids = append(ids, h.ID)
			markers = append(markers, driver.UserID{User: user, ID: marker})
		}
	}
	committed := map[string]bool{}
	if len(markers) == 0 {
		return committed, nil
	}
	states, err := store.FindIDs(ctx, markers)
	if errors.Is(err, errors.ErrUnsupported) {
		return committed, nil
	}
	for i, state := range states {
		if state == driver.IDUnknown {
			committed[ids[i]] = true
		}
	}
	return committed, err
}

func release(ctx context.Context, store Store, user string, ids []string) error {
	return eachPage(ids, func(page []string) error {
		return together(len(page), func(i int) error { return store.Release(ctx, user, page[i]) })
	})
}

// endHolds passes on to the follower that holds or names have ended.
func (m *mirror) endHolds(ctx context.Context, ended []driver.UserID) error {
	return m.forEachOnFollower(ctx, len(ended), func(ctx context.Context, i int) error {
		err := m.follower.Release(ctx, ended[i].User, ended[i].ID)
		if err == nil {
			m.holds.forgetCopies(ended[i].User, []string{ended[i].ID})
		}
		return err
	})
}

// forEachOnFollower makes n calls of the follower, in the sender.
func (m *mirror) forEachOnFollower(ctx context.Context, n int, call func(ctx context.Context, i int) error) error {
	return m.do(ctx, func() error {
		return m.onFollower(func(ctx context.Context) error {
			return together(n, func(i int) error { return call(ctx, i) })
		})
	})
}

// together makes n calls at once, so that they can share round trips.
func together(n int, call func(i int) error) error {
	var calls sync.WaitGroup
	errs := make([]error, n)
	for i := range n {
		calls.Go(func() { errs[i] = call(i) })
	}
	calls.Wait()
	return cmp.Or(errs...)
}
