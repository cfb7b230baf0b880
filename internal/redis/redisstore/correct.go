package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A correction is made under a lock, so that two jobs cannot both find the old
// value. The lock lapses if its job dies; a live job sends its write early
// enough for the answer to come within go-redis's default timeout.
const (
	lockLife   = 10 * time.Second
	lockUsable = 4 * time.Second
)

// A Correction is a change that depends on the counter's value.
type Correction struct {
	driver.Key
	// Delta is called under the lock. marked says whether the counter was corrected lately.
	Delta func(current driver.Value, marked bool) (driver.Usage, error)
}

// A correction is a Correction on its way.
type correction struct {
	Correction
	counterKey, lockKey, markKey string
	err                          error
}

// Correct makes each correction, and marks its counter as corrected for memory. If ctx
// ends, it finishes the round trips under way before it returns.
func (s *Store) Correct(ctx context.Context, corrections []Correction, memory time.Duration) []error {
	keys := driver.Map(corrections, func(c Correction) driver.Key { return c.Key })
	if err := s.noteCorrections(ctx, keys); err != nil {
		return slices.Repeat([]error{fmt.Errorf("%w: record the correction: %v", driver.ErrUnavailable, err)}, len(keys)) //nolint:errorlint // no counter has changed
	}
	if err := s.pipe.Enter(ctx); err != nil {
		return slices.Repeat([]error{err}, len(keys))
	}
	defer s.pipe.Leave()
	defer forgetAll(corrections, func(c Correction) driver.Key { return c.Key })
	all := driver.Map(corrections, func(c Correction) correction {
		return correction{Correction: c, counterKey: s.counterKey(c.Key), lockKey: s.keys.Dated(c.Key, KindLock), markKey: s.keys.Dated(c.Key, KindCorrected)}
	})
	redispipe.ByNode(ctx, s.pipe, all, func(c *correction) string { return c.counterKey }, func(node []*correction) {
		for page := range slices.Chunk(node, pageSize) {
			s.correctPage(ctx, page, memory)
		}
	})
	return driver.Map(all, func(c correction) error { return c.err })
}

func (s *Store) correctPage(ctx context.Context, page []*correction, memory time.Duration) {
	tries := s.pipe.Tries(2 * lockLife)
	locked := s.correctUnlocked(ctx, page, memory)
	for len(locked) > 0 && tries.Wait(ctx) {
		locked = s.correctUnlocked(ctx, locked, memory)
	}
	for _, c := range locked {
		c.err = cmp.Or(ctx.Err(), fmt.Errorf("%w: another job holds it", driver.ErrConflict))
	}
}

// correctUnlocked makes the corrections that it can lock, and returns the rest.
func (s *Store) correctUnlocked(ctx context.Context, page []*correction, memory time.Duration) (locked []*correction) {
	ctx, cancel := context.WithTimeout(ctx, lockUsable)
	defer cancel()
	token := strconv.FormatInt(s.tokens.Add(1), 10)
	const stride = 4
	cmds := make([]*redispipe.Command, 0, stride*len(page))
	for _, c := range page {
		cmds = append(cmds, redispipe.NewCommand(redispipe.Repeatable, "set", c.lockKey, token, "nx", "px", redisexpiry.Millis(lockLife)))
		cmds = append(cmds, readValue(c.counterKey)...)
		cmds = append(cmds, redispipe.NewCommand(redispipe.InSequence, "exists", c.markKey))
	}
	s.pipe.Run(ctx, cmds)

	var (
		due    []*correction
		deltas []driver.Usage
		ours   = map[string]string{}
	)
	for i, c := range page {
		lock, marked := cmds[stride*i], cmds[stride*i+3]
		if lock.Reply() != nil || lock.Unknown() != nil {
			ours[c.lockKey] = token
		}
		current, err := valueOf(cmds[stride*i+1:])
		c.err = cmp.Or(redispipe.FirstRefusal(lock, marked), err)
		if c.err != nil {
			continue
		}
		if lock.Reply() == nil {
			locked = append(locked, c)
			continue
		}
		var delta driver.Usage
		delta, c.err = c.Delta(current, marked.Reply() != int64(0))
		if c.err == nil {
			due = append(due, c)
			deltas = append(deltas, delta)
		}
	}
	s.markAndApply(ctx, due, deltas, memory)
	for _, c := range due {
		if errors.Is(c.err, driver.ErrOutcomeUnknown) {
			delete(ours, c.lockKey) // The write may yet arrive.
		}
	}
	s.deleteOwn(ctx, ours)
	return locked
}

func (s *Store) markAndApply(ctx context.Context, due []*correction, deltas []driver.Usage, memory time.Duration) {
	marks := driver.Map(due, func(c *correction) *redispipe.Command {
		return redispipe.NewCommand(redispipe.Repeatable, "set", c.markKey, 1, "px", redisexpiry.Millis(memory))
	})
	s.pipe.Run(ctx, marks)

	var (
		marked []*correction
		page   []*increment
	)
	for i, c := range due {
		c.err = marks[i].Refusal()
		if c.err == nil {
			marked = append(marked, c)
			page = append(page, &increment{incrementSpec: s.correctionSpec(c, deltas[i])})
		}
	}
	defer context.AfterFunc(ctx, func() {
		for _, inc := range page {
			inc.state.Cancel()
		}
	})()
	s.run(ctx, page, func() {})
	for i, inc := range page {
		marked[i].err = inc.result.Err
		s.undoWhenThereIsRoom(inc)
	}
}

func (s *Store) correctionSpec(c *correction, delta driver.Usage) incrementSpec {
	if c.Day == driver.TotalDay {
		anyDay := s.counterKey(driver.Key{User: c.User, Day: driver.Epoch}) // it is only read
		return incrementSpec{key: anyDay, totalKey: c.counterKey, running: delta}
	}
	return incrementSpec{key: c.counterKey, delta: delta, corrects: true}
}
