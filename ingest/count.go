package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const (
	// callEvents is the most that one call of the store takes.
	callEvents = 4096
	// leastShare is the fewest that are worth a caller of their own.
	leastShare = 1024
	// callers keep the store busy while one of them reads its answers. No two have
	// the same user.
	callers = 4
)

// A sender counts the groups of one run.
type sender struct {
	*Ingester
	write    func(context.Context, []quota.SplitEvent) ([]quota.Result, error)
	patience time.Duration // zero has no end
	timing   timing

	texts                  rereader
	bad                    badRows
	failed, unknown        int64 // events
	unknownFrom, unknownTo quota.Day
}

// A failure is an event that the store refused, or may not have counted.
type failure struct {
	at  int32 // in the group
	err error
}

// A sending is the progress of one group.
type sending struct {
	*group
	mu       sync.Mutex
	rest     []int32 // positions, by user
	sizes    []int32 // of each user's part of rest
	share    int32   // of a call
	failures []failure
	stopped  error
}

// count sends a group to the store, then counts and reports what became of it.
func (s *sender) count(ctx context.Context, g *group) error {
	state := &sending{group: g, rest: g.sorted(), sizes: g.counts, share: int32(min(max(len(g.entries)/callers+1, leastShare), callEvents))}
	var calling sync.WaitGroup
	for range min(callers-1, (len(g.entries)-1)/int(state.share)) {
		calling.Go(func() { s.send(ctx, state) })
	}
	s.send(ctx, state)
	calling.Wait()

	s.mu.Lock()
	s.totals.WithoutID += g.withoutID
	for _, skip := range g.skips {
		s.totals.skip(skip)
	}
	s.totals.Rejected += int64(len(g.rejects))
	s.mu.Unlock()

	s.done += g.read
	s.opts.OnProgress(s.checked, s.done)
	return cmp.Or(s.report(g.rejects), s.reportFailures(g, state.failures), state.stopped)
}

// take returns all positions of some users, enough for a call.
func (state *sending) take() (positions []int32) {
	state.mu.Lock()
	defer state.mu.Unlock()
	var n int32
	for len(state.sizes) > 0 && (n == 0 || n+state.sizes[0] <= state.share) {
		n, state.sizes = n+state.sizes[0], state.sizes[1:]
	}
	positions, state.rest = state.rest[:n], state.rest[n:]
	return positions
}

// note reports whether the sending goes on.
func (state *sending) note(failures []failure, stopped error) bool {
	state.mu.Lock()
	defer state.mu.Unlock()
	state.failures, state.stopped = append(state.failures, failures...), cmp.Or(state.stopped, stopped)
	return state.stopped == nil
}

func (s *sender) send(ctx context.Context, state *sending) {
	var events []event
	for positions := state.take(); len(positions) > 0; positions = state.take() {
		for some := range slices.Chunk(positions, callEvents) {
			if s.timing == whenFull && !state.note(nil, ctx.Err()) {
				return
			}
			events = state.events(events[:0], some)
			sortChanges(events)
			results, stopped := s.settle(ctx, events)
			failures, err := s.total(events, results)
			if !state.note(failures, cmp.Or(stopped, err)) {
				return
			}
		}
	}
}

// total adds results to the summary. Its error is one that concerns the whole store.
func (s *sender) total(events []event, results []quota.Result) (failures []failure, stopped error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var ( // a run of events with one counter
		key     quota.Key
		delta   quota.Usage
		counted int64
	)
	for i, result := range results {
		switch e := &events[i]; {
		case result.Err == nil && result.Duplicate:
			s.totals.Duplicates += e.weight()
		case result.Err == nil:
			next := quota.Key{User: e.User, Day: quota.DayOf(e.At)}
			if next != key && counted > 0 {
				s.totals.count(key, delta, counted)
				delta, counted = quota.Usage{}, 0
			}
			key, delta, counted = next, addClamped(delta, e.Delta), counted+e.weight()
		case refused(result.Err), errors.Is(result.Err, quota.ErrOutcomeUnknown):
			s.totals.reject(result.Err, e.weight())
			failures = append(failures, failure{e.origin, result.Err})
		default:
			stopped = cmp.Or(stopped, result.Err)
		}
	}
	if counted > 0 {
		s.totals.count(key, delta, counted)
	}
	return failures, stopped
}

func (s *sender) report(rejects []Reject) error {
	if len(rejects) == 0 {
		return nil
	}
	s.bad.add(rejects)
	return s.opts.OnReject(rejects)
}

// reportFailures gives them in the order of the input, a page at a time.
func (s *sender) reportFailures(g *group, failures []failure) error {
	slices.SortFunc(failures, func(a, b failure) int { return cmp.Compare(a.at, b.at) })
	var (
		page []Reject
		size int
	)
	for i, f := range failures {
		reject := s.describe(g, f)
		if page, size = append(page, reject), size+len(reject.Text); i == len(failures)-1 || len(page) == batchRecords || size > batchBytes {
			if err := s.report(page); err != nil {
				return err
			}
			page, size = nil, 0
		}
	}
	return nil
}

func (s *sender) describe(g *group, f failure) Reject {
	e, stored := g.events(nil, []int32{f.at})[0], &g.entries[f.at]
	from := g.sources[stored.source]
	reject := Reject{Source: from.name, Line: int(stored.line), Header: from.header, Text: g.input(stored), Event: &e.Event, Err: f.err}
	switch {
	case e.summed > 0:
		reject.Err = fmt.Errorf("the sum of %s from here on: %w", text.Plural(e.weight(), "event"), f.err)
	case from.file != nil:
		reject.Text = s.texts.find(from.file, stored.number, s.reading)
	}
	s.failed += e.weight()
	if day := quota.DayOf(e.At); errors.Is(f.err, quota.ErrOutcomeUnknown) {
		if s.unknown == 0 || day.Before(s.unknownFrom) {
			s.unknownFrom = day
		}
		if s.unknown += e.weight(); day.After(s.unknownTo) {
			s.unknownTo = day
		}
	}
	return reject
}
