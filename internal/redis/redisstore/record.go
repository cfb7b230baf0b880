package redisstore

import (
	"context"
	"errors"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
)

// record stores what became of a page's ids, and releases its claims and holds. In
// the usual case that takes one try. All else is left to the background, and so is
// everything if the server may be gone, so that no caller waits for it.
func (s *Store) record(form idForm, page []*change) {
	var cmds []*redispipe.Command
	for _, ch := range page {
		if ch.hasCounted() {
			ch.marks = form.marks(ch, ch.origin(), false)
		}
		cmds = concat(cmds, ch.marks)
		cmds = concat(cmds, ch.holds)
	}
	later := page
	if !slices.ContainsFunc(page, (*change).lostContact) {
		s.pipe.RunOnce(context.Background(), cmds)
		later = s.releaseRecorded(form, page)
	}
	var prompt []*change
	for _, ch := range later {
		if ch.undo != nil { // It may wait for long, and must not hold up the others.
			s.pipe.Background(func(ctx context.Context) { s.recordPatiently(ctx, form, []*change{ch}) })
		} else {
			prompt = append(prompt, ch)
		}
	}
	if len(prompt) > 0 {
		s.pipe.Background(func(ctx context.Context) { s.recordPatiently(ctx, form, prompt) })()
	}
}

// releaseRecorded is done with the changes that need nothing more, and returns the rest.
func (s *Store) releaseRecorded(form idForm, page []*change) (rest []*change) {
	recorded := page[:0]
	for _, ch := range page {
		if ch.isMarked() && redispipe.FirstFailed(ch.holds) == nil && !ch.isUnknown() {
			recorded = append(recorded, ch)
		} else {
			rest = append(rest, ch)
		}
	}
	if !s.scripts {
		form.release(recorded)
	}
	s.freeNames(context.Background(), recorded)
	for _, ch := range recorded {
		changes.Put(ch)
	}
	return rest
}

// recordPatiently is record with as many tries as it takes.
func (s *Store) recordPatiently(ctx context.Context, form idForm, page []*change) {
	var cmds []*redispipe.Command
	for _, ch := range page {
		if !ch.isMarked() {
			ch.marks = form.marks(ch, ch.origin(), true)
			cmds = append(cmds, ch.marks...)
		}
		cmds = append(cmds, ch.holds...)
	}
	s.pipe.RunOrLog(ctx, cmds)
	s.freeNames(ctx, page)
	if s.scripts {
		return
	}
	var recorded, unknowns []*change
	for _, ch := range page {
		undone := ch.undo != nil && s.awaitUndo(ctx, &ch.increment)
		if undone || ch.isMarked() && !ch.isUnknown() {
			recorded = append(recorded, ch)
		} else {
			unknowns = append(unknowns, ch)
		}
	}
	form.release(append(recorded, form.markUnknown(ctx, unknowns)...))
}

// hasCounted reports whether all increments have run, though the replicas may lack them.
func (ch *change) hasCounted() bool {
	return ch.incremented && !slices.ContainsFunc(ch.adds, func(add *redispipe.Command) bool { return add.Err() != nil })
}

// isUnknown reports whether the increments may have counted, whole or in part.
func (ch *change) isUnknown() bool {
	return ch.incremented && !ch.hasCounted() && errors.Is(ch.err, driver.ErrOutcomeUnknown)
}

func (ch *change) origin() redispipe.Origin { return redispipe.OriginOf(ch.adds...) }

// isMarked is also true of a change that has nothing to mark.
func (ch *change) isMarked() bool {
	return !slices.ContainsFunc(ch.marks, func(mark *redispipe.Command) bool { return mark.Reply() == nil })
}

// lostContact reports whether the change has failed without a word from the server.
func (ch *change) lostContact() bool {
	if ch.incremented && ch.lostAdd() != nil {
		return true
	}
	return errors.Is(ch.err, driver.ErrUnavailable) && !goredis.IsReply(ch.err) && !errors.Is(ch.err, errChanged)
}
