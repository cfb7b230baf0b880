package offline

import (
	"slices"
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
	known knowledge
	sent  sentIDs
	now   func() time.Time
	users userlock.Table[stripe, *stripe]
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
		st.pending[e.Key] = backlog{plus(b.sum, quota.Usage{Files: -e.Delta.Files, Bytes: -e.Delta.Bytes}), b.writes - 1}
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
}

// counted notes that Redis has w, which ends its hold.
func (v *view) counted(w quota.Write, total quota.Usage, call span) {
	st := v.users.Lock(w.User)
	defer st.Unlock()
	v.known.learn(w.Key, total, call)
	st.holds.Delete(w.User, w.HoldID)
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
	st.holds.Delete(e.User, e.HoldID)
	st.removePending(e)
}

func (v *view) learnDays(w quota.Window, days []quota.Usage, began uint64) {
	call := v.known.since(began)
	st := v.users.Lock(w.User)
	defer st.Unlock()
	for i, value := range days {
		v.known.learn(quota.Key{User: w.User, Day: w.From.AddDays(i)}, value, call)
	}
}

// standing returns the local view of a window, without one hold.
func (v *view) standing(st *stripe, w quota.Window, exceptID string) quota.Standing {
	standing := quota.Standing{Days: make([]quota.Usage, w.To.Sub(w.From)+1)}
	for i := range standing.Days {
		key := quota.Key{User: w.User, Day: w.From.AddDays(i)}
		known, _ := v.known.get(key)
		standing.Days[i] = plus(known, st.pending[key].sum)
	}
	for _, h := range st.holds.Of(w.User) {
		if h.ID != exceptID && h.live(w.Now) {
			standing.Holds = append(standing.Holds, h.Hold)
		}
	}
	return standing
}

// An overlay is what Redis lacks of a user's standing. It is taken before Redis
// is asked, so a write that is replayed meanwhile can show twice, but never go
// missing.
type overlay struct {
	now   time.Time
	days  map[int]quota.Usage // by index in the window
	holds []hold              // which replace any in Redis with the same id
}

func (st *stripe) overlay(w quota.Window, exceptID string) overlay {
	o := overlay{now: w.Now}
	for i := 0; len(st.pending) > 0 && i <= w.To.Sub(w.From); i++ {
		if b, ok := st.pending[quota.Key{User: w.User, Day: w.From.AddDays(i)}]; ok {
			if o.days == nil {
				o.days = map[int]quota.Usage{}
			}
			o.days[i] = b.sum
		}
	}
	for _, h := range st.holds.Of(w.User) {
		if h.ID != exceptID && (h.local || h.ended) {
			o.holds = append(o.holds, h)
		}
	}
	return o
}

func (o overlay) over(remote quota.Standing) quota.Standing {
	if len(o.days) == 0 && len(o.holds) == 0 {
		return remote
	}
	standing := quota.Standing{Days: slices.Clone(remote.Days), Holds: slices.Clone(remote.Holds)}
	for i, sum := range o.days {
		standing.Days[i] = plus(standing.Days[i], sum)
	}
	for _, own := range o.holds {
		standing.Holds = slices.DeleteFunc(standing.Holds, func(h quota.Hold) bool { return h.ID == own.ID })
		if own.live(o.now) {
			standing.Holds = append(standing.Holds, own.Hold)
		}
	}
	return standing
}
