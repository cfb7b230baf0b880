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
	b := st.pending[e.Key]
	st.pending[e.Key] = backlog{plus(b.sum, e.Delta), b.writes + 1}
	st.ids[quota.UserID{User: e.User, ID: e.ID}] = true
}

func (st *stripe) removePending(e *entry) {
	delete(st.ids, quota.UserID{User: e.User, ID: e.ID})
	if b := st.pending[e.Key]; b.writes > 1 {
		st.pending[e.Key] = backlog{minus(b.sum, e.Delta), b.writes - 1}
	} else if delete(st.pending, e.Key); len(st.pending) == 0 {
		st.pending, st.ids = nil, nil // a map never shrinks
	}
}

// restore takes in a write that an earlier process left.
func (v *view) restore(e *entry) {
	st := v.users.Lock(e.User)
	defer st.Unlock()
	v.known.learn(e.Key, e.known, v.known.since(v.known.tick()))
	st.addPending(e)
	st.commitHold(e, v.now())
}

// counted notes that Redis has w, which ends its hold.
func (v *view) counted(w quota.Write, total quota.Usage, call span) {
	st := v.users.Lock(w.User)
	defer st.Unlock()
	if before := v.known.learn(w.Key, total, call); plus(before, w.Delta) != total {
		st.forgetShared(w.User, nil)
	}
	st.deleteHold(w.User, w.HoldID)
}

// settle is counted for a pending write, which may also have been given up.
func (v *view) settle(e *entry, result quota.Result, call span) {
	st := v.users.Lock(e.User)
	defer st.Unlock()
	if result.Err == nil {
		v.known.learn(e.Key, result.Total, call)
	}
	if !e.madeID {
		v.sent.note(e.Write, result)
	}
	st.deleteHold(e.User, e.HoldID)
	st.removePending(e)
}

// learn takes in a reading of a user's days and holds.
func (v *view) learn(w quota.Window, read quota.Standing, began uint64) {
	if read.Days == nil {
		return // Redis has not answered.
	}
	st := v.users.Lock(w.User)
	defer st.Unlock()
	v.learnValues(w, read.Days, began)
	st.forgetShared(w.User, read.Holds)
}

// learnDays is learn for a reading without the holds. A day that has changed may have
// any of them in it.
func (v *view) learnDays(w quota.Window, read quota.Standing, began uint64) {
	st := v.users.Lock(w.User)
	defer st.Unlock()
	if changed := v.learnValues(w, read.Days, began); changed {
		st.forgetShared(w.User, nil)
	}
}

func (v *view) learnValues(w quota.Window, days []quota.Usage, began uint64) (changed bool) {
	call := v.known.since(began)
	for i, value := range days {
		if before := v.known.learn(quota.Key{User: w.User, Day: w.From.AddDays(i)}, value, call); before != value {
			changed = true
		}
	}
	return changed
}
