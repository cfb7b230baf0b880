package reaper

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/redis/go-redis/v9"
)

var errOwnKey = errors.New("the key has the reaper's prefix")

// Mark has key deleted at deadline, by the server's clock, and reports whether
// key exists. It replaces the key's expiry and any earlier mark, and is safe to
// repeat. Call it when a collection is created, not on every write.
//
// Like an expiry, a mark outlasts writes to the key, and ends when the key is
// deleted, replaced or given another expiry.
func (r *Reaper) Mark(ctx context.Context, key string, deadline time.Time) (exists bool, err error) {
	defer wrap(&err, "mark", key)
	switch {
	case r.Owns(key):
		return false, errOwnKey
	case deadline.IsZero() || deadline.Year() > 9999:
		return false, errors.New("the deadline is missing, or after the year 9999")
	}
	err = r.locked(ctx, key, func(ctx context.Context) error {
		old, err := r.expiry(ctx, key)
		if err != nil || old == missing {
			return err
		}
		now, err := r.rdb.Time(ctx).Result()
		if err != nil {
			return err
		}
		// An expiry in the past would free the key on the spot.
		due, grace := max(deadline.UnixMilli(), now.UnixMilli()), r.opts.Grace.Milliseconds()
		m := mark{key, due + grace + rand.N(grace)}
		if err := r.rdb.ZAdd(ctx, r.marks, redis.Z{Score: float64(due), Member: m.member()}).Err(); err != nil {
			return err
		}
		expire := newOnce(ctx, "pexpireat", key, m.expiry)
		if err := r.rdb.Process(ctx, expire); err != nil {
			return err
		}
		if exists = expire.Val() == 1; old == m.expiry {
			return nil
		}
		return r.forget(ctx, mark{key, old})
	})
	return exists, err
}

// Unmark takes away the mark of key together with its safety expiry, so that
// the key stays for ever. It leaves alone a key with no mark. It reports
// whether key exists, so false can mean that a worker came first.
func (r *Reaper) Unmark(ctx context.Context, key string) (exists bool, err error) {
	defer wrap(&err, "unmark", key)
	err = r.locked(ctx, key, func(ctx context.Context) error {
		m, deadline, err := r.find(ctx, key)
		if exists = m.expiry != missing; err != nil || deadline.IsZero() {
			return err
		}
		persist := newOnce(ctx, "persist", key)
		if err := r.rdb.Process(ctx, persist); err != nil {
			return err
		}
		exists = persist.Val() == 1
		return r.forget(ctx, m)
	})
	return exists && err == nil, err
}

// Deadline returns when key is due, or the zero time if it has no mark.
func (r *Reaper) Deadline(ctx context.Context, key string) (deadline time.Time, err error) {
	defer wrap(&err, "read the deadline of", key)
	_, deadline, err = r.find(ctx, key)
	return deadline, err
}

// find returns the mark that would fit key, and its deadline if it exists.
func (r *Reaper) find(ctx context.Context, key string) (m mark, deadline time.Time, err error) {
	m.key = key
	if m.expiry, err = r.expiry(ctx, key); err != nil {
		return m, deadline, err
	}
	switch score, err := r.rdb.ZScore(ctx, r.marks, m.member()).Result(); {
	case errors.Is(err, redis.Nil):
		return m, deadline, nil
	case err != nil:
		return m, deadline, err
	default:
		return m, time.UnixMilli(int64(score)), nil
	}
}

func (r *Reaper) forget(ctx context.Context, m mark) error {
	return r.rdb.ZRem(ctx, r.marks, m.member()).Err()
}

func wrap(err *error, verb, key string) {
	if *err != nil {
		*err = fmt.Errorf("reaper: %s %q: %w", verb, key, *err)
	}
}
