package mirror

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// unasked is the rules of a repair that no operator asked for.
var unasked = share.Rules{KeepExtra: true}

// repair brings the follower's counters in step with the leader's.
func (m *mirror) repair(ctx context.Context, keys []Key, rules share.Rules) (Report, error) {
	return inSender(ctx, m, func() (Report, error) {
		comparisons, err := m.compare(keys, rules)
		if damaged := m.damagedInFollower(comparisons); rules.Resolution == share.Overwrite && len(damaged) > 0 {
			if err = m.onFollower(func(ctx context.Context) error { return m.follower.Put(ctx, damaged) }); err == nil {
				comparisons, err = m.compare(keys, rules)
			}
		}
		if err != nil {
			return Report{}, err
		}
		return m.carryOut(comparisons)
	})
}

// damagedInFollower returns zeros for what the follower cannot read.
func (m *mirror) damagedInFollower(comparisons []comparison) (zeros []share.Counter) {
	for _, c := range comparisons {
		if c.follow.Err != nil && c.lead.Err == nil && c.lead.TTL != 0 && m.opts.Owns(c.lead.User) {
			zeros = append(zeros, share.Counter{Key: c.lead.Key})
		}
	}
	return zeros
}

// carryOut makes the repairs, and reports on them. It runs in the sender.
func (m *mirror) carryOut(comparisons []comparison) (Report, error) {
	var writes []*comparison
	for i := range comparisons {
		c := &comparisons[i]
		if c.Write {
			writes = append(writes, c)
		}
		if c.Unsure { // now, as its Put forgets the cause
			m.noteUnsure(c.lead.Key)
		}
	}
	began, puts := time.Now(), slices.Concat(driver.Map(comparisons, func(c comparison) []share.Share { return c.Put })...)
	var err error
	if len(puts)+len(writes) > 0 {
		err = m.onFollower(func(ctx context.Context) error { return m.write(ctx, puts, writes) })
	}
	// A repair with no answer can land late. A slow one has put off the expiries.
	if err != nil || time.Since(began) > share.ExpirySlack {
		for _, c := range comparisons {
			if c.Write || len(c.Put) > 0 {
				m.mendLater([]Key{c.lead.Key}, err)
			}
		}
	}
	if err != nil {
		return Report{}, err
	}
	return m.report(comparisons), nil
}

func (m *mirror) write(ctx context.Context, puts []share.Share, writes []*comparison) (err error) {
	if !m.keepsShares() {
		return m.follower.Put(ctx, driver.Map(writes, func(c *comparison) share.Counter { return c.lead }))
	}
	defer func() { m.mayLandLate = m.mayLandLate || errors.Is(err, driver.ErrOutcomeUnknown) }()
	follower := m.shares[1-m.lead]
	if err := follower.PutShares(ctx, puts); err != nil {
		return err
	}
	results := follower.AddShares(ctx, driver.Map(writes, func(c *comparison) share.Change {
		return share.Change{Key: c.lead.Key, Source: c.Source, Counter: c.Move, Share: c.Move, TTL: c.TTL}
	}))
	for i, result := range results {
		if refusesCounter(result.Err) {
			writes[i].Repair = share.Repair{Refused: true}
		} else if err == nil || errors.Is(result.Err, driver.ErrOutcomeUnknown) {
			err = result.Err
		}
	}
	return err
}

// refusesCounter tells an error about one counter from one about the store.
func refusesCounter(err error) bool {
	return !errors.Is(err, driver.ErrOutcomeUnknown) && (errors.Is(err, driver.ErrOverflow) || errors.Is(err, driver.ErrCorrupt))
}

func (m *mirror) report(comparisons []comparison) (r Report) {
	count := func(total *int, is bool) {
		if is {
			*total++
		}
	}
	for _, c := range comparisons {
		extra := c.lead.TTL == 0 && c.lead.Err == nil
		count(&r.Counters, !extra)
		count(&r.Copied, !extra && c.Write)
		count(&r.Extra, extra && (c.follow.Usage != driver.Usage{} || c.follow.Err != nil))
		count(&r.Damaged, c.lead.Err != nil)
		count(&r.Shared, !extra && c.lead.Err == nil && !c.Equal && !c.Refused)
		count(&r.Adopted, c.Adopted)
		count(&r.Refused, c.Refused)
		count(&r.Unsure, c.Unsure)
		switch {
		case c.lead.Err != nil:
			m.warn("quota: a damaged counter cannot be copied", "user", c.lead.User, "day", c.lead.Day, "error", c.lead.Err)
		case c.Refused:
			m.refuse(c)
		case m.lead == 1 && !extra && c.isUnexplained() && !m.followerLed(1):
			m.setLed(0, true) // the leader was not given all of the follower's own, or was given some twice
		case c.Adopted:
			m.warn("quota: counts that the following store had already are taken to be the leader's", "user", c.lead.User, "day", c.lead.Day)
		}
	}
	return r
}

func (m *mirror) refuse(c comparison) {
	m.inStep.Store(false)
	example := c.String()
	m.lastRefusal.Store(&example)
	m.refused.Add(1)
	m.warn("quota: a counter is left as it is, because the following store has counts of unknown origin; a sync names the choices", "example", example)
}

// putIDs waits for the writes of the ids to be mirrored, which the follower
// would otherwise take for duplicates.
func (m *mirror) putIDs(ctx context.Context, ids []driver.SeenID) error {
	ids, readAt := slices.Clone(ids), time.Now()
	return m.do(ctx, func() error {
		if err := m.awaitWrites(driver.Map(ids, func(id driver.SeenID) string { return id.User })); err != nil {
			return err
		}
		age := time.Since(readAt)
		for i := range ids {
			ids[i].TTL = ttlAfter(ids[i].TTL, age)
		}
		return m.onFollower(func(ctx context.Context) error { return m.follower.PutIDs(ctx, ids) })
	})
}
