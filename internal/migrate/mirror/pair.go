// Package mirror keeps one store in step with another, and hands the lead from
// one to the other under live writes. It is the machinery of quota.Switch.
//
//   - Callers use the leader alone, and never wait for the follower.
//   - One goroutine, the sender, makes every write to the follower, so a repair
//     has an exact place among the mirrored writes.
//   - A write that fails is never sent again, as it may have counted. Its counter
//     joins the backlog, which another goroutine, the mender, repairs as package
//     share decides.
//   - A counter is read for a repair only while no write of its user is under way.
//   - The lead changes only while all writes are paused and none is on its way.
package mirror

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/concurrent/userlock"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// Options are those of quota.SwitchOptions, with the defaults filled in.
type Options struct {
	MaxPending, CompareEvery, SyncRate int
	Timeout, Settle                    time.Duration
	Owns                               func(user string) bool
	// OwnsAll says that Owns is the default, and not the operator's word.
	OwnsAll bool
	// TTL is the longer of the stores'.
	TTL time.Duration
	// SharedFirst says that other processes may write to the first store too.
	SharedFirst   bool
	KeepExtra     bool
	CompareWrites bool
	Logger        *slog.Logger
	Observe       func(event string, n int)
}

// A Mode says which of the two stores leads, and whether the other follows.
type Mode struct {
	Lead    int
	Mirrors bool
}

// A Pair is two stores and their roles.
type Pair struct {
	stores [2]Store
	opts   Options
	roles  atomic.Pointer[roles]
	fence  userlock.Fence
	holds  knownHolds
	links
	stats

	changing     mutex
	cancelChange atomic.Pointer[context.CancelCauseFunc]
	closed       atomic.Bool
}

type roles struct {
	Mode
	mirror *mirror // nil while no store follows
}

// New returns a Pair that must be stopped. shares are the stores again, or nil.
func New(stores [2]Store, shares [2]share.Store, mode Mode, opts Options) *Pair {
	p := &Pair{stores: stores, opts: opts, changing: make(mutex, 1)}
	p.shares = shares
	p.joining = make(mutex, 1)
	p.recording = make(mutex, 1)
	p.wakeJoiner = make(chan struct{}, 1)
	_ = within(context.Background(), opts.Timeout, p.assumeCopies) // Without it, a copy can stay until it lapses.
	p.enterMode(mode)
	p.startLinks()
	return p
}

func (p *Pair) enterMode(mode Mode) {
	r := &roles{Mode: mode}
	if mode.Mirrors {
		r.mirror = p.startMirror(mode.Lead)
	}
	p.roles.Store(r)
}

// Mode returns the current mode.
func (p *Pair) Mode() Mode { return p.roles.Load().Mode }

// Flush mirrors the writes made so far, and mends what the follower has missed.
func (p *Pair) Flush(ctx context.Context) error {
	if m := p.roles.Load().mirror; m != nil {
		return m.mend(ctx)
	}
	return nil
}

// Stop waits for the writes under way, and lets the follower catch up.
func (p *Pair) Stop() {
	p.fence.Close()
	p.closed.Store(true)
	p.interruptChange(driver.ErrClosed)
	_ = p.changing.lock(context.Background()) // fails only when its context ends
	defer p.changing.unlock()
	m := p.roles.Load().mirror
	p.stopJoiner()
	if m == nil {
		return
	}
	m.drainAndStop(driver.ErrClosed)
	if p.keepsShares() && m.lead == 0 && m.inStep.Load() && !m.isBehind() && !p.followerLed(0) {
		p.recordInStep()
	}
}

// Write runs write, which changes the users' data in the leader, and reports
// that by the methods below. Until it returns, the lead stays where it is and
// nothing of the users is copied.
func (p *Pair) Write(ctx context.Context, users []string, write func() error) error {
	return p.fence.Write(ctx, users, write)
}

// Counted reports the leader's answer to a write. It never waits for a store.
func (p *Pair) Counted(w driver.Write, result driver.Result) {
	if m := p.roles.Load().mirror; m != nil {
		m.follow(w, result)
	}
}

// Overwrote reports that a counter was replaced, or with an error may have been.
func (p *Pair) Overwrote(key Key, err error) {
	if m := p.roles.Load().mirror; m != nil {
		m.mendLater([]Key{key}, err)
	}
}

// Corrected is Overwrote for a correction by delta. Without shares no repair may
// lower a counter, so the follower gets the change itself.
func (p *Pair) Corrected(key Key, delta driver.Usage, err error) {
	p.Overwrote(key, err)
	if err != nil || p.keepsShares() {
		return
	}
	w := driver.Write{Key: key, Delta: delta}
	if key.Day == driver.TotalDay {
		w = driver.Write{Key: Key{User: key.User, Day: driver.Epoch}, WithTotal: true, Running: delta}
	}
	p.Counted(w, driver.Result{})
}

// Remembered reports ids that the leader was given without their writes.
func (p *Pair) Remembered(ids []driver.SeenID) {
	if m := p.roles.Load().mirror; m != nil {
		m.note(func() {
			for _, id := range ids {
				m.open.addID(id, m.opts.MaxPending)
			}
		})
	}
}

// A mutex lets a waiter give up.
type mutex chan struct{}

func (m mutex) lock(ctx context.Context) error {
	select {
	case m <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (m mutex) unlock() { <-m }
