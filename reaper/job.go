package reaper

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/redis/go-redis/v9"
)

// reap deletes the key of a due mark, unless the key has changed its life.
func (r *Reaper) reap(ctx context.Context, member string) (bool, error) {
	m, err := parseMark(member)
	if err != nil {
		return false, err
	}
	j := job{rand.Text(), m}
	if err := r.tryLocked(ctx, m.key, func(ctx context.Context) error { return r.take(ctx, j) }); err != nil {
		return false, err
	}
	return r.finish(ctx, j)
}

// take moves a marked key out of sight. Redis cannot check and rename in one
// step, so the key is checked before, and again by settle after.
func (r *Reaper) take(ctx context.Context, j job) error {
	if err := r.lease(ctx, j); err != nil {
		return err
	}
	expiry, err := r.expiry(ctx, j.key)
	if err != nil {
		return err
	}
	if expiry == j.expiry {
		_, err := r.rename(ctx, j.key, r.held(j))
		// Whatever the rename said, and even during a shutdown, the wrong key
		// must not stay hidden.
		ctx, cancel := r.detach(ctx)
		defer cancel()
		if err := cmp.Or(err, r.settle(ctx, j)); err != nil {
			return err
		}
	}
	return r.forget(ctx, j.mark)
}

// settle dooms the held key if it is the marked one, and otherwise puts it
// back. Any number of workers can do so at once.
func (r *Reaper) settle(ctx context.Context, j job) error {
	held := r.held(j)
	expiry, err := r.expiry(ctx, held)
	if err != nil || expiry == missing {
		return err
	}
	if expiry == j.expiry {
		_, err := r.rename(ctx, held, r.doomed(j))
		return err
	}
	if back, err := r.rename(ctx, held, j.key); back || err != nil {
		return err
	}
	left, err := r.rdb.Exists(ctx, held).Result()
	if left == 1 {
		r.opts.Logger.ErrorContext(ctx, "reaper: a key was made anew as it was taken, and its name is in use again; merge the two",
			"key", j.key, "kept_as", held)
	}
	return err
}

// resume takes over a job whose lease has ended.
func (r *Reaper) resume(ctx context.Context, member string) (bool, error) {
	j, err := parseJob(member)
	if err != nil {
		return false, err
	}
	if err := r.settle(ctx, j); err != nil {
		return false, err
	}
	return r.finish(ctx, j)
}

// finish frees the doomed key, if there is one, and ends the job.
func (r *Reaper) finish(ctx context.Context, j job) (deleted bool, err error) {
	// Its own expiry may be missing, or near enough to strike between pages.
	doomed, err := r.rdb.PExpire(ctx, r.doomed(j), r.opts.Grace).Result()
	if err == nil && doomed {
		err = r.free(ctx, j)
	}
	if err == nil {
		err = r.rdb.ZRem(ctx, r.jobs, j.member()).Err()
	}
	if err != nil && ctx.Err() != nil {
		// Hand the job over now. If this fails, its lease runs out.
		ctx, cancel := r.detach(ctx)
		defer cancel()
		r.rdb.ZAddXX(ctx, r.jobs, redis.Z{Member: j.member()})
	}
	return doomed && err == nil, err
}

// lease records a job, or renews it. It only spares work: two workers on one
// job do no harm. A full server refuses the record, and then a job that is cut
// short leaves its key to the safety expiry.
func (r *Reaper) lease(ctx context.Context, j job) error {
	now, err := r.rdb.Time(ctx).Result()
	if err != nil {
		return err
	}
	err = r.rdb.ZAdd(ctx, r.jobs, redis.Z{Score: float64(now.Add(r.opts.Lease).UnixMilli()), Member: j.member()}).Err()
	if redis.IsOOMError(err) {
		return nil
	}
	return err
}

func (r *Reaper) detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), min(r.opts.Lease, 5*time.Second))
}
