package quota

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// SwitchOptions configure a [Switch]. The zero value works.
type SwitchOptions struct {
	// MaxPending bounds the writes that wait to be mirrored, and likewise the
	// counters and event ids that wait to be mended. Beyond it the Switch
	// remembers only their days, and mends those whole. Default 100,000.
	MaxPending int
	// Timeout limits each call that the Switch makes of its own accord. Default
	// 5 seconds.
	Timeout time.Duration
	// Settle is how long a write that got no answer is given to land, once its
	// store answers again, before the lead can change. Default 2 seconds.
	Settle time.Duration
	// CompareEvery has one read in so many compared across the stores. Default
	// 100; negative compares none.
	CompareEvery int
	// SyncRate is the most counters and ids a second that [Switch.Sync] and
	// [Switch.SetMode] go through. Default 50,000; negative is no limit.
	SyncRate int

	// Owns is for processes that each have a LevelDB and share one Redis. It
	// reports whether all of a user's writes pass through this Switch. Those of
	// other users are mirrored, but their counters are never compared, mended
	// or synced, which would wipe what other processes wrote. Default all.
	Owns func(user string) bool
	// KeepExtra makes Sync leave alone the counters that only the follower has.
	// By default it sets them to zero.
	KeepExtra bool

	// Logger defaults to [slog.Default].
	Logger   *slog.Logger
	Observer Observer
}

// A Switch is a [Store] that moves a live service from one store to another,
// and back. The leading store gives every answer. In the modes [Both] and
// [BothRedisFirst] the other follows in the background, and can neither slow
// nor fail a caller: what it misses is copied from the leader when it returns.
type Switch struct {
	stores [2]Store // LevelDB, Redis
	opts   SwitchOptions

	roles   atomic.Pointer[switchRoles]
	traffic *traffic
	holds   *holdBook
	stats   *switchStats

	changing     turn
	cancelChange atomic.Pointer[context.CancelCauseFunc]
	close        func() error
}

type switchRoles struct {
	mode   Mode
	leader Store
	mirror *mirror // nil while no store follows
}

var _ Store = (*Switch)(nil)

// NewSwitch returns a Switch that owns both stores. They can be any two: the
// names only match those of the modes. opts may be nil.
func NewSwitch(leveldb, redis Store, mode Mode, opts *SwitchOptions) (*Switch, error) {
	o := orZero(opts)
	switch {
	case leveldb == nil || redis == nil:
		return nil, invalidf("a Switch needs two stores")
	case o.MaxPending < 0 || o.Timeout < 0 || o.Settle < 0:
		return nil, invalidf("MaxPending, Timeout and Settle cannot be negative")
	case mode.validate() != nil:
		return nil, mode.validate()
	}
	o.MaxPending = cmp.Or(o.MaxPending, 100_000)
	o.Timeout = cmp.Or(o.Timeout, 5*time.Second)
	o.Settle = cmp.Or(o.Settle, 2*time.Second)
	o.CompareEvery = cmp.Or(o.CompareEvery, 100)
	o.SyncRate = cmp.Or(o.SyncRate, 50_000)
	if o.Owns == nil {
		o.Owns = func(string) bool { return true }
	}
	s := &Switch{
		stores: [2]Store{leveldb, redis}, opts: o,
		traffic: newTraffic(), holds: newHoldBook(), changing: newTurn(),
		stats: &switchStats{logger: cmp.Or(o.Logger, slog.Default()), observe: o.Observer.Mirror},
	}
	s.close = sync.OnceValue(s.shutDown)
	s.enterMode(mode)
	return s, nil
}

func (s *Switch) enterMode(mode Mode) {
	roles := &switchRoles{mode: mode, leader: s.stores[mode.lead()]}
	if mode.mirrors() {
		roles.mirror = s.startMirror(mode)
	}
	s.roles.Store(roles)
}

// Mode returns the current mode.
func (s *Switch) Mode() Mode { return s.roles.Load().mode }

// Stores returns the leading store, and then the following one if the mode has
// one.
func (s *Switch) Stores() []Store {
	roles := s.roles.Load()
	if !roles.mode.mirrors() {
		return []Store{roles.leader}
	}
	return []Store{roles.leader, roles.mirror.follower}
}

// Flush mirrors the writes made so far and mends what the follower has missed.
// It tries once, and returns the error of a store that fails.
func (s *Switch) Flush(ctx context.Context) error {
	if m := s.roles.Load().mirror; m != nil {
		return m.mend(ctx)
	}
	return nil
}

// Close waits for the writes under way, gives the follower
// [SwitchOptions.Timeout] to catch up, and closes both stores. What the follower
// still lacks then is logged, and left to a later [Switch.Sync].
func (s *Switch) Close() error { return s.close() }

func (s *Switch) shutDown() error {
	s.traffic.close()
	s.interruptChange(ErrClosed)
	_ = s.changing.take(context.Background()) // fails only when its context ends
	defer s.changing.give()

	roles := s.roles.Load()
	if roles.mirror != nil {
		roles.mirror.retire(ErrClosed)
	}
	err := roles.leader.Close()
	if err := s.stores[1-roles.mode.lead()].Close(); err != nil {
		s.stats.logger.Warn("quota: the store that does not lead failed to close", "error", err)
	}
	return err
}

// write runs change on the leader. Until it returns, the lead stays where it is
// and nothing of the users is copied.
func (s *Switch) write(ctx context.Context, users []string, change func(leader Store) error) error {
	var room [1]stripe
	stripes := s.traffic.stripes(room[:0], users)
	if err := s.traffic.enter(ctx, stripes); err != nil {
		return err
	}
	defer s.traffic.leave(stripes)
	return change(s.roles.Load().leader)
}

// writeEach is write for a call that has an outcome for each item. It returns
// the error that kept the call from being made.
func writeEach[T any](ctx context.Context, s *Switch, items []T, userOf func(T) string, change func(leader Store)) error {
	return s.write(ctx, mapSlice(items, userOf), func(leader Store) error {
		change(leader)
		return nil
	})
}

func mapSlice[T, U any](items []T, f func(T) U) []U {
	mapped := make([]U, len(items))
	for i, item := range items {
		mapped[i] = f(item)
	}
	return mapped
}

// Add implements [Store].
func (s *Switch) Add(ctx context.Context, w Write) (result Result) {
	result.Err = s.write(ctx, []string{w.User}, func(leader Store) error {
		result = leader.Add(ctx, w)
		s.counted([]Write{w}, []Result{result})
		return result.Err
	})
	return result
}

// Apply implements [Store].
func (s *Switch) Apply(ctx context.Context, writes []Write) (results []Result) {
	err := writeEach(ctx, s, writes, func(w Write) string { return w.User }, func(leader Store) {
		results = leader.Apply(ctx, writes)
		s.counted(writes, results)
	})
	if err != nil {
		return mapSlice(writes, func(Write) Result { return Result{Err: err} })
	}
	return results
}

func (s *Switch) counted(writes []Write, results []Result) {
	for i, w := range writes {
		if w.HoldID != "" && results[i].Err == nil {
			s.holds.remove(w.User, w.HoldID)
		}
	}
	if m := s.roles.Load().mirror; m != nil {
		m.follow(writes, results)
	}
}

// Range implements [Store].
func (s *Switch) Range(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	roles := s.roles.Load()
	values, err := roles.leader.Range(ctx, user, from, to)
	if err == nil && roles.mirror != nil {
		roles.mirror.sample(user, from, to)
	}
	return values, err
}

// Standing implements [Store].
func (s *Switch) Standing(ctx context.Context, w Window) (Standing, error) {
	return s.roles.Load().leader.Standing(ctx, w)
}

// Reserve implements [Store]. A hold is not mirrored, but moves with the lead.
func (s *Switch) Reserve(ctx context.Context, w Window, h Hold, admit func(Standing) bool) error {
	placed, watched := true, admit
	if admit != nil {
		watched = func(standing Standing) bool {
			placed = admit(standing)
			return placed
		}
	}
	return s.write(ctx, []string{w.User}, func(leader Store) error {
		err := leader.Reserve(ctx, w, h, watched)
		if err == nil && placed {
			s.holds.add(w, h)
		}
		return err
	})
}

// Release implements [Store].
func (s *Switch) Release(ctx context.Context, user, holdID string) error {
	return s.write(ctx, []string{user}, func(leader Store) error {
		s.holds.remove(user, holdID)
		return leader.Release(ctx, user, holdID)
	})
}

// Scan implements [Store].
func (s *Switch) Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error {
	return s.roles.Load().leader.Scan(ctx, from, to, visit)
}

// Lookup implements [Store].
func (s *Switch) Lookup(ctx context.Context, keys []Key) ([]Counter, error) {
	return s.roles.Load().leader.Lookup(ctx, keys)
}

// Correct implements [Store]. The follower gets the corrected values.
func (s *Switch) Correct(ctx context.Context, corrections []Correction) (errs []error) {
	err := writeEach(ctx, s, corrections, func(c Correction) string { return c.User }, func(leader Store) {
		errs = leader.Correct(ctx, corrections)
		for i, c := range corrections {
			if errs[i] == nil || errors.Is(errs[i], ErrOutcomeUnknown) {
				s.overwrote(c.Key, errs[i])
			}
		}
	})
	if err != nil {
		return mapSlice(corrections, func(Correction) error { return err })
	}
	return errs
}

// Put implements [Store].
func (s *Switch) Put(ctx context.Context, counters []Counter) error {
	return s.write(ctx, mapSlice(counters, func(c Counter) string { return c.User }), func(leader Store) error {
		err := leader.Put(ctx, counters)
		for _, c := range counters {
			s.overwrote(c.Key, err)
		}
		return err
	})
}

func (s *Switch) overwrote(key Key, err error) {
	if m := s.roles.Load().mirror; m != nil {
		m.mendLater([]Key{key}, err)
	}
}

// ScanIDs implements [Store].
func (s *Switch) ScanIDs(ctx context.Context, visit func([]SeenID) error) error {
	return s.roles.Load().leader.ScanIDs(ctx, visit)
}

// PutIDs implements [Store].
func (s *Switch) PutIDs(ctx context.Context, ids []SeenID) error {
	return s.write(ctx, mapSlice(ids, func(id SeenID) string { return id.User }), func(leader Store) error {
		err := leader.PutIDs(ctx, ids)
		if m := s.roles.Load().mirror; m != nil && err == nil {
			m.putLater(ids)
		}
		return err
	})
}

// TTL returns that of the leading store.
func (s *Switch) TTL() time.Duration { return s.roles.Load().leader.TTL() }
