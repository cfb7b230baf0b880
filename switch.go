package quota

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/mirror"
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
	// CompareWrites also has a few of the counters that were just written compared
	// each second, for a process that makes no reads.
	CompareWrites bool
	// SyncRate is the most counters and ids a second that [Switch.Sync] and
	// [Switch.SetMode] go through. Default 50,000; negative is no limit.
	SyncRate int

	// Owns reports whether all of a user's writes pass through this Switch. It is
	// needed only where shares cannot tell processes apart: with a store that is
	// no [ShareStore], or a first store that processes share. There the counters
	// of other users are mirrored, and never compared, mended or synced. They are
	// never overwritten anywhere. Default all.
	Owns func(user string) bool
	// KeepExtra makes a sync leave alone the counters that only the follower has,
	// where it would ask about them, or with [Overwrite] set them to zero.
	KeepExtra bool

	// Logger defaults to [slog.Default].
	Logger   *slog.Logger
	Observer Observer
}

// A Switch is a [Store] that moves a live service from one store to another,
// and back. The leading store gives every answer. In the modes [Both] and
// [BothRedisFirst] the other follows in the background. If it is down, calls
// still succeed, and what it misses is added when it returns. Only Correct and
// CorrectedWithin wait for it, for at most [SwitchOptions.Timeout], to learn which
// counters it has corrected.
//
// Many processes can each have a Switch from a LevelDB of their own to one Redis.
// If both stores are a [ShareStore], each LevelDB's counts are its share of the
// Redis counters, and a Switch changes no share but its own. Otherwise it
// copies only what raises a counter, and not even that if another Switch may have
// written the counter.
type Switch struct {
	stores [2]Store      // LevelDB, Redis
	holds  [2]HoldStore  // the same again
	totals [2]TotalStore // likewise, or nils unless both keep totals
	pair   *mirror.Pair
	logger *slog.Logger
	close  func() error
	// timeout is [SwitchOptions.Timeout].
	timeout time.Duration
	// progressLead is the store that has the consumers' latest records.
	progressLead atomic.Int32
	// correctedAt is when each store last took a correction as the leader, or nil.
	correctedAt [2]atomic.Pointer[time.Time]
}

var _ Store = (*Switch)(nil)

// NewSwitch returns a Switch that owns both stores. They can be any two: the
// names only match those of the modes. opts may be nil. A mode that the stores'
// records contradict is no error: see [SwitchStatus.Stale].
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
	ownsAll := o.Owns == nil
	if ownsAll {
		o.Owns = func(string) bool { return true }
	}
	s := &Switch{stores: [2]Store{leveldb, redis}, logger: cmp.Or(o.Logger, slog.Default()), timeout: cmp.Or(o.Timeout, 5*time.Second)}
	s.holds = [2]HoldStore{withHolds(leveldb, s.logger), withHolds(redis, s.logger)}
	if totals := [2]TotalStore{totalsOf(s.holds[0]), totalsOf(s.holds[1])}; totals[0] != nil && totals[1] != nil {
		s.totals = totals
	}
	_, sharedFirst := As[redisLayout](leveldb)
	s.pair = mirror.New([2]mirror.Store{mirrorStore{leveldb, s.holds[0], s.totals[0]}, mirrorStore{redis, s.holds[1], s.totals[1]}}, shareStores(s.stores), modeRoles[mode], mirror.Options{
		MaxPending: cmp.Or(o.MaxPending, 100_000), Timeout: s.timeout, Settle: cmp.Or(o.Settle, 2*time.Second),
		CompareEvery: cmp.Or(o.CompareEvery, 100), SyncRate: cmp.Or(o.SyncRate, 50_000),
		Owns: o.Owns, OwnsAll: ownsAll, KeepExtra: o.KeepExtra, Logger: s.logger, Observe: o.Observer.Mirror,
		TTL: max(leveldb.TTL(), redis.TTL()), SharedFirst: sharedFirst, CompareWrites: o.CompareWrites,
	})
	s.progressLead.Store(int32(modeRoles[mode].Lead))
	s.close = sync.OnceValue(func() error {
		s.pair.Stop()
		err := s.leader().Close()
		if err := s.stores[1-s.pair.Mode().Lead].Close(); err != nil {
			s.logger.Warn("quota: the store that does not lead failed to close", "error", err)
		}
		return err
	})
	return s, nil
}

func (s *Switch) leader() Store { return s.stores[s.pair.Mode().Lead] }

// Mode returns the current mode.
func (s *Switch) Mode() Mode { return modeOf(s.pair.Mode()) }

// Stores returns the leading store, and then the following one if the mode has
// one.
func (s *Switch) Stores() []Store {
	mode := s.pair.Mode()
	if !mode.Mirrors {
		return []Store{s.stores[mode.Lead]}
	}
	return []Store{s.stores[mode.Lead], s.stores[1-mode.Lead]}
}

// Idle returns the store that the mode leaves alone, or nil if it uses both. That
// store keeps what it had, and a later mode may bring it back.
func (s *Switch) Idle() Store {
	mode := s.pair.Mode()
	if mode.Mirrors {
		return nil
	}
	return s.stores[1-mode.Lead]
}

// Flush mirrors the writes made so far and mends what the follower has missed.
// It tries once, and returns the error of a store that fails.
func (s *Switch) Flush(ctx context.Context) error { return s.pair.Flush(ctx) }

// Close waits for the writes under way, gives the follower
// [SwitchOptions.Timeout] to catch up, and closes both stores. What the follower
// still lacks then is logged, and left to a later [Switch.Sync].
func (s *Switch) Close() error { return s.close() }

// Add implements [Store].
func (s *Switch) Add(ctx context.Context, w Write) (result Result) {
	result.Err = s.pair.Write(ctx, []string{w.User}, func() error {
		result = s.leaderHolds().Add(ctx, w)
		s.counted(w.write(), result)
		return result.Err
	})
	return result
}

// Apply implements [Store].
func (s *Switch) Apply(ctx context.Context, writes []Write) (results []Result) {
	err := s.pair.Write(ctx, driver.Map(writes, Write.user), func() error {
		results = s.leaderHolds().Apply(ctx, writes)
		for i, w := range writes {
			s.counted(w.write(), results[i])
		}
		return nil
	})
	if err != nil {
		return slices.Repeat([]Result{{Err: err}}, len(writes))
	}
	return results
}

func (k Key) user() string { return k.User }

func (s *Switch) counted(w driver.Write, result Result) {
	mirrored := w
	mirrored.HoldID = "" // The follower hears of that when it has the count.
	s.pair.Counted(mirrored, result.driver())
	if w.HoldID != "" && result.Err == nil {
		s.committed(writeOf(w))
	}
}

// Range implements [Store].
func (s *Switch) Range(ctx context.Context, user string, from, to Day) ([]Usage, error) {
	values, err := s.leader().Range(ctx, user, from, to)
	if err == nil {
		s.pair.Sample(user, from.ordinal, to.ordinal)
	}
	return values, err
}

// Scan implements [Store].
func (s *Switch) Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error {
	return s.leader().Scan(ctx, from, to, visit)
}

// Lookup implements [Store].
func (s *Switch) Lookup(ctx context.Context, keys []Key) ([]Counter, error) {
	return s.leader().Lookup(ctx, keys)
}

// Put implements [Store].
func (s *Switch) Put(ctx context.Context, counters []Counter) error {
	return s.pair.Write(ctx, driver.Map(counters, Counter.user), func() error {
		err := s.leader().Put(ctx, counters)
		for _, c := range counters {
			s.pair.Overwrote(c.driver(), err)
		}
		return err
	})
}

// ScanIDs implements [Store].
func (s *Switch) ScanIDs(ctx context.Context, visit func([]SeenID) error) error {
	return s.leader().ScanIDs(ctx, visit)
}

// FindIDs implements [IDFinder], if both stores do.
func (s *Switch) FindIDs(ctx context.Context, ids []UserID) ([]IDState, error) {
	if !s.findsIDs() {
		return nil, errors.ErrUnsupported
	}
	leader, _ := As[IDFinder](s.leader())
	return leader.FindIDs(ctx, ids)
}

// findsIDs asks both stores, as either may lead by the time of the next lookup.
func (s *Switch) findsIDs() bool {
	_, first := As[IDFinder](s.stores[0])
	_, second := As[IDFinder](s.stores[1])
	return first && second
}

// settlesIDs implements idSettler.
func (s *Switch) settlesIDs() bool { return settlesIDs(s.leader()) }

// PutIDs implements [Store].
func (s *Switch) PutIDs(ctx context.Context, ids []SeenID) error {
	return s.pair.Write(ctx, driver.Map(ids, func(id SeenID) string { return id.User }), func() error {
		err := s.leader().PutIDs(ctx, ids)
		if err == nil {
			s.pair.Remembered(driver.Map(ids, SeenID.driver))
		}
		return err
	})
}

// TTL returns that of the leading store.
func (s *Switch) TTL() time.Duration { return s.leader().TTL() }
