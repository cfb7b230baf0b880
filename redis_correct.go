package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/quota/quota/internal/redispipe"
)

// A correction is made under a lock, so that two jobs cannot both find the old
// value. The lock lapses if its job dies; a live job sends its write early
// enough for the answer to come within go-redis's default timeout.
const (
	lockLife   = 10 * time.Second
	lockUsable = 4 * time.Second
)

// A fix is a correction under way.
type fix struct {
	Correction
	err error
}

// Correct implements [Store]. If ctx ends, it finishes the round trips under way
// before it returns.
func (s *RedisStore) Correct(ctx context.Context, corrections []Correction) []error {
	errs := make([]error, len(corrections))
	if err := s.enter(ctx); err != nil {
		return slices.Repeat([]error{err}, len(errs))
	}
	defer s.pipe.Leave()
	fixes := make([]fix, len(corrections))
	for i, c := range corrections {
		fixes[i].Correction = c
	}
	redispipe.Spread(ctx, s.pipe, fixes, func(f *fix) string { return s.keys.holds(f.User) }, func(node []*fix) {
		for page := range slices.Chunk(node, pageSize) {
			patience := s.pipe.Backoff(2 * lockLife)
			for page = s.correctUnlocked(ctx, page); len(page) > 0 && patience.Wait(ctx); {
				page = s.correctUnlocked(ctx, page)
			}
			for _, f := range page {
				f.err = cmp.Or(ctx.Err(), fmt.Errorf("%w: another job holds it", ErrConflict))
			}
		}
	})
	for i, f := range fixes {
		errs[i] = f.err
	}
	return errs
}

// correctUnlocked makes the corrections that it can lock, and returns the rest.
func (s *RedisStore) correctUnlocked(ctx context.Context, page []*fix) (locked []*fix) {
	ctx, cancel := context.WithTimeout(ctx, lockUsable)
	defer cancel()
	token := strconv.FormatInt(s.tokens.Add(1), 10)
	const stride = 4
	reads := make([]counterRead, len(page))
	cmds := make([]*redispipe.Command, 0, stride*len(page))
	for i, f := range page {
		reads[i] = newCounterRead(f.Key, s.keys.counter(f.Key))
		cmds = append(cmds,
			redispipe.NewCommand(redispipe.Repeatable, "set", s.keys.lock(f.Key), token, "nx", "px", millis(lockLife)),
			reads[i].value, reads[i].expiry,
			redispipe.NewCommand(inSequence, "exists", s.keys.corrected(f.Key)))
	}
	s.pipe.Run(ctx, cmds)

	var (
		due    []*fix
		deltas []Usage
		ours   = map[string]string{}
	)
	for i, f := range page {
		lock, corrected := cmds[stride*i], cmds[stride*i+3]
		if lock.Reply() != nil || lock.Doubt() != nil {
			ours[lock.Key()] = token
		}
		current, err := reads[i].counter()
		if f.err = cmp.Or(firstRefusal(lock, corrected), err); f.err != nil {
			continue
		}
		if lock.Reply() == nil {
			locked = append(locked, f)
			continue
		}
		var delta Usage
		if delta, f.err = f.Delta(current, corrected.Reply() != int64(0)); f.err == nil {
			due, deltas = append(due, f), append(deltas, delta)
		}
	}
	s.shift(ctx, due, deltas)
	for _, f := range due {
		if errors.Is(f.err, ErrOutcomeUnknown) {
			delete(ours, s.keys.lock(f.Key)) // the write may yet arrive
		}
	}
	s.deleteOwn(ctx, ours)
	return locked
}

// shift marks each counter as corrected, and then adds its delta.
func (s *RedisStore) shift(ctx context.Context, fixes []*fix, deltas []Usage) {
	marks := make([]*redispipe.Command, len(fixes))
	for i, f := range fixes {
		marks[i] = redispipe.NewCommand(redispipe.Repeatable, "set", s.keys.corrected(f.Key), 1, "px", millis(CorrectionMemory))
	}
	s.pipe.Run(ctx, marks)

	var page []*entry
	entries := make([]entry, len(fixes))
	for i, f := range fixes {
		if entries[i].result.Err = firstRefusal(marks[i]); entries[i].result.Err == nil {
			entries[i].Write = Write{Key: f.Key, Delta: deltas[i]}
			page = append(page, &entries[i])
		}
	}
	stop := context.AfterFunc(ctx, func() {
		for _, e := range page {
			e.ticket.Withdraw()
		}
	})
	defer stop()
	s.countPage(ctx, page)
	for i, f := range fixes {
		f.err = entries[i].result.Err
	}
}
