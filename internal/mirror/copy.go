package mirror

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

// copyPage bounds the users whose writes wait for one read of the leader.
const copyPage = 256

// A counterPair is one counter in both stores, after the same writes.
type counterPair struct{ leading, following Counter }

func (p counterPair) valuesDiffer() bool {
	return p.leading.Err == nil && (p.following.Err != nil || p.leading.Usage != p.following.Usage)
}

func (p counterPair) expiriesDiffer() bool {
	if p.leading.Err != nil || p.leading.TTL == 0 {
		return false
	}
	return p.following.TTL <= 0 || p.leading.TTL > 0 && (p.leading.TTL-p.following.TTL).Abs() > expirySlack
}

func (p counterPair) isExtra() bool { return p.leading.TTL == 0 && p.valuesDiffer() }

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

// compare reads counters from both stores. It runs in the sender.
func (m *mirror) compare(keys []Key) ([]counterPair, error) {
	var (
		leading, following []Counter
		readAt             time.Time
	)
	err := m.catchUp(driver.Map(keys, func(k Key) string { return k.User }), func(ctx context.Context) (err error) {
		leading, err = m.leader.Lookup(ctx, keys)
		readAt = time.Now()
		return err
	})
	if err == nil {
		err = m.onFollower(func(ctx context.Context) (err error) {
			following, err = m.follower.Lookup(ctx, keys)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	pairs, age := make([]counterPair, len(keys)), time.Since(readAt)
	for i := range pairs {
		leading[i].TTL = ttlAfter(leading[i].TTL, age)
		pairs[i] = counterPair{leading[i], following[i]}
	}
	return pairs, nil
}

// ttlAfter never uses up a TTL, as a store takes zero for a full one. It leaves
// out short delays, so that a copy errs toward living longer.
func ttlAfter(ttl, age time.Duration) time.Duration {
	if ttl <= 0 {
		return ttl
	}
	return max(ttl-age.Truncate(expirySlack/4), time.Millisecond)
}

// owned returns the keys that may be compared and overwritten.
func (m *mirror) owned(keys []Key) []Key {
	return slices.DeleteFunc(slices.Clone(keys), func(k Key) bool { return !m.opts.Owns(k.User) })
}

// differences returns the counters whose values differ for no known reason.
func (m *mirror) differences(ctx context.Context, keys []Key) ([]counterPair, error) {
	keys = m.owned(keys)
	return inSender(ctx, m, func() ([]counterPair, error) {
		pairs, err := m.compare(keys)
		return slices.DeleteFunc(pairs, func(p counterPair) bool { return !p.valuesDiffer() || m.isPending(p.leading.Key) }), err
	})
}

// repair gives the follower the leader's values and expiries, where they differ.
func (m *mirror) repair(ctx context.Context, keys []Key, keepExtra bool) (Report, error) {
	keys = m.owned(keys)
	return inSender(ctx, m, func() (Report, error) {
		pairs, err := m.compare(keys)
		report := Report{Counters: len(pairs)}
		var copies []Counter
		for _, p := range pairs {
			switch {
			case p.leading.Err != nil:
				report.Damaged++
				m.warn("quota: a damaged counter cannot be copied", "user", p.leading.User, "day", p.leading.Day, "error", p.leading.Err)
			case p.isExtra():
				if report.Extra++; !keepExtra {
					copies = append(copies, p.leading)
				}
			case p.valuesDiffer() || p.expiriesDiffer():
				report.Copied++
				copies = append(copies, p.leading)
			}
		}
		if len(copies) > 0 {
			err = m.put(copies)
		}
		if err != nil {
			return Report{}, err
		}
		return report, nil
	})
}

func (m *mirror) put(copies []Counter) error {
	began := time.Now()
	err := m.onFollower(func(ctx context.Context) error { return m.follower.Put(ctx, copies) })
	// A copy with no answer can land late and wipe newer writes. A slow one has
	// put off the expiries.
	if err != nil || time.Since(began) > expirySlack {
		m.mendLater(driver.Map(copies, keyOfCounter), err)
	}
	return err
}

func keyOfCounter(c Counter) Key { return c.Key }

// putIDs waits for the writes of the ids to be mirrored, which the follower
// would otherwise take for duplicates.
func (m *mirror) putIDs(ctx context.Context, ids []SeenID) error {
	ids, readAt := slices.Clone(ids), time.Now()
	return m.do(ctx, func() error {
		if err := m.awaitWrites(driver.Map(ids, func(id SeenID) string { return id.User })); err != nil {
			return err
		}
		age := time.Since(readAt)
		for i := range ids {
			ids[i].TTL = ttlAfter(ids[i].TTL, age)
		}
		return m.onFollower(func(ctx context.Context) error { return m.follower.PutIDs(ctx, ids) })
	})
}

// eachPage passes visit copyPage items at a time.
func eachPage[T any](items []T, visit func([]T) error) error {
	for page := range slices.Chunk(items, copyPage) {
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

// repage passes visit what scan yields, in full pages but for the last.
func repage[T any](scan func(yield func([]T) error) error, visit func([]T) error) error {
	var items []T
	err := scan(func(more []T) error {
		items = append(items, more...)
		full := len(items) / copyPage * copyPage
		err := eachPage(items[:full], visit)
		items = slices.Delete(items, 0, full)
		return err
	})
	if err != nil {
		return err
	}
	return eachPage(items, visit)
}
