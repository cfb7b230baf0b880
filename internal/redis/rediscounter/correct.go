package rediscounter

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
	Key, LockKey string
	// MarkKey says, for MarkTTL, that the counter was corrected.
	MarkKey string
	MarkTTL time.Duration
	// Delta is called under the lock.
	Delta func(current driver.Value, marked bool) (driver.Usage, error)

	write call
}

// Correct makes each correction. If ctx ends, it finishes the round trips under
// way before it returns.
func (c *Counters) Correct(ctx context.Context, corrections []Correction) (errs []error) {
	if err := c.pipe.Enter(ctx); err != nil {
		return slices.Repeat([]error{err}, len(corrections))
	}
	defer c.pipe.Leave()
	redispipe.ByNode(ctx, c.pipe, corrections, func(f *Correction) string { return f.Key }, func(node []*Correction) {
		for page := range slices.Chunk(node, pageSize) {
			tries := c.pipe.Tries(2 * lockLife)
			for page = c.correctUnlocked(ctx, page); len(page) > 0 && tries.Wait(ctx); {
				page = c.correctUnlocked(ctx, page)
			}
			for _, f := range page {
				f.write.result.Err = cmp.Or(ctx.Err(), fmt.Errorf("%w: another job holds it", driver.ErrConflict))
			}
		}
	})
	for i := range corrections {
		errs = append(errs, corrections[i].write.result.Err)
	}
	return errs
}

// correctUnlocked makes the corrections that it can lock, and returns the rest.
func (c *Counters) correctUnlocked(ctx context.Context, page []*Correction) (locked []*Correction) {
	ctx, cancel := context.WithTimeout(ctx, lockUsable)
	defer cancel()
	token := strconv.FormatInt(c.tokens.Add(1), 10)
	const stride = 4
	cmds := make([]*redispipe.Command, 0, stride*len(page))
	for _, f := range page {
		cmds = append(cmds, redispipe.NewCommand(redispipe.Repeatable, "set", f.LockKey, token, "nx", "px", redisexpiry.Millis(lockLife)))
		cmds = append(append(cmds, ReadValue(f.Key)...), redispipe.NewCommand(redispipe.InSequence, "exists", f.MarkKey))
	}
	c.pipe.Run(ctx, cmds)

	var due []*Correction
	ours := map[string]string{}
	for i, f := range page {
		lock, marked, w := cmds[stride*i], cmds[stride*i+3], &f.write
		if lock.Reply() != nil || lock.Doubt() != nil {
			ours[f.LockKey] = token
		}
		current, err := ValueOf(cmds[stride*i+1:])
		switch w.result.Err = cmp.Or(redispipe.FirstRefusal(lock, marked), err); {
		case w.result.Err != nil:
		case lock.Reply() == nil:
			locked = append(locked, f)
		default:
			if w.Delta, w.result.Err = f.Delta(current, marked.Reply() != int64(0)); w.result.Err == nil {
				w.Key, w.corrects, due = f.Key, true, append(due, f)
			}
		}
	}
	c.markAndApply(ctx, due)
	for _, f := range due {
		if errors.Is(f.write.result.Err, driver.ErrOutcomeUnknown) {
			delete(ours, f.LockKey) // the write may yet arrive
		}
	}
	c.deleteOwn(ctx, ours)
	return locked
}

func (c *Counters) markAndApply(ctx context.Context, due []*Correction) {
	marks := make([]*redispipe.Command, len(due))
	for i, f := range due {
		marks[i] = redispipe.NewCommand(redispipe.Repeatable, "set", f.MarkKey, 1, "px", redisexpiry.Millis(f.MarkTTL))
	}
	c.pipe.Run(ctx, marks)

	var page []*call
	for i, f := range due {
		if f.write.result.Err = marks[i].Refusal(); f.write.result.Err == nil {
			page = append(page, &f.write)
		}
	}
	defer context.AfterFunc(ctx, func() {
		for _, w := range page {
			w.state.Cancel()
		}
	})()
	c.applyPage(ctx, page)
}
