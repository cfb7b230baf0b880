// Package erase removes all that a store has about one user: counters, event
// ids, holds, and the records of corrections and migrations.
//
// It forgets the user's event ids too, so an event that is sent again counts
// again. Stop the user's uploads and let queues drain first. docs/operating.md
// lists what else can bring a user back.
package erase

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/migrate/share"
)

// Options configure [User]. The zero value is a dry run.
type Options struct {
	// Apply removes what is found.
	Apply bool
	// Redis is the client of the [quota.RedisStore], if there is one.
	Redis redis.UniversalClient
	// KeepUnknown leaves alone the keys that would be in [Report.Unknown].
	KeepUnknown bool
}

// A Count is how much a store has about a user.
type Count struct {
	// Counters are the days, and the running total.
	Counters int `json:"counters"`
	IDs      int `json:"ids"`
	Holds    int `json:"holds"`
	// Records are all else, such as the marks of corrections.
	Records int `json:"records"`
}

// A Report is what was removed, or in a dry run would be.
type Report struct {
	Count
	// Unknown are keys in Redis that start with the store's prefix and the user's
	// hash tag, and expire, but are of no kind that this version writes. They are
	// removed, since a later version may have written them.
	Unknown Keys `json:"unknown"`
	// Kept are keys that start so and have no expiry, which quota never writes. They
	// stay, unless they are counters.
	Kept Keys `json:"kept"`
}

// Keys are a number of keys, with the names of the first few.
type Keys struct {
	Count int      `json:"count"`
	Names []string `json:"names,omitempty"`
}

// An Eraser is a store that can remove what it keeps itself. Call [User], which
// checks the user and also reaches the stores behind it.
type Eraser interface {
	Erase(ctx context.Context, user string, apply bool) (Count, error)
}

// User erases user from store and from all stores behind it: both of a
// [quota.Switch], and the one that a method Unwrap returns. Each that is in use
// must be a [quota.RedisStore] or an [Eraser], or nothing is removed.
//
// It scans the store, or in a cluster the user's shard. After an error, part may
// be removed. It is safe to repeat. opts may be nil.
func User(ctx context.Context, store quota.Store, user string, opts *Options) (Report, error) {
	j := job{user: user, Options: *cmp.Or(opts, &Options{})}
	if err := cmp.Or(j.key().Validate(), j.plan(store)); err != nil {
		return Report{}, err
	}
	for _, step := range j.steps {
		if err := step(ctx); err != nil {
			return j.report, err
		}
	}
	return j.report, nil
}

type job struct {
	Options
	user     string
	steps    []func(context.Context) error
	hasRedis bool
	report   Report
}

// key is any one of the user's.
func (j *job) key() quota.Key { return quota.Key{User: j.user, Day: quota.DayOf(time.Time{})} }

// plan adds steps from the outside in, as what an outer store has yet to pass on
// would bring the user back.
func (j *job) plan(store quota.Store) error {
	switch store := store.(type) {
	case *quota.Switch:
		if j.Apply {
			j.steps = append(j.steps, store.Flush)
		}
		var err error
		for _, inner := range store.Stores() {
			err = errors.Join(err, j.plan(inner))
		}
		if store.Idle() != nil {
			j.planIdle(store)
		}
		return err
	case *quota.RedisStore:
		if j.Redis == nil || j.hasRedis {
			return fmt.Errorf("%w: erase from each RedisStore in a call of its own, with its client in Options.Redis", quota.ErrInvalid)
		}
		j.hasRedis = true
		j.steps = append(j.steps, func(ctx context.Context) error { return j.inRedis(ctx, store) })
		return nil
	}
	eraser, erases := store.(Eraser)
	if erases {
		j.steps = append(j.steps, func(ctx context.Context) error {
			found, err := eraser.Erase(ctx, j.user, j.Apply)
			j.report.add(found)
			return err
		})
	}
	if wrapper, wraps := store.(interface{ Unwrap() quota.Store }); wraps {
		return j.plan(wrapper.Unwrap())
	}
	if !erases {
		return fmt.Errorf("%w: a %T has no method Erase or Unwrap", quota.ErrInvalid, store)
	}
	return nil
}

// planIdle adds steps for the store that a Switch does not use now, from which a
// later mode would bring the user back.
func (j *job) planIdle(both *quota.Switch) {
	leader, idle := both.Stores()[0], both.Idle()
	first := len(j.steps)
	if cannotErase := j.plan(idle); cannotErase != nil {
		j.steps = append(j.steps[:first], func(ctx context.Context) error { return j.requireAbsent(ctx, idle, cannotErase) })
	}
	for i, step := range j.steps[first:] {
		j.steps[first+i] = func(ctx context.Context) error {
			err := step(ctx)
			if err == nil || errors.Is(err, quota.ErrUnavailable) && wasNeverLinked(ctx, leader) {
				return nil
			}
			return fmt.Errorf("the store that is idle in mode %s: %w", both.Mode(), err)
		}
	}
}

// requireAbsent returns cannotErase if store has a counter of the user.
func (j *job) requireAbsent(ctx context.Context, store quota.Store, cannotErase error) error {
	find := func(page []quota.Counter) error {
		if slices.ContainsFunc(page, func(c quota.Counter) bool { return c.User == j.user }) {
			return cannotErase
		}
		return nil
	}
	if err := store.Scan(ctx, quota.Day{}, quota.Day{}, find); err != nil {
		return err
	}
	if totals, ok := quota.As[quota.TotalStore](store); ok && totals.KeepsTotals() {
		return store.Scan(ctx, quota.TotalDay(), quota.TotalDay(), find)
	}
	return nil
}

// wasNeverLinked reports whether store is known not to have been copied to or from another.
func wasNeverLinked(ctx context.Context, store quota.Store) bool {
	keeper, ok := quota.As[quota.ShareStore](store)
	if !ok {
		return false
	}
	records, err := keeper.Records(ctx)
	return err == nil && !share.Records(records).HasPeers()
}

func (c *Count) add(more Count) {
	c.Counters += more.Counters
	c.IDs += more.IDs
	c.Holds += more.Holds
	c.Records += more.Records
}
