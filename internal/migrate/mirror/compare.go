package mirror

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// A comparison is one counter in both stores after the same writes, and its repair.
type comparison struct {
	lead, follow share.Counter
	exclusive    bool
	// otherSource says that stores without shares have one.
	otherSource bool
	share.Repair
}

func (c comparison) String() string {
	if c.follow.Err != nil {
		return c.follow.Err.Error()
	}
	values := fmt.Sprintf("for %q on %s it has %+v, and the leader %+v", c.lead.User, c.lead.Day, c.follow.Usage, c.lead.Usage)
	if c.otherSource {
		return values + "; another Switch writes to it too, and one of the stores keeps no shares: " +
			"give its wrapper a method Unwrap, or set SwitchOptions.Owns"
	}
	return values
}

// isBehind reports whether the follower lacks something of the leader's, or may.
func (c comparison) isBehind() bool {
	return c.lead.TTL != 0 && c.lead.Err == nil && (c.Refused || c.Move != driver.Usage{})
}

// isUnexplained reports whether the values differ after the repair, though no
// correction, damage or refusal accounts for it.
func (c comparison) isUnexplained() bool {
	return !c.Equal && !c.Refused && !c.Unsure && c.lead.Err == nil && c.lead.Corrections+c.follow.Corrections == 0
}

// catchUp brings the follower to a moment at which no write of the users is
// under way, and calls read at that moment. Their later writes stay queued
// until the sender's job is over. No caller waits for the follower.
func (m *mirror) catchUp(users []string, read func(context.Context) error) error {
	if err := m.outage.Err(); err != nil {
		return err
	}
	var earlier int
	err := m.onLeader(m.ctx, func(ctx context.Context) error {
		return m.fence.Pause(ctx, users, func() error {
			err := read(ctx)
			earlier = len(m.queue.Head(math.MaxInt))
			return err
		})
	})
	return cmp.Or(err, m.send(earlier))
}

// awaitWrites is catchUp with nothing to read.
func (m *mirror) awaitWrites(users []string) error {
	return m.catchUp(users, func(context.Context) error { return nil })
}

func (m *mirror) onLeader(ctx context.Context, call func(context.Context) error) error {
	if err := within(ctx, m.opts.Timeout, call); err != nil {
		return fmt.Errorf("the leading store: %w", err)
	}
	return nil
}

// manages reports whether a user's counters may be compared and repaired. Only
// shares tell one process's writes from another's, and only if each process has
// a first store of its own.
func (p *Pair) manages(user string) bool {
	return p.keepsShares() && !p.opts.SharedFirst || p.opts.Owns(user)
}

func (p *Pair) read(ctx context.Context, store int, keys []Key) ([]share.Counter, error) {
	if p.keepsShares() {
		return p.shares[store].Shares(ctx, keys)
	}
	return p.stores[store].Lookup(ctx, keys)
}

// compare reads counters from both stores, and plans their repairs. It runs in
// the sender.
func (m *mirror) compare(keys []Key, rules share.Rules) ([]comparison, error) {
	keys = slices.DeleteFunc(slices.Clone(keys), func(k Key) bool { return !m.manages(k.User) })
	m.awaitLateWrites()
	var (
		leading, following []share.Counter
		readAt             time.Time
	)
	err := m.catchUp(driver.Map(keys, func(k Key) string { return k.User }), func(ctx context.Context) (err error) {
		leading, err = m.read(ctx, m.lead, keys)
		readAt = time.Now()
		return err
	})
	if err == nil {
		err = m.onFollower(func(ctx context.Context) (err error) {
			following, err = m.read(ctx, 1-m.lead, keys)
			switch {
			case err != nil:
			case m.keepsShares():
				rules.Link, err = m.currentLink(ctx)
			case m.lead == 0 && m.opts.OwnsAll:
				rules.OtherSource, err = m.hasOtherSource(ctx)
			}
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	exclusive := rules.Link != nil && rules.Link.Sole && !rules.Link.Rewound && !m.followerLed(m.lead)
	comparisons, age := make([]comparison, len(keys)), time.Since(readAt)
	for i, lead := range leading {
		own := rules
		own.Exclusive = exclusive && m.opts.Owns(lead.User)
		if own.Resolution == share.Overwrite && !m.opts.Owns(lead.User) {
			own.Resolution = share.Refuse
		}
		lead.TTL = ttlAfter(lead.TTL, age)
		comparisons[i] = comparison{lead: lead, follow: following[i], exclusive: own.Exclusive, otherSource: own.OtherSource}
		if lead.Err == nil {
			comparisons[i].Repair = own.Plan(lead, following[i])
		}
	}
	return comparisons, nil
}

// awaitLateWrites keeps a repair from adding what a write that got no answer is
// about to add. A server that wakes runs the old connection beside the new one.
func (m *mirror) awaitLateWrites() {
	if m.mayLandLate && m.outage.Err() == nil {
		m.mayLandLate = !pace.Sleep(m.ctx, m.opts.Settle)
	}
}

// ttlAfter never uses up a TTL, as a store takes zero for a full one. It leaves
// out short delays, so that a copy errs toward living longer.
func ttlAfter(ttl, age time.Duration) time.Duration {
	if ttl <= 0 {
		return ttl
	}
	return max(ttl-age.Truncate(share.ExpirySlack/4), time.Millisecond)
}
