package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// rejoinEvery is how soon a store that has lost data is noticed while nothing
// is being mended.
const rejoinEvery = 10 * time.Second

// links is what a Pair knows of its stores' records. Most of it is unused if
// either store keeps none.
type links struct {
	// shares are the two stores again, or nil.
	shares [2]share.Store
	// These order the work on the link, and on the record of who has led.
	joining, recording mutex
	records            atomic.Pointer[[2]share.Records] // nil until the stores have been joined
	led                atomic.Pointer[share.Led]        // nil until it has been read

	losses atomic.Int64 // the times that a store turned out to be a new one

	wakeJoiner chan struct{}
	stopJoiner func()
}

func (p *Pair) keepsShares() bool { return p.shares[0] != nil }

// startLinks reads the first store alone before it returns, so that a mode which
// the records contradict shows at once, even if the second store is down.
func (p *Pair) startLinks() {
	ctx, cancel := context.WithCancel(context.Background())
	if p.keepsShares() {
		_ = within(ctx, p.opts.Timeout, func(ctx context.Context) error { return p.recordLed(ctx, nil) }) // a join tries again
	}
	p.warnIfStale()
	var running sync.WaitGroup
	p.stopJoiner = func() {
		cancel()
		waitFor(&running, p.opts.Timeout)
	}
	running.Go(func() {
		for {
			rest := rejoinEvery
			if !p.keepsShares() {
				rest = announceEvery
			}
			if mode := p.Mode(); (mode.Mirrors || mode.Lead == 1) && inOrder(ctx, p.rejoin, p.announce) != nil {
				rest = time.Second // The sender reports a store that is down.
			}
			p.warnIfStale()
			select {
			case <-ctx.Done():
				return
			case <-p.wakeJoiner:
			case <-time.After(rest):
			}
		}
	})
}

// recordLed notes that the leader takes writes, and then what change says.
func (p *Pair) recordLed(ctx context.Context, change func(*share.Led)) error {
	if err := p.recording.lock(ctx); err != nil {
		return err
	}
	defer p.recording.unlock()
	records, err := p.shares[0].Records(ctx)
	stored := share.Records(records).Led()
	led := *cmp.Or(p.led.Load(), &stored)
	led[p.Mode().Lead] = true
	if change != nil {
		change(&led)
	}
	if err != nil && p.led.Load() == nil {
		return err
	}
	p.led.Store(&led)
	if led == stored {
		return err
	}
	return led.Put(ctx, p.shares[0])
}

// join links the stores or renews their link, and sets its state unless that is empty.
func (p *Pair) join(ctx context.Context, state share.State) error {
	if err := p.joining.lock(ctx); err != nil {
		return err
	}
	defer p.joining.unlock()
	records, err := share.Join{
		Stores: p.shares, TTL: p.opts.TTL, HasCounters: p.hasCounters, Concurrent: p.opts.SharedFirst, State: state,
	}.Run(ctx)
	if err != nil {
		return fmt.Errorf("link the stores: %w", err)
	}
	r := p.roles.Load()
	old, link := p.link(r.Lead), share.LinkOf(records, r.Lead)
	// A second store that was empty when they were linked lacks the first one's history.
	behind := r.Lead == 1 && link.New && link.State == share.Settled && p.hasCounters(ctx, 0)
	p.records.Store(&records)
	newLeader, newFollower := old != nil && old.Leader != link.Leader, old != nil && old.Follower != link.Follower
	if newLeader || newFollower {
		p.losses.Add(1)
	}
	if newLeader || link.Rewound {
		p.warn("quota: the leading store has lost data; force the lead to the other, and then sync")
	}
	if r.mirror != nil && (newFollower || link.FollowerRewound) {
		r.mirror.inStep.Store(false)
		p.warn("quota: the following store has lost data; sync it")
	}
	return p.recordLed(ctx, func(led *share.Led) { led[1-r.Lead] = led[1-r.Lead] || behind || newLeader })
}

// hasCounters gives up on a large Redis that has only other keys.
func (p *Pair) hasCounters(ctx context.Context, store int) bool {
	ctx, cancel := context.WithTimeout(ctx, p.opts.Timeout/4)
	defer cancel()
	return p.stores[store].ScanKeys(ctx, fromTotals, 0, func([]Key) error { return errors.New("it has") }) != nil
}

// link returns the link as of the last join, or nil.
func (p *Pair) link(lead int) *share.Link {
	if records := p.records.Load(); records != nil {
		return share.LinkOf(*records, lead)
	}
	return nil
}

// joined returns the link, and makes it if there is none yet.
func (m *mirror) joined(ctx context.Context) (*share.Link, error) {
	if m.records.Load() == nil {
		if err := m.join(ctx, ""); err != nil {
			return nil, err
		}
	}
	return m.link(m.lead), nil
}

// currentLink reads the records anew. Counters that were read before it show no
// write of a source that it does not know.
func (m *mirror) currentLink(ctx context.Context) (link *share.Link, err error) {
	if link, err = m.joined(ctx); err != nil {
		return nil, err
	}
	var records [2]share.Records
	if err := m.joining.lock(ctx); err != nil {
		return nil, err
	}
	for i := 0; i < len(records) && err == nil; i++ {
		records[i], err = m.shares[i].Records(ctx)
	}
	m.joining.unlock()
	if now := share.LinkOf(records, m.lead); err != nil || now != nil && now.Leader == link.Leader && now.Follower == link.Follower {
		return now, err
	}
	err = m.join(ctx, "")
	return m.link(m.lead), err
}

// setLed records whether a store may have writes that the other lacks.
func (p *Pair) setLed(store int, has bool) {
	if !p.keepsShares() {
		return
	}
	err := within(context.Background(), p.opts.Timeout, func(ctx context.Context) error {
		return p.recordLed(ctx, func(led *share.Led) { led[store] = has })
	})
	if err != nil && !errors.Is(err, driver.ErrClosed) {
		p.warn("quota: could not record which store leads", "error", err)
	}
}

// recordInStep is for a Pair that ends with the second store equal to the first,
// so that either may lead next. The second may have been another Pair's first.
func (p *Pair) recordInStep() {
	p.setLed(0, false)
	_ = within(context.Background(), p.opts.Timeout, func(ctx context.Context) error { // a failure costs only a warning later
		records, err := p.shares[1].Records(ctx)
		if led := share.Records(records).Led(); led[1] {
			return share.Led{led[0], false}.Put(ctx, p.shares[1])
		}
		return err
	})
}

// followerLed reports whether the store that does not lead may have writes that the leader lacks.
func (p *Pair) followerLed(lead int) bool {
	led := p.led.Load()
	return led != nil && led[1-lead]
}

// stale says why the leader may lack writes, or is empty.
func (p *Pair) stale() string {
	lead := p.Mode().Lead
	switch link := p.link(lead); {
	case link != nil && link.Rewound:
		return "the leading store is stale: it has gone back to an older state"
	case !p.followerLed(lead):
		return ""
	case lead == 0:
		return "LevelDB is stale: the lead has passed to Redis, which has writes that LevelDB lacks; change the mode to both-redis-first"
	}
	return "Redis is stale: LevelDB has writes that Redis may lack; change the mode to both, sync, and then change the lead"
}

func (p *Pair) warnIfStale() {
	if why := p.stale(); why != "" {
		p.warn("quota: the stores contradict the mode", "why", why)
	}
}
