// Package reaper deletes big Redis collections without blocking the server.
//
// Redis frees an expired key in one step, while every client waits. So instead
// of EXPIRE, call [Reaper.Mark], and have [Reaper.Run] going in any number of
// processes. At the deadline one of them moves the key out of sight and frees
// it with UNLINK, or in pages. It uses no Lua, MULTI or WATCH, and works on a
// cluster.
package reaper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/concurrent/pace"
)

// Options configure a [Reaper]. The zero value works.
type Options struct {
	// Prefix starts the name of every key of the reaper's own, and has no
	// braces. Reapers with the same prefix share their work. Default "reaper:".
	Prefix string
	// Grace sets the safety expiry of a marked key, for when no worker comes:
	// a random time between one and two Graces after the deadline. Default 3
	// days, and at least an hour.
	Grace time.Duration
	// Interval is the time between the sweeps of Run. Default 1 second.
	Interval time.Duration
	// Lease is how long a worker can be silent before another takes over its
	// work. Default 30 seconds, and at least 1.
	Lease time.Duration
	// Budget is the server time that one page aims to take. Default 1
	// millisecond.
	Budget time.Duration
	// Paged deletes in pages even where the server allows UNLINK.
	Paged bool
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
}

// A Reaper marks keys and deletes them. It is safe for concurrent use, and
// keeps all its state in Redis.
type Reaper struct {
	rdb  redis.UniversalClient
	opts Options

	marks string // a sorted set of marks, by deadline
	jobs  string // a sorted set of deletions under way, by the end of their lease

	paged        atomic.Bool
	noExpireTime atomic.Bool
}

// New returns a Reaper on rdb, which stays the caller's to close. It must read
// from primaries. opts may be nil.
func New(rdb redis.UniversalClient, opts *Options) (*Reaper, error) {
	o := *cmp.Or(opts, &Options{})
	o.Prefix = cmp.Or(o.Prefix, "reaper:")
	o.Grace = cmp.Or(o.Grace, 72*time.Hour)
	o.Interval = cmp.Or(o.Interval, time.Second)
	o.Lease = cmp.Or(o.Lease, 30*time.Second)
	o.Budget = cmp.Or(o.Budget, pace.DefaultBudget)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	switch {
	case strings.ContainsAny(o.Prefix, "{}"):
		return nil, fmt.Errorf("reaper: the prefix %q has a brace, which would change cluster slots", o.Prefix)
	case o.Grace < time.Hour || o.Lease < time.Second || o.Interval < 0 || o.Budget < 0:
		return nil, errors.New("reaper: Grace must be an hour or more, Lease a second or more, and no option negative")
	}
	switch rdb := rdb.(type) {
	case nil:
		return nil, errors.New("reaper: the Redis client is nil")
	case *redis.Ring:
		return nil, errors.New("reaper: a Ring is not supported; make a Reaper for each shard")
	case *redis.ClusterClient:
		if rdb.Options().ReadOnly {
			return nil, errors.New("reaper: the client reads from replicas, whose answers can be stale")
		}
	}
	r := &Reaper{rdb: rdb, opts: o, marks: o.Prefix + "marks", jobs: o.Prefix + "jobs"}
	r.paged.Store(o.Paged)
	return r, nil
}

// Run sweeps until ctx ends. It logs what fails, and tries it again.
func (r *Reaper) Run(ctx context.Context) {
	for {
		if _, err := r.Sweep(ctx); err != nil && ctx.Err() == nil {
			r.opts.Logger.WarnContext(ctx, "reaper: a sweep left work for the next one", "error", err)
		}
		if !pace.Sleep(ctx, r.opts.Interval) {
			return
		}
	}
}

// Sweep does what [Reaper.Resume] does, and then deletes the marked keys that
// are due. It returns how many keys it deleted, and the first error: a key
// that fails does not hold up the others.
func (r *Reaper) Sweep(ctx context.Context) (int, error) {
	resumed, resumeErr := r.Resume(ctx)
	reaped, err := r.eachDue(ctx, r.marks, r.reap)
	return resumed + reaped, cmp.Or(resumeErr, err)
}

// Resume finishes the deletions that other workers began and left, and returns
// how many. It begins none.
func (r *Reaper) Resume(ctx context.Context) (int, error) {
	return r.eachDue(ctx, r.jobs, r.resume)
}

// eachDue passes handle the members of index whose time has come. handle
// removes its member unless it fails, and reports whether it deleted a key.
func (r *Reaper) eachDue(ctx context.Context, index string, handle func(context.Context, string) (bool, error)) (deleted int, first error) {
	now, err := r.rdb.Time(ctx).Result()
	if err != nil {
		return 0, fmt.Errorf("reaper: read the server's clock: %w", err)
	}
	// One at a time: while a key is drained, others take the next ones.
	due := &redis.ZRangeBy{Min: "-inf", Max: strconv.FormatInt(now.UnixMilli(), 10), Count: 1}
	for {
		members, err := r.rdb.ZRangeByScore(ctx, index, due).Result()
		if err != nil {
			return deleted, cmp.Or(first, fmt.Errorf("reaper: read %s: %w", index, err))
		}
		if len(members) == 0 {
			return deleted, first
		}
		gone, err := handle(ctx, members[0])
		if gone {
			deleted++
		}
		if err != nil {
			due.Offset++
			if first == nil && !errors.Is(err, errLocked) {
				first = fmt.Errorf("reaper: %q in %s: %w", members[0], index, err)
			}
		}
	}
}
