// Package offline lets a service ride out a Redis outage.
//
// While Redis cannot be reached, writes that surely did not get there are kept
// in a local store, and reads and limits use the last known values plus those
// writes. When Redis returns they are replayed, once each and at a set pace.
//
// That view belongs to one process. While offline, each process grants a user
// all the room that it last knew of.
package offline

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/gate"
	"github.com/quota/quota/internal/concurrent/outage"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/concurrent/queue"
	"github.com/quota/quota/memstore"
)

var (
	// ErrFull is returned, together with [quota.ErrUnavailable], for a write or a
	// new reservation while Redis is away and the buffer has no room.
	ErrFull = errors.New("the offline buffer is full")

	// ErrPending is returned, together with [quota.ErrUnavailable], when writes
	// are still waiting for Redis: by Flush, by Close, and by the calls that copy
	// or correct counters.
	ErrPending = errors.New("writes are waiting for Redis")

	// ErrDenied is the [Status.Cause] while Redis refuses the password, or a command
	// to that user. Writes are kept, but waiting will not end such an outage.
	ErrDenied = errors.New("the Redis login or its permissions are wrong")
)

// Options configure a [Store]. The zero value works.
type Options struct {
	// MaxPending is how many writes can wait for Redis. Default a million.
	MaxPending int
	// ReplayRate is the most writes a second that are replayed. Default 20,000.
	ReplayRate int
	// ReplayIDWindow is the least time for which Redis remembers the id of a
	// replayed write. A replay that is cut short should resume within half of it,
	// or its last page goes to OnLost. Default 24 hours.
	ReplayIDWindow time.Duration
	// MaxKnownMemory limits the bytes of last known values. Those used least
	// recently go first, and then read as zero while offline. A quarter as
	// much again holds the ids that this process has counted. Default 64 MiB.
	MaxKnownMemory int64

	// OnLost is called for each accepted write that has to be given up, which is
	// also logged. If err is [quota.ErrOutcomeUnknown] it may have counted, and
	// otherwise it has not. It is also called, with that error, for a write that
	// may have counted twice as it waited too long for Redis to know its id.
	// Replay waits for the call.
	OnLost func(w quota.Write, err error)

	// Now is the clock for local expiry and for [Status]. Default [time.Now].
	Now func() time.Time
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Store is a [quota.Store] that goes on working while the one behind it is
// unavailable.
type Store struct {
	remote       quota.Store
	remoteHolds  quota.HoldStore  // the same again
	remoteTotals quota.TotalStore // likewise, or nil
	journal      *journal
	view         *view
	opts         Options

	outage         outage.State
	suspect        atomic.Pointer[quota.Key]
	probing        sync.Mutex // held by the slow call that probes for all
	deniedLog      rate.Sometimes
	untold         queue.Queue[quota.UserID] // holds that were placed or ended here, and not in Redis
	replayed, lost atomic.Int64

	calls *gate.Gate
	wake  chan struct{}
	close func() error
}

var _ quota.Store = (*Store)(nil)

// New returns a Store that owns remote, usually a [quota.RedisStore], and local,
// which is its buffer and should hold nothing else. With a LevelDB store as
// local, it takes up the writes that an earlier process left there. opts may be
// nil.
//
// A call goes offline once remote has given up on it, or has been silent for
// about two seconds, so give a RedisStore a short [quota.RedisOptions.RetryFor].
func New(remote, local quota.Store, opts *Options) (*Store, error) {
	o := *cmp.Or(opts, &Options{})
	switch {
	case remote == nil || local == nil || remote == local:
		return nil, fmt.Errorf("%w: offline mode needs two stores", quota.ErrInvalid)
	case o.MaxPending < 0 || o.ReplayRate < 0 || o.ReplayIDWindow < 0 || o.MaxKnownMemory < 0:
		return nil, fmt.Errorf("%w: MaxPending, ReplayRate, ReplayIDWindow and MaxKnownMemory cannot be negative", quota.ErrInvalid)
	}
	o.MaxPending = cmp.Or(o.MaxPending, 1_000_000)
	o.ReplayRate = cmp.Or(o.ReplayRate, 20_000)
	o.ReplayIDWindow = cmp.Or(o.ReplayIDWindow, 24*time.Hour)
	o.MaxKnownMemory = cmp.Or(o.MaxKnownMemory, 64<<20)
	o.Logger = cmp.Or(o.Logger, slog.Default())

	s := &Store{remote: remote, remoteHolds: quota.WithHolds(remote), opts: o, deniedLog: rate.Sometimes{Interval: time.Minute}, calls: gate.New(), wake: make(chan struct{}, 1)}
	if s.opts.Now == nil {
		s.opts.Now = time.Now
	}
	if totals, ok := quota.As[quota.TotalStore](s.remoteHolds); ok && totals.KeepsTotals() {
		s.remoteTotals = totals
	}
	var err error
	if s.journal, err = openJournal(local, s.opts); err != nil {
		return nil, fmt.Errorf("read the offline buffer: %w", err)
	}
	pending := s.journal.Head(s.journal.Len())
	if !s.KeepsTotals() && slices.ContainsFunc(pending, func(e *entry) bool { return e.withTotal }) {
		return nil, fmt.Errorf("%w: the offline buffer has writes to running totals, which %T cannot keep", quota.ErrInvalid, remote)
	}
	if s.view, err = newView(s.opts, remote.TTL()); err != nil {
		return nil, err
	}
	for _, e := range pending {
		s.view.restore(e)
	}
	s.start()
	return s, nil
}

func (s *Store) start() {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	r := &replayer{Store: s, pageSize: 1}
	running.Go(func() { r.run(ctx) })
	s.close = sync.OnceValue(func() error {
		s.calls.Close()
		stop()
		running.Wait()
		left := r.finish()
		s.view.close()
		return errors.Join(left, s.remote.Close(), s.journal.local.Close())
	})
}

// TTL implements [quota.Store].
func (s *Store) TTL() time.Duration { return s.remote.TTL() }

// Close replays what is pending, as long as Redis answers, and closes both
// stores. If writes are left it returns [ErrPending]. A LevelDB buffer keeps
// them for the next process; those in a memstore go to [Options.OnLost].
func (s *Store) Close() error { return s.close() }

// abandon reports the writes that end with the process.
func (s *Store) abandon() error {
	err := s.checkSettled()
	if _, volatile := s.journal.local.(*memstore.Store); volatile {
		for _, e := range s.journal.Head(s.journal.Len()) {
			s.giveUp(e, quota.ErrClosed)
		}
	}
	return err
}

// Flush waits until no write is pending, and Redis has been told of the reservations
// that began or ended offline. If ctx ends while writes wait, it returns [ErrPending].
func (s *Store) Flush(ctx context.Context) error {
	const poll = 5 * time.Millisecond
	for s.owesRedis() && !s.calls.Closed() && ctx.Err() == nil {
		pace.Sleep(ctx, poll)
	}
	if err := s.checkSettled(); err != nil {
		return errors.Join(err, ctx.Err())
	}
	return nil
}

func (s *Store) checkSettled() error {
	if n := s.journal.Len(); n > 0 {
		return fmt.Errorf("%w: %d %w", quota.ErrUnavailable, n, ErrPending)
	}
	return nil
}
