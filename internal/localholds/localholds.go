// Package localholds carries out the calls of a [quota.HoldStore] on one user's holds, for
// the stores that decide in this process. They have the user's lock meanwhile, and keep the changes.
package localholds

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/daynumber"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
)

// A Table is the holds of one user. The zero value is empty.
type Table struct {
	table holds.Table
	// placed counts the placements since lapsed holds were last dropped.
	placed int
}

// A Change is what a call has done to a Table.
type Change struct {
	Put     quota.Hold // zero for none
	Removed []string
}

// Len returns the number of holds.
func (t *Table) Len() int { return t.table.Len() }

// Load adds a hold that was stored.
func (t *Table) Load(h quota.Hold) { t.table.Put(toDriver(h)) }

// All yields the holds, in no order.
func (t *Table) All() iter.Seq[quota.Hold] {
	return func(yield func(quota.Hold) bool) {
		for h := range t.table.All() {
			if !yield(fromDriver(h)) {
				return
			}
		}
	}
}

// Counts are the counters that a user's limits look at.
type Counts struct {
	Days    []quota.Usage
	Running quota.Usage
}

// Read gets the counts of a query from a function like [quota.Store.Range].
func Read(w quota.Window, withTotal bool, days func(user string, from, to quota.Day) ([]quota.Usage, error)) (counts Counts, err error) {
	if counts.Days, err = days(w.User, w.From, w.To); err != nil || !withTotal {
		return counts, err
	}
	total, err := days(w.User, quota.TotalDay(), quota.TotalDay())
	if err == nil {
		counts.Running = total[0]
	}
	return counts, err
}

// Find is [quota.HoldStore.FindHolds].
func (t *Table) Find(q quota.HoldQuery, counts Counts) quota.Room {
	return roomOf(t.table.Query(q.Name, q.Now), counts)
}

// Reserve is [quota.Store.Reserve].
func (t *Table) Reserve(now time.Time, days []quota.Usage, h quota.Hold, admit func(quota.Standing) bool) Change {
	if admit != nil {
		others := slices.DeleteFunc(driver.Map(t.table.Live(now), fromDriver), func(other quota.Hold) bool { return other.ID == h.ID })
		if !admit(quota.Standing{Days: days, Holds: others}) {
			return Change{}
		}
	}
	return t.put(h, now, nil)
}

// Place is [quota.HoldStore.PlaceHold], for a name that has not been used.
func (t *Table) Place(p quota.Placement, counts Counts) Change {
	placement := placementOf(p)
	if p.Admit != nil {
		placement.Admit = func(room driver.Room) bool { return p.Admit(roomOf(room, counts)) }
	}
	kept, _ := t.table.Offer(&placement, driver.Counts{})
	if kept.ID == "" {
		return Change{}
	}
	older := slices.DeleteFunc(t.table.Named(p.Name), func(id string) bool { return id == kept.ID })
	return t.put(fromDriver(kept), p.Now, older)
}

// put also removes the given holds, and now and then those that have lapsed. To look for
// them at each call would cost as much as the user has holds.
func (t *Table) put(h quota.Hold, now time.Time, removed []string) Change {
	const alwaysUpTo = 32
	t.placed++
	if t.Len() <= alwaysUpTo || 2*t.placed > t.Len() {
		t.placed = 0
		for other := range t.table.All() {
			if !other.Until.After(now) && other.ID != h.ID {
				removed = append(removed, other.ID)
			}
		}
	}
	change := t.remove(removed)
	h.Until = h.Until.Truncate(time.Millisecond)
	t.Load(h)
	change.Put = h
	return change
}

// Release is [quota.Store.Release].
func (t *Table) Release(id string) Change {
	if holds.IsName(id) {
		return t.remove(t.table.Named(id))
	}
	return t.remove([]string{id})
}

func (t *Table) remove(ids []string) Change {
	return Change{Removed: slices.DeleteFunc(ids, func(id string) bool { return !t.table.Delete(id) })}
}

// Kept returns the hold to store for a placement that fits, given the one that it has.
func Kept(p quota.Placement, own quota.Hold) quota.Hold {
	placement := placementOf(p)
	return fromDriver(placement.Kept(toDriver(own)))
}

func placementOf(p quota.Placement) driver.Placement {
	return driver.Placement{Window: driver.Window{Now: p.Now}, Hold: toDriver(p.Hold), Name: p.Name, Replaces: p.Replaces}
}

// Markers returns the ids that w leaves beside its own, which are none unless it commits a
// named hold. ttl is that of the store.
func Markers(w quota.Write, ttl time.Duration) []quota.SeenID {
	name := holds.NameOf(w.HoldID)
	if name == "" {
		return nil
	}
	first, second := holds.Markers(name)
	life := holds.MarkerLife(cmp.Or(w.IDWindow, ttl))
	return []quota.SeenID{{User: w.User, ID: first, TTL: life, Unsure: true}, {User: w.User, ID: second, TTL: life, Unsure: true}}
}

// CheckUnused returns [quota.ErrIDUsed] if p has a name that was committed.
func CheckUnused(p quota.Placement, stateOf func(id string) (quota.IDState, error)) error {
	if p.Name == "" {
		return nil
	}
	_, marker := holds.Markers(p.Name)
	event, eventErr := stateOf(p.EventID)
	marked, markerErr := stateOf(marker)
	if err := cmp.Or(eventErr, markerErr); err != nil || event == quota.IDAbsent && marked != quota.IDUnsure {
		return err
	}
	return quota.ErrIDUsed
}

func toDriver(h quota.Hold) driver.Hold {
	return driver.Hold{ID: h.ID, Day: driver.Day(daynumber.Of(h.Day) + 1), Amount: driver.Usage(h.Amount), Until: h.Until}
}

func fromDriver(h driver.Hold) quota.Hold {
	return quota.Hold{ID: h.ID, Day: daynumber.Day(int32(h.Day) - 1), Amount: quota.Usage(h.Amount), Until: h.Until}
}

func roomOf(r driver.Room, counts Counts) quota.Room {
	standing := quota.Standing{Days: counts.Days, Holds: driver.Map(r.Holds, fromDriver)}
	return quota.Room{Standing: standing, Running: counts.Running, Summed: r.Summed, Own: fromDriver(r.Own), Alone: r.Alone}
}
