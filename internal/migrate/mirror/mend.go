package mirror

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
)

const (
	mendEvery   = 50 * time.Millisecond
	mendAtLeast = time.Second // how often a failing store is tried
	// recheckFor is about as long as TCP tries to deliver for a closed socket.
	recheckFor = 2 * time.Minute
)

// A recheck is due for a mended counter that a write with no answer may yet change, in
// either store. A frozen server runs such a write when it wakes, and a network
// can deliver it later still. So the counter is checked again, ever more rarely.
type recheck struct{ since, due time.Time }

func (m *mirror) runMender() {
	var reported int64
	backoff := pace.Backoff{First: mendEvery, Longest: mendAtLeast}
	for m.awaitWork() && backoff.Wait(m.ctx) {
		if missed := m.missed.Load(); missed > reported && m.outage.Err() == nil {
			reported = missed
			m.warn("quota: mending writes that the following store missed", "missed_in_all", missed)
		}
		var err error
		if m.needsMending() {
			err = m.mend(m.ctx)
		}
		if err == nil {
			err = cmp.Or(m.recheckDue(m.ctx, false), m.compareSamples())
		}
		if err == nil {
			backoff.Reset()
		}
	}
}

// awaitWork reports whether the mirror lives on.
func (m *mirror) awaitWork() bool {
	for {
		m.lock()
		idle := len(m.rechecks)+len(m.samples) == 0
		m.mu.Unlock()
		if !idle || m.needsMending() {
			return true
		}
		select {
		case <-m.wakeMender:
		case <-m.ctx.Done():
			return false
		}
	}
}

func (m *mirror) needsMending() bool {
	down := m.outage.Err() != nil // first, as writes are missed until it ends
	m.lock()
	defer m.mu.Unlock()
	return down || !m.open.isEmpty() || !m.closing.isEmpty()
}

// mend sends what is queued and clears the backlog, as both are now.
func (m *mirror) mend(ctx context.Context) error {
	if m.outage.Err() == nil {
		if err := m.drain(ctx); err != nil || !m.needsMending() {
			return err
		}
	}
	if err := m.mending.lock(ctx); err != nil {
		return err
	}
	defer m.mending.unlock()
	if err := m.probe(ctx); err != nil {
		return err
	}
	// An earlier try may have left a part.
	if err := m.clearBacklog(ctx); err != nil {
		return err
	}
	m.lock()
	m.closing = m.open
	m.open = backlog{}
	m.hasUnknownID.Store(false)
	m.mu.Unlock()
	return m.clearBacklog(ctx)
}

// probe checks that both stores answer before any caller is held back for a
// copy, and ends the follower's outage.
func (m *mirror) probe(ctx context.Context) error {
	ask := func(store Store) func(context.Context) error {
		return func(ctx context.Context) error {
			_, err := store.Lookup(ctx, []Key{{User: "probe", Day: driver.Epoch}})
			return err
		}
	}
	err := m.do(ctx, func() error {
		if m.outage.Err() != nil {
			if err := m.onFollower(ask(m.follower)); err != nil {
				return err
			}
			m.outage.End()
		}
		return m.send(m.queue.Len())
	})
	if err != nil {
		return err
	}
	return m.onLeader(ctx, ask(m.leader))
}

// clearBacklog copies ids before counters: if it is cut short, a repeated event
// must not find its count in the follower without its id. Holds end last, when
// their counts are there.
func (m *mirror) clearBacklog(ctx context.Context) error {
	b := &m.closing
	for ids := range slices.Chunk(slices.Collect(maps.Keys(b.ids)), copyPage) {
		var due []driver.SeenID
		for _, id := range ids {
			// Without its count, an id would turn away the event when it comes again.
			if noted := b.ids[id]; noted.unknown || m.manages(id.User) {
				due = append(due, driver.SeenID{UserID: id, TTL: ttlAfter(noted.ttl, time.Since(noted.at)), Unknown: noted.unknown})
			}
		}
		if err := m.putIDs(ctx, due); err != nil {
			return err
		}
		m.mu.Lock()
		for _, id := range ids {
			delete(b.ids, id)
		}
		m.mu.Unlock()
	}
	if err := m.sweepOverflow(ctx); err != nil {
		return err
	}
	for keys := range slices.Chunk(slices.Collect(maps.Keys(b.keys)), copyPage) {
		report, err := m.repair(ctx, keys, unasked)
		if err != nil {
			return err
		}
		m.count(&m.mended, "mended", report.Counters)
		m.markMended(keys)
	}
	if err := eachPage(slices.Collect(maps.Keys(b.ended)), func(ended []driver.UserID) error { return m.endHolds(ctx, ended) }); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closing = backlog{}
	return nil
}

func (m *mirror) sweepOverflow(ctx context.Context) error {
	b, pass := &m.closing, m.newPass(func(page Report) { m.count(&m.mended, "mended", page.Copied) })
	if b.moreIDs {
		if err := pass.copyIDs(ctx); err != nil {
			return err
		}
	}
	if b.from == 0 {
		return nil
	}
	// Whole days are too much to check again and again, so late writes get their
	// time to land first.
	if b.moreUnknown && !pace.Sleep(ctx, m.opts.Settle) {
		return context.Cause(ctx)
	}
	return pass.copyCounters(ctx, b.from, b.to)
}

func (m *mirror) markMended(keys []Key) {
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range keys {
		switch _, known := m.rechecks[key]; {
		case !m.closing.keys[key]:
		case known || len(m.rechecks) < m.opts.MaxPending:
			m.rechecks[key] = recheck{now, now.Add(m.opts.Settle)}
		default:
			m.open.addDay(key.Day, true)
		}
		delete(m.closing.keys, key)
	}
}

// settle gives the newest unanswered write its time to land, and then repairs
// every counter to recheck.
func (m *mirror) settle(ctx context.Context) error { return m.recheckDue(ctx, true) }

// recheckDue repairs the counters whose recheck is due, or all that have one.
func (m *mirror) recheckDue(ctx context.Context, all bool) error {
	if err := m.mending.lock(ctx); err != nil {
		return err
	}
	defer m.mending.unlock()
	var due []Key
	now := time.Now()
	settled := now
	for key, d := range m.rechecks {
		if all || !now.Before(d.due) {
			due = append(due, key)
			if at := d.since.Add(m.opts.Settle); at.After(settled) {
				settled = at
			}
		}
	}
	if settled.After(now) {
		pace.Sleep(ctx, settled.Sub(now))
	}
	return eachPage(due, func(keys []Key) error {
		report, err := m.repair(ctx, keys, unasked)
		if err == nil {
			m.count(&m.mended, "mended", report.Copied)
			m.postpone(keys)
		}
		return err
	})
}

func (m *mirror) postpone(keys []Key) {
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range keys {
		since := m.rechecks[key].since
		if age := now.Sub(since); age < recheckFor {
			m.rechecks[key] = recheck{since, since.Add(min(2*age, recheckFor))}
		} else {
			delete(m.rechecks, key)
		}
	}
}

func (m *mirror) keysToRecheck() []Key {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Keys(m.rechecks))
}
