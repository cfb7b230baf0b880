package offline

import (
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/holdset"
	"github.com/quota/quota/internal/concurrent/userlock"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/keyspace"
)

// A view is what this process knows of each user: last values, pending writes
// and its own holds.
type view struct {
	known  knowledge
	sent   sentIDs
	now    func() time.Time
	shared sharedHolds
	users  userlock.Table[stripe, *stripe]
}

// A stripe is the users that share a lock.
type stripe struct {
	sync.Mutex
	pending map[quota.Key]backlog
	ids     map[quota.UserID]bool // of pending writes
	holds   holdset.Set[hold]
}

// A backlog is the pending writes of one counter.
type backlog struct {
	sum    quota.Usage
	writes int
}

func plus(a, b quota.Usage) quota.Usage { return quota.Usage(driver.Usage(a).Plus(driver.Usage(b))) }

func minus(a, b quota.Usage) quota.Usage { return quota.Usage(driver.Usage(a).Minus(driver.Usage(b))) }

func newView(opts Options, ttl time.Duration) (*view, error) {
	values, err := keyspace.New(&keyspace.Options{Now: opts.Now, MaxMemory: opts.MaxKnownMemory, Policy: keyspace.AllKeysLRU})
	if err != nil {
		return nil, err
	}
	ids, err := keyspace.New(&keyspace.Options{Now: opts.Now, MaxMemory: max(opts.MaxKnownMemory/4, 1), Policy: keyspace.AllKeysLRU})
	if err != nil {
		values.Close()
		return nil, err
	}
	return &view{known: knowledge{values: values, ttl: ttl}, sent: sentIDs{ids, ttl}, now: opts.Now}, nil
}

func (v *view) close() {
	v.known.values.Close()
	v.sent.states.Close()
}

func (st *stripe) isPending(user, id string) bool { return st.ids[quota.UserID{User: user, ID: id}] }

func (st *stripe) addPending(e *entry) {
	if st.pending == nil {
		st.pending, st.ids = map[quota.Key]backlog{}, map[quota.UserID]bool{}
	}
	st.changeBacklog(e.Key, e.Delta, 1)
	if e.withTotal {
		st.changeBacklog(e.totalKey(), e.Running, 1)
	}
	st.ids[quota.UserID{User: e.User, ID: e.ID}] = true
}

func (st *stripe) removePending(e *entry) {
	delete(st.ids, quota.UserID{User: e.User, ID: e.ID})
	st.changeBacklog(e.Key, minus(quota.Usage{}, e.Delta), -1)
	if e.withTotal {
		st.changeBacklog(e.totalKey(), minus(quota.Usage{}, e.Running), -1)
	}
	if len(st.pending) == 0 {
		st.pending, st.ids = nil, nil // a map never shrinks
	}
}

func (st *stripe) changeBacklog(key quota.Key, delta quota.Usage, writes int) {
	if b := st.pending[key]; b.writes+writes > 0 {
		st.pending[key] = backlog{plus(b.sum, delta), b.writes + writes}
	} else {
		delete(st.pending, key)
	}
}

// restore takes in a write that an earlier process left.
func (v *view) restore(e *entry) {
	st := v.users.Lock(e.User)
	defer st.Unlock()
	v.known.learnResult(e.write, e.known, v.known.since(v.known.tick()))
	st.addPending(e)
	st.commitHold(e, v.now())
}

// counted notes that Redis has w, which ends its hold.
func (v *view) counted(w write, result quota.TotalResult, call span) {
	st := v.users.Lock(w.User)
	defer st.Unlock()
	if before := v.known.learnResult(w, result, call); plus(before, w.Delta) != result.Total {
		st.forgetShared(w.User, nil)
	}
	st.deleteHold(w.User, w.HoldID)
}

// settle is counted for a pending write, which may also have been given up.
func (v *view) settle(e *entry, result quota.TotalResult, call span) {
	st := v.users.Lock(e.User)
	defer st.Unlock()
	if result.Err == nil {
		v.known.learnResult(e.write, result, call)
	}
	if !e.madeID {
		v.sent.note(e.Write, result.Result)
	}
	st.deleteHold(e.User, e.HoldID)
	st.removePending(e)
}

// learn takes in a reading of a user's days and holds.
func (v *view) learn(q quota.HoldQuery, read quota.Room, began uint64) {
	if read.Days == nil {
		return // Redis has not answered.
	}
	st := v.users.Lock(q.User)
	defer st.Unlock()
	v.learnValues(q, read, began)
	st.forgetShared(q.User, read.Holds)
}

// learnDays is learn for a reading without the holds. A day that has changed may have
// any of them in it.
func (v *view) learnDays(q quota.HoldQuery, read quota.Room, began uint64) {
	st := v.users.Lock(q.User)
	defer st.Unlock()
	if changed := v.learnValues(q, read, began); changed {
		st.forgetShared(q.User, nil)
	}
}

func (v *view) learnValues(q quota.HoldQuery, read quota.Room, began uint64) (changed bool) {
	call := v.known.since(began)
	if q.WithTotal {
		v.known.learn(totalKeyOf(q.User), read.Running, call)
	}
	for i, value := range read.Days {
		if before := v.known.learn(quota.Key{User: q.User, Day: q.From.AddDays(i)}, value, call); before != value {
			changed = true
		}
	}
	return changed
}
