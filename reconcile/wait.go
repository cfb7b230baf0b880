package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/progress"
)

// The source has a change as soon as it is made, and the store only once a consumer has
// counted it. So where the store records consumers, a difference is corrected only if
//  1. they have all passed the moment at which the source was read;
//  2. the counter then still has the value that the scan saw;
//  3. the store has not gone back in time meanwhile;
//  4. a live source still has the same total.
//
// The last is for a counter that only seems to stand still. The source is read just after
// an upload, the file is deleted again, and the consumer counts both before step 2.
//
// A live source can seem to stand still as well. Just after the upload, the file gets a new
// primary key, which is a delete and an insert in two partitions. If only the delete has
// counted at step 2, both sides have their old values, though the counter is right. So the
// steps are taken twice. To fool both rounds, a counter must be caught between such a pair
// of changes twice.

const (
	// DefaultWait is that of [Options.Wait].
	DefaultWait = 2 * time.Minute

	// clockSlack is how far the database's clock may be ahead of this one.
	clockSlack = time.Second
	lookEvery  = 250 * time.Millisecond
	// rounds is how often a run takes the four steps above, at most.
	rounds = 2
)

// A standing is how far the consumers had come at one look.
type standing struct {
	consumers []progress.Consumer // with those that are retired
	epoch     int64
	hidden    error // why the store will not show its consumers
}

func (j *job) readStanding(ctx context.Context) (standing, error) {
	consumers, epoch, err := progress.Consumers(ctx, j.store)
	if errors.Is(err, errors.ErrUnsupported) {
		return standing{hidden: err}, nil
	}
	return standing{consumers: consumers, epoch: epoch}, err
}

func (s standing) active() []progress.Consumer {
	return slices.DeleteFunc(slices.Clone(s.consumers), func(c progress.Consumer) bool { return c.Retired })
}

// needed returns the source time that a consumer must pass for the sake of a day.
func (j *job) needed(c progress.Consumer, day quota.Day) time.Time {
	if c.ClosesDays() && !j.opts.Totals {
		return progress.Earlier(j.moment, day.AddDays(1).Start(j.opts.Location))
	}
	return j.moment
}

// behind returns the consumers that may yet count a change which the source has for a day.
func (j *job) behind(s standing, day quota.Day) []progress.Consumer {
	return slices.DeleteFunc(s.active(), func(c progress.Consumer) bool { return !c.CountedUpTo().Before(j.needed(c, day)) })
}

func isLive(s Source) bool { return s.Live }

// awaitConsumers returns their standing once they have passed a day, or the wait has run out.
func (j *job) awaitConsumers(ctx context.Context, day quota.Day) (standing, error) {
	deadline := time.Now().Add(cmp.Or(j.opts.Wait, DefaultWait))
	defer j.showWaiting(nil)
	for {
		s, err := j.readStanding(ctx)
		behind := j.behind(s, day)
		if err == nil && len(behind) == 0 || err != nil && !errors.Is(err, quota.ErrUnavailable) || !time.Now().Before(deadline) {
			return s, err
		}
		j.showWaiting(behind)
		if !pace.Sleep(ctx, min(lookEvery, time.Until(deadline))) {
			return s, ctx.Err()
		}
	}
}

func (j *job) showWaiting(behind []progress.Consumer) {
	if j.opts.OnProgress != nil && (len(behind) > 0 || j.progress.Waiting > 0) {
		j.progress.Waiting = len(behind)
		j.opts.OnProgress(j.progress)
	}
}

// allowForConsumers takes out of the plans what events in flight explain, or may. It
// returns the last standing that it has read.
func (j *job) allowForConsumers(ctx context.Context, first standing, sources []Source) (standing, error) {
	var lastDay quota.Day // that has a difference
	for _, t := range j.targets {
		lastDay = later(lastDay, t.lastDay)
	}
	if lastDay.IsZero() {
		return first, nil
	}
	for round := 1; ; round++ {
		before, err := j.awaitConsumers(ctx, lastDay)
		if err != nil || len(before.active()) == 0 && len(first.active()) == 0 {
			return before, err
		}
		after, err := j.checkCounters(ctx, before, lastDay)
		if err != nil {
			return before, err
		}
		readsAgain := j.hasValuesInDoubt() && j.mayShowMore(sources, after, lastDay)
		if readsAgain {
			err = j.readAgain(ctx, sources)
		}
		if err != nil || !readsAgain || round == rounds || !j.plansNewValues() {
			j.explainWait(before, lastDay)
			return after, err
		}
		j.noteMoment()
	}
}

// noteMoment sets the time that the consumers must pass: that of the reading of the
// sources which has just ended, unless the sources have a time of their own.
func (j *job) noteMoment() { j.moment = orElse(j.report.AsOf, j.opts.Now()).Add(clockSlack) }

// checkCounters takes steps 2 and 3. It drops a difference whose counter is right by now.
// It makes one busy if its counter has changed, a consumer is behind, or the store may have
// failed over. It returns the consumers' standing after the counters were read.
func (j *job) checkCounters(ctx context.Context, before standing, lastDay quota.Day) (after standing, err error) {
	if err := j.flush(ctx); err != nil {
		return after, err
	}
	for _, t := range j.targets {
		if err := t.revise(ctx, t.lookAgain); err != nil {
			return after, err
		}
	}
	if after, err = j.readStanding(ctx); err != nil {
		return after, err
	}
	if after.epoch != before.epoch {
		j.report.Warnings = append(j.report.Warnings, "The store may have lost writes during the run, as in a failover, so nothing was corrected")
	}

	unsettled := map[quota.Day]bool{}
	for i := range lastDay.Sub(j.report.From) + 1 {
		day := j.report.From.AddDays(i)
		unsettled[day] = after.epoch != before.epoch || len(j.behind(before, day)) > 0 || len(j.behind(after, day)) > 0
	}
	for _, t := range j.targets {
		if err := t.revise(ctx, leave(func(d Difference) bool { return unsettled[d.Day] })); err != nil {
			return after, err
		}
	}
	return after, nil
}

// mayShowMore reports whether another reading of the sources can have other totals for a day.
func (j *job) mayShowMore(sources []Source, s standing, day quota.Day) bool {
	isOpen := slices.ContainsFunc(s.active(), func(c progress.Consumer) bool { return j.needed(c, day).Equal(j.moment) })
	return isOpen && !slices.ContainsFunc(sources, func(s Source) bool { return !s.Live })
}

func (j *job) hasValuesInDoubt() bool {
	return j.plansNewValues() || slices.ContainsFunc(j.report.Stores, func(s StoreReport) bool { return s.Busy > 0 })
}

func (j *job) plansNewValues() bool {
	return slices.ContainsFunc(j.report.Stores, func(s StoreReport) bool { return s.Wrong+s.Missing+s.Extra > 0 })
}

func (j *job) explainWait(s standing, day quota.Day) {
	clock := func(t time.Time) string { return t.In(j.opts.Location).Format(time.DateTime) }
	for _, c := range s.active() {
		needed, upTo := j.needed(c, day), c.CountedUpTo()
		switch {
		case upTo.Before(needed):
			j.report.Behind = append(j.report.Behind, c.String())
			counted := "has not shown how far it has counted"
			if !upTo.IsZero() {
				counted = "has counted up to " + clock(upTo)
			}
			j.report.Warnings = append(j.report.Warnings, fmt.Sprintf("The consumer %s %s, and must pass %s", c, counted, clock(needed)))
		case c.Proven().Before(needed):
			j.report.Warnings = append(j.report.Warnings, fmt.Sprintf("The consumer %s was taken to have caught up, since no message came for %v. "+
				"A stopped connector looks the same: set up heartbeats", c, progress.QuietFor))
		default:
			j.report.Assumptions = append(j.report.Assumptions, fmt.Sprintf("consumer: %s has counted up to %s", c, clock(upTo)))
		}
	}
}

// readAgain checks the plans against a new reading of live sources.
func (j *job) readAgain(ctx context.Context, sources []Source) error {
	reading := &job{opts: j.opts, report: &Report{From: j.report.From, To: j.report.To}}
	reading.opts.Force, reading.opts.OnProgress = true, nil // Its guards are those of the first.
	truth := newTruth(reading)
	defer truth.close()
	if err := truth.read(ctx, sources); err != nil {
		return err
	}
	for _, t := range j.targets {
		if err := t.revise(ctx, compareAgain(truth.totals())); err != nil {
			return err
		}
	}
	return nil
}
