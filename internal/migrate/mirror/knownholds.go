package mirror

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota/internal/concurrent/holdset"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
)

// knownHolds is the little that a Pair remembers of holds. The stores have the rest.
type knownHolds struct {
	mu sync.Mutex
	// placed are those that this process will end itself, for the case that the leader is
	// lost. Named ones are among them only if the leader cannot list its holds.
	placed holdset.Set[driver.Hold]
	// copies are those that both stores may have, with the ends of their leases. No other
	// hold may be taken from the follower for lack of it in the leader: it could be that
	// of another process.
	copies holdset.Set[time.Time]
	// changed has the users whose holds have changed, while the lead is about to.
	changed map[string]bool

	untilPrune int
}

// Held reports a hold that the leader has placed. listed says that ScanHolders finds it.
func (p *Pair) Held(user string, h driver.Hold, now time.Time, listed bool) {
	k := &p.holds
	k.mu.Lock()
	defer k.mu.Unlock()
	k.noteChange(user)
	if !listed || holds.Upload(h.ID) == h.ID {
		k.placed.Put(user, h.ID, h)
	}
	k.untilPrune--
	if k.untilPrune < 0 {
		k.untilPrune = 64 + k.placed.Keep(func(_, _ string, h driver.Hold) bool { return h.Until.After(now) })
		// A copy that has lapsed does no harm where it is.
		k.untilPrune += k.copies.Keep(func(_, _ string, until time.Time) bool { return until.After(now) })
	}
}

// Released reports the end of a hold, or of all that have a name.
func (p *Pair) Released(user, holdID string) {
	if mayBeCopied := p.holds.end(user, holdID); !mayBeCopied {
		return
	}
	if m := p.roles.Load().mirror; m != nil {
		m.note(func() { m.open.addEnded(driver.UserID{User: user, ID: holdID}, m.opts.MaxPending) })
	}
}

// end reports whether the follower may have the hold. Any process may have put a named one there.
func (k *knownHolds) end(user, holdID string) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.noteChange(user)
	if !holds.IsName(holdID) {
		k.placed.Delete(user, holdID)
		_, copied := k.copies.Of(user)[holdID]
		return copied
	}
	for id := range k.placed.Of(user) {
		if holds.NameOf(id) == holdID {
			k.placed.Delete(user, id)
		}
	}
	return true
}

func (k *knownHolds) noteChange(user string) {
	if k.changed != nil {
		k.changed[user] = true
	}
}

// watch notes the users whose holds change, until stop is called.
func (k *knownHolds) watch() (stop func()) {
	set := func(changed map[string]bool) {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.changed = changed
	}
	set(map[string]bool{})
	return func() { set(nil) }
}

func (k *knownHolds) takeChanged() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	users := slices.Collect(maps.Keys(k.changed))
	clear(k.changed)
	return users
}

// users returns those of whom it knows any hold.
func (k *knownHolds) users() []string {
	k.mu.Lock()
	defer k.mu.Unlock()
	users := slices.AppendSeq(slices.Collect(k.placed.Users()), k.copies.Users())
	slices.Sort(users)
	return slices.Compact(users)
}

func (k *knownHolds) own(user string) []driver.Hold {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Collect(maps.Values(k.placed.Of(user)))
}

func (k *knownHolds) isOwn(user, id string) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	_, own := k.placed.Of(user)[id]
	return own
}

func (k *knownHolds) copied(user string, h driver.Hold) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.copies.Put(user, h.ID, h.Until)
}

// copiesExcept returns the ids of user's copies that are not among the given holds.
func (k *knownHolds) copiesExcept(user string, held []driver.Hold) []string {
	k.mu.Lock()
	others := maps.Clone(k.copies.Of(user))
	k.mu.Unlock()
	for _, h := range held {
		delete(others, h.ID)
	}
	return slices.Collect(maps.Keys(others))
}

func (k *knownHolds) forgetCopies(user string, ids []string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, id := range ids {
		k.copies.Delete(user, id)
	}
}

// assumeCopies is for a new Pair. An earlier process may have copied any hold that is in
// the first store, unless others share that.
func (p *Pair) assumeCopies(ctx context.Context) error {
	if p.opts.SharedFirst {
		return nil
	}
	return eachHolder(ctx, p.stores[0], func(users []string) error {
		for _, user := range users {
			held, err := p.stores[0].Holds(ctx, user)
			if err != nil {
				return err
			}
			for _, h := range held {
				p.holds.copied(user, h)
			}
		}
		return nil
	})
}
