package ingest

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

var storeBackoff = pace.Backoff{First: 20 * time.Millisecond, Longest: 2 * time.Second}

var errFormerUnknown = fmt.Errorf("%w: a try under the event's former id got no answer", quota.ErrOutcomeUnknown)

// apply makes one try. It leaves out the events that counted under a former id.
func (s *sender) apply(ctx context.Context, events []event) []quota.Result {
	if s.opts.DryRun {
		return s.pretend(ctx, events)
	}
	states, err := s.findFormer(ctx, events)
	results, fresh := make([]quota.Result, len(events)), make([]quota.SplitEvent, 0, len(events))
	for i, e := range events {
		switch {
		case err != nil:
			results[i].Err = err
		case states[i] == quota.IDCounted:
			results[i].Duplicate = true
		case states[i] == quota.IDUnsure:
			results[i].Err = errFormerUnknown
		default:
			fresh = append(fresh, e.SplitEvent)
		}
	}
	if len(fresh) == 0 {
		return results
	}
	written, _ := s.write(ctx, fresh)
	for i := range events {
		if states[i] == quota.IDAbsent {
			results[i], written = written[0], written[1:]
		}
	}
	return results
}

// findFormer returns a state for each event.
func (s *sender) findFormer(ctx context.Context, events []event) ([]quota.IDState, error) {
	var ids []quota.UserID
	for i := range events {
		if e := &events[i]; e.former != "" {
			ids = append(slices.Grow(ids, len(events)-i), quota.UserID{User: e.User, ID: e.former})
		}
	}
	states := make([]quota.IDState, len(events))
	if ids == nil {
		return states, nil
	}
	found, err := s.finder.FindIDs(ctx, ids)
	if err != nil {
		return nil, err
	}
	for i := range events {
		if events[i].former != "" {
			states[i], found = found[0], found[1:]
		}
	}
	return states, nil
}

// patiently repeats a call that is safe to repeat, for as long as files wait for a store.
func (in *Ingester) patiently(ctx context.Context, call func() error) error {
	start := time.Now()
	for backoff := storeBackoff; ; {
		err := call()
		if err == nil {
			in.answered.Store(true)
		}
		if errors.Is(err, quota.ErrOutcomeUnknown) {
			err = fmt.Errorf("%w: %v", quota.ErrUnavailable, err) //nolint:errorlint // it has changed no counter
		}
		if !errors.Is(err, quota.ErrUnavailable) || !in.answered.Load() || time.Since(start) > in.opts.RetryFor {
			return err
		}
		if !backoff.Wait(ctx) {
			return stoppedWaiting(ctx)
		}
	}
}

func stoppedWaiting(ctx context.Context) error {
	return fmt.Errorf("stopped while waiting for the store: %w", ctx.Err())
}

// refused reports whether the fault lies with one event or its counter.
func refused(err error) bool {
	return errors.Is(err, quota.ErrOverflow) || errors.Is(err, quota.ErrCorrupt) || errors.Is(err, quota.ErrInvalid)
}

// settle applies events, and sends again those for which that is safe and may
// help. The end of ctx stops it between tries, so that it leaves no write
// unknown.
func (s *sender) settle(ctx context.Context, events []event) ([]quota.Result, error) {
	if len(events) == 0 {
		return nil, nil
	}
	steady := context.WithoutCancel(ctx)
	results := s.apply(steady, events)
	start, askedAgain, warned := time.Now(), false, false
	for backoff := storeBackoff; ; {
		pending, again := unsettled(events, results)
		if len(pending) < len(events) {
			s.answered.Store(true)
		}
		if len(pending) == 0 {
			return results, nil
		}
		outage := s.outage(steady, again[0].Event, results, pending)
		switch {
		case outage == nil && askedAgain: // The store answers, and still cannot tell.
			return results, nil
		case outage == nil:
		case s.patience > 0 && (!s.answered.Load() || time.Since(start) > s.patience):
			return results, outage
		case !warned:
			warned = true
			s.opts.Logger.Warn("quota: waiting for the store", "error", outage)
		}
		askedAgain = outage == nil
		if !backoff.Wait(ctx) {
			return results, stoppedWaiting(ctx)
		}
		retried := s.apply(steady, again)
		for n, i := range pending {
			results[i] = afterRetry(results[i], retried[n])
		}
	}
}

func unsettled(events []event, results []quota.Result) (pending []int, again []event) {
	for i, result := range results {
		if unknown := errors.Is(result.Err, quota.ErrOutcomeUnknown); unknown && events[i].ID != "" || !unknown && errors.Is(result.Err, quota.ErrUnavailable) {
			pending, again = append(pending, i), append(again, events[i])
		}
	}
	return pending, again
}

// outage returns why the store is not answering, or nil if it is and only
// cannot tell what became of some writes.
func (in *Ingester) outage(ctx context.Context, probe quota.Event, results []quota.Result, pending []int) error {
	for _, i := range pending {
		if errors.Is(results[i].Err, quota.ErrUnavailable) {
			return results[i].Err
		}
	}
	if _, err := in.client.Get(ctx, probe.User, quota.DayOf(probe.At)); !refused(err) {
		return err
	}
	return nil
}

// errUnanswered is for an event whose outcome is unknown, and whose last try
// did not reach the store.
var errUnanswered = fmt.Errorf("%w, and then: %w", quota.ErrOutcomeUnknown, quota.ErrUnavailable)

func afterRetry(earlier, latest quota.Result) quota.Result {
	if errors.Is(earlier.Err, quota.ErrOutcomeUnknown) {
		latest.Duplicate = false // of the earlier try
		if errors.Is(latest.Err, quota.ErrUnavailable) {
			latest.Err = errUnanswered
		}
	}
	return latest
}
