package reconcile

import (
	"cmp"
	"context"
	"fmt"
	"hash/fnv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
)

const maxBatch = 512

// A job is what a run and an undo have in common.
type job struct {
	opts    Options
	began   time.Time
	moment  time.Time // after which the source has no change
	store   quota.Store
	targets []*target
	journal *journal
	report  *Report

	// holding has the users with an upload under way, in a run of totals. If unlisted, they
	// are found one by one.
	holding  map[string]bool
	unlisted bool

	batch   int // counters in one call to a store
	limiter *rate.Limiter

	mu       sync.Mutex
	progress Progress
}

func newJob(store quota.Store, opts *Options) (*job, error) {
	j := &job{store: store, batch: maxBatch}
	if opts != nil {
		j.opts = *opts
	}
	o := &j.opts
	switch {
	case store == nil:
		return nil, fmt.Errorf("%w: the store is nil", quota.ErrInvalid)
	case o.Rate < 0:
		return nil, fmt.Errorf("%w: the rate is negative", quota.ErrInvalid)
	case o.Shard < 0 || o.Shard > o.Shards:
		return nil, fmt.Errorf("%w: there is no shard %d of %d", quota.ErrInvalid, o.Shard, o.Shards)
	}
	if o.Now == nil {
		o.Now = time.Now
	}
	o.Location = cmp.Or(o.Location, time.UTC)
	if o.Rate > 0 {
		j.batch = min(maxBatch, o.Rate/10+1)
		j.limiter = rate.NewLimiter(rate.Limit(o.Rate), j.batch)
	}

	stores := []quota.Store{store}
	if both, ok := quota.As[mirrored](store); ok {
		stores = both.Stores()
	}
	j.began, j.report = o.Now(), &Report{Stores: make([]StoreReport, len(stores))}
	for i, store := range stores {
		j.targets = append(j.targets, newTarget(j, i, store))
	}
	return j, nil
}

func (j *job) close() {
	for _, t := range j.targets {
		t.close()
	}
	j.journal.close()
}

func newSorter[T any](j *job, codec extsort.Codec[T]) *extsort.Sorter[T] {
	return extsort.New(codec, &extsort.Options{Dir: j.opts.TempDir})
}

// owns reports whether a user is in the job's shard. Machines must agree on it,
// so the hash can never change.
func (j *job) owns(user string) bool {
	if j.opts.Shards <= 1 {
		return true
	}
	hash := fnv.New32a()
	hash.Write([]byte(user))
	return int64(hash.Sum32())%int64(j.opts.Shards) == int64(j.opts.Shard%j.opts.Shards)
}

// pace waits until the rate allows n more counters.
func (j *job) pace(ctx context.Context, n int) error {
	for ; j.limiter != nil && n > 0; n -= j.batch {
		if err := j.limiter.WaitN(ctx, min(n, j.batch)); err != nil {
			return cmp.Or(ctx.Err(), context.DeadlineExceeded) // The wait would pass the deadline.
		}
	}
	return ctx.Err()
}

// advance adds n to a field of j.progress.
func (j *job) advance(field *int64, n int) {
	if j.opts.OnProgress == nil || n == 0 {
		return
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	*field += int64(n)
	j.opts.OnProgress(j.progress)
}

// A mirrored store is a [quota.Switch], or a type that embeds one.
type mirrored interface {
	Stores() []quota.Store
	Flush(ctx context.Context) error
}

// flush lets the writes that a Switch has queued land, lest they be taken for
// missing and then count twice.
func (j *job) flush(ctx context.Context) error {
	if both, ok := quota.As[mirrored](j.store); ok {
		if err := both.Flush(ctx); err != nil {
			return fmt.Errorf("waiting for the mirror: %w", err)
		}
	}
	return nil
}

func (j *job) scan(ctx context.Context) error {
	if err := j.flush(ctx); err != nil {
		return err
	}
	for _, t := range j.targets {
		if err := t.scan(ctx); err != nil {
			return err
		}
	}
	return nil
}

// finish makes the planned corrections, or in a dry run only records them.
func (j *job) finish(ctx context.Context) error {
	j.report.Applied = j.opts.Apply
	for _, t := range j.targets {
		if err := t.carryOut(ctx); err != nil {
			return err
		}
	}
	return j.journal.begin() // A run that found nothing leaves a journal too.
}
