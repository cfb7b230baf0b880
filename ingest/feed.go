package ingest

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

// A timing says when a group is sent.
type timing uint8

const (
	streamed timing = iota // as soon as the store is free
	// whenFull is for input that can be read again. An interrupt does not wait for
	// the rest of such a group.
	whenFull
)

// A feed fills one group while another is being counted.
type feed struct {
	timing  timing
	mu      sync.Mutex
	changed sync.Cond
	filling *group
	ended   bool  // the input has
	err     error // that stopped the counting
}

func (f *feed) add(b *batch) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for f.filling.full() && f.err == nil {
		f.changed.Wait()
	}
	if f.err != nil {
		return f.err
	}
	if f.filling.add(b); f.ready() {
		f.changed.Broadcast()
	}
	return nil
}

func (f *feed) ready() bool {
	return f.ended || f.filling.full() || f.timing == streamed && !f.filling.isEmpty()
}

// swap returns the next group to count, which is empty after the last.
func (f *feed) swap(empty *group) *group {
	f.mu.Lock()
	defer f.mu.Unlock()
	for !f.ready() {
		f.changed.Wait()
	}
	f.filling, empty = empty, f.filling
	f.changed.Broadcast()
	return empty
}

func (f *feed) change(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.changed.Broadcast()
}

// importer returns a sender for files or a stream.
func (in *Ingester) importer(timing timing) *sender {
	return &sender{Ingester: in, write: in.client.ImportSplit, patience: in.opts.RetryFor, timing: timing}
}

// run counts what produce emits.
func (s *sender) run(ctx context.Context, produce func(ctx context.Context, emit func(*batch) error) error) error {
	producing, stop := context.WithCancel(ctx)
	defer stop()
	most := fileEvents
	if s.timing == streamed {
		most = streamEvents
	}
	f := &feed{timing: s.timing, filling: s.newGroup(most)}
	f.changed.L = &f.mu
	defer s.texts.close()

	var counting sync.WaitGroup
	counting.Go(func() {
		for g := f.swap(s.newGroup(most)); !g.isEmpty(); g = f.swap(g) {
			if err := s.count(ctx, g); err != nil {
				f.change(func() { f.err = err })
				stop()
				return
			}
			g.reset()
		}
	})
	err := produce(producing, f.add)
	f.change(func() { f.ended = true })
	counting.Wait()

	switch err := cmp.Or(f.err, err); {
	case err != nil:
		return err
	case s.unknown > 0:
		return fmt.Errorf("the input was read to its end, but for %s the %w: reconcile --from %s --to %s",
			text.Plural(s.unknown, "event"), quota.ErrOutcomeUnknown, s.unknownFrom, s.unknownTo)
	case s.opts.SkipBad:
		return nil
	}
	return s.bad.err("the others were counted")
}
