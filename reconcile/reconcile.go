// Package reconcile makes the counters of a [quota.Store] equal to the totals of
// a source of truth: files, a SQL query, or a function of your own. Package
// parquet adds Parquet files.
//
// [Run] only reports, unless [Options.Apply] is set. It reads and checks the
// whole source before it writes, and keeps on disk what does not fit in memory.
// A run that was cut short is finished by running it again. It waits for the Kafka
// consumers that the store has a record of, so that no event in flight counts twice.
package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
)

var (
	// ErrRefused is returned, with nothing changed, when the source looks
	// incomplete or doubled and [Options.Force] is not set.
	ErrRefused = errors.New("refused")

	// ErrOpenDay is returned when the period has a day that has not ended and
	// [Options.AllowOpenDay] is not set. It wraps [quota.ErrInvalid].
	ErrOpenDay = fmt.Errorf("%w: the period has a day that has not ended", quota.ErrInvalid)
)

// Options configure [Run] and [Undo]. The zero value is a dry run of yesterday.
type Options struct {
	// From and To are the first and last day. To defaults to yesterday, or to
	// From if that is later. From defaults to To.
	From, To quota.Day
	// Location is the zone whose calendar days are counted. Default UTC.
	Location *time.Location
	// AllowOpenDay permits today and later days. An upload that was counted
	// after the source was made, and before the run, is then taken away.
	AllowOpenDay bool

	// Apply makes the corrections.
	Apply bool
	// Force accepts a source that is empty, that would zero or lower more than a
	// fifth of over 100 counters or double most of them, or that would lower any
	// though the job that wrote it may have failed.
	Force bool
	// Journal is a file in which each change is recorded, and synced, before it
	// is made. Runs of one period add to the same file. See [Undo].
	Journal string

	// Shard and Shards limit the run to one of Shards parts of the users. Shard
	// may count from 0 or from 1, as part 0 is part Shards.
	Shard, Shards int
	// Rate is the most counters to read or correct in a second. Default no limit.
	Rate int
	// TempDir holds what does not fit in memory. Default [os.TempDir].
	TempDir string

	// OnProgress is called now and then, by one goroutine at a time.
	OnProgress func(Progress)
	// Now is the clock. Default [time.Now].
	Now func() time.Time

	// Wait is how long a run that has found differences waits for the store's consumers
	// to pass the moment of the source. After that, the differences are left as [Busy].
	// A live source is read again, and the run may then wait as long once more.
	// Default [DefaultWait]; negative does not wait.
	Wait time.Duration

	// Totals makes the run one of the running totals, and of no day. A user's total becomes
	// the sum of all that user's records, whatever their days.
	Totals bool
	// AsOf is when the sources of Totals were true. A total that has been written since is
	// left as [Busy]. For files it defaults to the earliest of their modification times. A
	// live source needs none, and any other must have it.
	AsOf time.Time
}

// Progress counts the work done so far.
type Progress struct {
	Rows        int64 // read from the source
	Scanned     int64 // counters read from the stores
	Differences int64
	Corrected   int64
	Waiting     int // for so many consumers
}

// Run compares store with the sum of the sources and, with [Options.Apply],
// corrects it. Of a [quota.Switch] it corrects both stores. opts may be nil.
//
// The Report is nil if the run failed before the comparison was complete, and
// then nothing has changed. A nil error does not mean that no difference is
// left: see [Report.Left].
func Run(ctx context.Context, store quota.Store, opts *Options, sources ...Source) (*Report, error) {
	j, err := newJob(store, opts)
	if err != nil {
		return nil, err
	}
	defer j.close()
	if len(sources) == 0 || slices.ContainsFunc(sources, func(s Source) bool { return s.Read == nil }) {
		return nil, fmt.Errorf("%w: a source is missing", quota.ErrInvalid)
	}
	if err := j.choosePeriod(); err != nil {
		return nil, err
	}
	if j.journal, err = openJournal(j.opts.Journal, j.header()); err != nil {
		return nil, err
	}

	truth := newTruth(j)
	defer truth.close()
	if err := j.plan(ctx, truth, sources); err != nil {
		return nil, err
	}
	for _, t := range j.targets {
		j.report.Refusal = cmp.Or(j.report.Refusal, t.doubt(truth))
	}
	if j.opts.Force {
		j.report.Refusal = ""
	}
	if j.opts.Apply && j.report.Refusal != "" {
		j.opts.Apply = false // The journal still shows what was found.
		return j.report, errors.Join(fmt.Errorf("%w: %s", ErrRefused, j.report.Refusal), j.finish(ctx))
	}
	return j.report, j.finish(ctx)
}

// plan finds the differences.
func (j *job) plan(ctx context.Context, truth *truth, sources []Source) error {
	consumers, err := j.readStanding(ctx)
	if err != nil {
		return err
	}
	if err := j.checkHistory(consumers, sources); err != nil {
		return err
	}
	live := slices.ContainsFunc(sources, isLive)
	if err := j.read(ctx, truth, sources, live); err != nil {
		return err
	}
	if consumers.hidden != nil {
		j.report.Warnings = append(j.report.Warnings, "If a consumer feeds this store, the run has not waited for it: "+consumers.hidden.Error())
	}
	if err := j.findHolders(ctx); err != nil {
		return err
	}
	j.noteMoment()
	for _, t := range j.targets {
		if err := t.compare(ctx, truth.totals(), live); err != nil {
			return err
		}
	}
	if consumers, err = j.allowForConsumers(ctx, consumers, sources); err != nil {
		return err
	}
	if err := j.checkHistory(consumers, sources); err != nil {
		return err
	}
	if j.opts.Totals { // They have no days that a table could lack.
		return nil
	}
	return j.doubtQueries(ctx, consumers, truth.run.Queries())
}

func (j *job) choosePeriod() error {
	switch {
	case j.opts.Totals:
		return j.chooseTotals()
	case !j.opts.AsOf.IsZero():
		return fmt.Errorf("%w: only totals are true as of a time", quota.ErrInvalid)
	}
	today := quota.DayOf(j.began.In(j.opts.Location))
	from, to := j.opts.From, j.opts.To
	if to.IsZero() {
		if to = today.AddDays(-1); from.After(to) {
			to = from
		}
	}
	switch from = cmp.Or(from, to); {
	case from.After(to):
		return fmt.Errorf("%w: the period starts on %s, after its end on %s", quota.ErrInvalid, from, to)
	case !to.Before(today) && !j.opts.AllowOpenDay:
		return fmt.Errorf("%w (%s in %s)", ErrOpenDay, to, j.opts.Location)
	}
	j.report.From, j.report.To = from, to
	return nil
}

// read takes in the stores and the sources. A live source waits for the scans,
// or an upload between the two would look like a counter that is too high.
func (j *job) read(ctx context.Context, truth *truth, sources []Source, live bool) error {
	if live {
		if err := j.scan(ctx); err != nil {
			return err
		}
		return truth.read(ctx, sources)
	}
	both, ctx := errgroup.WithContext(ctx)
	both.Go(func() error { return j.scan(ctx) })
	both.Go(func() error { return truth.read(ctx, sources) })
	return both.Wait()
}
