package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quota/quota"
)

const (
	firstPause = 20 * time.Millisecond
	lastPause  = 2 * time.Second
)

type applyFunc func(context.Context, []quota.Event) ([]quota.Result, error)

// count sends a batch to the store, then counts and reports what became of it.
// A zero patience has no end.
func (in *Ingester) count(ctx context.Context, b *batch, apply applyFunc, patience time.Duration) error {
	if in.opts.DryRun {
		apply = in.pretend
	}
	results, stopped := in.settle(ctx, b.events, apply, patience)

	in.mu.Lock()
	for i, result := range results {
		switch {
		case result.Err == nil && result.Duplicate:
			in.totals.Duplicates++
		case result.Err == nil:
			in.totals.count(b.events[i])
		case refused(result.Err), errors.Is(result.Err, quota.ErrOutcomeUnknown):
			reject := b.origins[i].reject(result.Err)
			reject.Event = new(b.events[i])
			b.rejects = append(b.rejects, reject)
		default:
			stopped = cmp.Or(stopped, result.Err)
		}
	}
	in.totals.WithoutID += b.withoutID
	for _, s := range b.skips {
		in.totals.skip(s)
	}
	for _, r := range b.rejects {
		in.totals.reject(r)
	}
	in.mu.Unlock()

	in.done += int64(b.records)
	in.opts.OnProgress(in.checked, in.done)
	if len(b.rejects) == 0 {
		return stopped
	}
	return cmp.Or(in.opts.OnReject(b.rejects), stopped)
}

// refused reports whether the fault lies with one event or its counter.
func refused(err error) bool {
	return errors.Is(err, quota.ErrOverflow) || errors.Is(err, quota.ErrCorrupt) || errors.Is(err, quota.ErrInvalid)
}

// settle applies events, and sends again those for which that is safe and may
// help. The end of ctx stops it between tries, so that it leaves no write in
// doubt.
func (in *Ingester) settle(ctx context.Context, events []quota.Event, apply applyFunc, patience time.Duration) ([]quota.Result, error) {
	if len(events) == 0 {
		return nil, nil
	}
	steady := context.WithoutCancel(ctx)
	results, _ := apply(steady, events)
	start, askedAgain, warned := time.Now(), false, false
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		pending, again := unsettled(events, results)
		if in.answered = in.answered || len(pending) < len(events); len(pending) == 0 {
			return results, nil
		}
		outage := in.outage(steady, again[0], results, pending)
		switch {
		case outage == nil && askedAgain: // The store answers, and still cannot tell.
			return results, nil
		case outage == nil:
		case patience > 0 && (!in.answered || time.Since(start) > patience):
			return results, outage
		case !warned:
			warned = true
			in.opts.Logger.Warn("quota: waiting for the store", "error", outage)
		}
		askedAgain = outage == nil
		select {
		case <-ctx.Done():
			return results, fmt.Errorf("stopped while waiting for the store: %w", ctx.Err())
		case <-time.After(pause):
		}
		retried, _ := apply(steady, again)
		for n, i := range pending {
			results[i] = afterRetry(results[i], retried[n])
		}
	}
}

func unsettled(events []quota.Event, results []quota.Result) (pending []int, again []quota.Event) {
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
