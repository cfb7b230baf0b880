package offline

import (
	"slices"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/holds"
)

// A hold is one that this process has placed or ended. With none of its flags, Redis is
// still deciding on it.
type hold struct {
	quota.Hold
	eventID string    // of a named one that is local
	lapses  time.Time // on the store's clock
	inRedis bool
	local   bool // it was granted or renewed offline
	ended   bool // it is kept only to hide its copy in Redis
	// committed says that a pending write will remove that copy, once it has counted.
	committed bool
}

func (h hold) live(now time.Time) bool { return !h.ended && h.Until.After(now) }

// isShared reports whether any process may have ended h without our knowing.
func (h hold) isShared() bool { return h.inRedis && !h.local && !h.ended && holds.NameOf(h.ID) != "" }

// A stripe keeps a named hold under its name, so these take an id or a name.

func (st *stripe) holdOf(user, id string) hold { return st.holds.Of(user)[holds.Freed(id)] }

func (st *stripe) putHold(user string, h hold) { st.holds.Put(user, holds.Freed(h.ID), h) }

func (st *stripe) deleteHold(user, id string) { st.holds.Delete(user, holds.Freed(id)) }

// endHold frees the room, and reports whether Redis has yet to be told. Redis can have a
// named hold that this process has never seen.
func (st *stripe) endHold(user, id string, now time.Time) bool {
	h := st.holdOf(user, id)
	switch {
	case h.ended:
		return false
	case holds.NameOf(id) != "":
		h = hold{Hold: quota.Hold{ID: id}, lapses: now.Add(holds.MaxLease), inRedis: true}
	case !h.inRedis:
		st.deleteHold(user, id)
		return false
	}
	h.ended = true
	st.putHold(user, h)
	return true
}

// commitHold is endHold for a pending write.
func (st *stripe) commitHold(e *entry, now time.Time) {
	st.endHold(e.User, e.HoldID, now)
	if h := st.holdOf(e.User, e.HoldID); h.ended {
		h.committed = true
		st.putHold(e.User, h)
	}
}

// sweepHolds forgets the holds of reservations that nobody ended.
func (v *view) sweepHolds() {
	now := v.now()
	v.users.Each(func(st *stripe) { st.holds.Keep(func(_, _ string, h hold) bool { return !now.After(h.lapses) }) })
}

// Another process usually commits a named hold, and this one never hears of it. A hold
// that is wrongly remembered would lock its user out during an outage, while one that is
// forgotten too soon only leaves more room. So shared holds are forgotten at the first sign
// that they may have ended, and when maxShared others have come after them.
const maxShared = 2048

// sharedHolds is a ring of the latest.
type sharedHolds struct {
	mu   sync.Mutex
	ring [maxShared]quota.UserID
	next int
}

// limitShared takes in a hold that Redis has placed. The caller has no stripe locked.
func (v *view) limitShared(user, id string) {
	if holds.NameOf(id) == "" {
		return
	}
	v.shared.mu.Lock()
	oldest := v.shared.ring[v.shared.next]
	v.shared.ring[v.shared.next] = quota.UserID{User: user, ID: id}
	v.shared.next = (v.shared.next + 1) % maxShared
	v.shared.mu.Unlock()

	st := v.users.Lock(oldest.User)
	defer st.Unlock()
	if h := st.holdOf(oldest.User, oldest.ID); h.isShared() && h.ID == oldest.ID {
		st.deleteHold(oldest.User, oldest.ID)
	}
}

// forgetShared keeps as many of user's shared holds as fit into held, which is all that
// Redis had of that user.
func (st *stripe) forgetShared(user string, held []quota.Hold) {
	if len(st.holds.Of(user)) == 0 {
		return
	}
	var left quota.Usage
	for _, h := range held {
		left = plus(left, h.Amount)
	}
	for key, h := range st.holds.Of(user) {
		switch {
		case !h.isShared():
		case h.Amount.Files <= left.Files && h.Amount.Bytes <= left.Bytes:
			left = minus(left, h.Amount)
		default:
			st.holds.Delete(user, key)
		}
	}
}

// room returns the local view.
func (v *view) room(st *stripe, q quota.HoldQuery) (room quota.Room) {
	valueOf := func(key quota.Key) quota.Usage {
		known, _ := v.known.get(key)
		return plus(known, st.pending[key].sum)
	}
	room.Days = make([]quota.Usage, q.To.Sub(q.From)+1)
	for i := range room.Days {
		room.Days[i] = valueOf(quota.Key{User: q.User, Day: q.From.AddDays(i)})
	}
	if q.WithTotal {
		room.Running = valueOf(totalKeyOf(q.User))
	}
	for key, h := range st.holds.Of(q.User) {
		switch {
		case key != holds.Freed(q.Name):
			if h.live(q.Now) {
				room.Holds = append(room.Holds, h.Hold)
			}
		case !h.ended && (h.inRedis || h.local):
			room.Own = h.Hold
		}
	}
	return room
}

// An overlay is what Redis lacks of a user's standing. It is taken before Redis
// is asked, so a write that is replayed meanwhile can show twice, but never go
// missing.
type overlay struct {
	now   time.Time
	days  map[int]quota.Usage // by index in the window
	total backlog
	holds map[string]hold // which replace any in Redis with the same id or name
	own   hold            // likewise for the reservation that asks
}

func (st *stripe) overlay(q quota.HoldQuery) overlay {
	o := overlay{now: q.Now}
	if q.WithTotal {
		o.total = st.pending[totalKeyOf(q.User)]
	}
	for i := 0; len(st.pending) > 0 && i <= q.To.Sub(q.From); i++ {
		if b, ok := st.pending[quota.Key{User: q.User, Day: q.From.AddDays(i)}]; ok {
			if o.days == nil {
				o.days = map[int]quota.Usage{}
			}
			o.days[i] = b.sum
		}
	}
	for key, h := range st.holds.Of(q.User) {
		switch {
		case !h.local && !h.ended:
		case key == holds.Freed(q.Name):
			o.own = h
		case o.holds == nil:
			o.holds = map[string]hold{key: h}
		default:
			o.holds[key] = h
		}
	}
	return o
}

func (o overlay) hasWrites() bool { return len(o.days) > 0 || o.total.writes > 0 }

func (o overlay) overRoom(room quota.Room) quota.Room {
	room.Running = plus(room.Running, o.total.sum)
	if len(o.days) > 0 {
		room.Days = slices.Clone(room.Days)
	}
	for i, sum := range o.days {
		room.Days[i] = plus(room.Days[i], sum)
	}
	if len(o.holds) > 0 {
		room.Holds = slices.DeleteFunc(slices.Clone(room.Holds), func(h quota.Hold) bool { return o.holds[holds.Freed(h.ID)].ID != "" })
	}
	for _, h := range o.holds {
		if h.live(o.now) {
			room.Holds = append(room.Holds, h.Hold)
		}
	}
	if o.own.ID != "" {
		room.Own, room.Alone = quota.Hold{}, false
	}
	if o.own.ID != "" && !o.own.ended {
		room.Own = o.own.Hold
	}
	return room
}
