package reaper

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/goredis"
)

// once is a command that go-redis does not send again when its reply is lost.
// By then, its key could be a new one.
type once struct{ *redis.IntCmd }

func (once) NoRetry() bool { return true }

func newOnce(ctx context.Context, args ...any) once { return once{redis.NewIntCmd(ctx, args...)} }

// refused reports whether the server lacks or forbids a command.
func refused(err error) bool {
	return redis.HasErrorPrefix(err, "unknown command") || redis.HasErrorPrefix(err, "NOPERM")
}

// rename reports false if from is missing or to exists. It is RENAMENX because
// RENAME would free what it replaces.
func (r *Reaper) rename(ctx context.Context, from, to string) (bool, error) {
	cmd := newOnce(ctx, "renamenx", from, to)
	if err := r.rdb.Process(ctx, cmd); err != nil && !redis.HasErrorPrefix(err, "no such key") {
		return false, err
	}
	return cmd.Val() == 1, nil
}

// missing is the expiry of a key that does not exist.
const missing = -2

// expiry returns when key expires, in Unix milliseconds, or a negative number.
func (r *Reaper) expiry(ctx context.Context, key string) (int64, error) {
	if !r.noExpireTime.Load() {
		at, err := r.rdb.Do(ctx, "pexpiretime", key).Int64()
		if !refused(err) {
			return at, err
		}
		r.noExpireTime.Store(true)
	}
	return r.expiryByClock(ctx, key)
}

// expiryByClock serves Redis before 7.0. A TTL read between two equal readings
// of the same node's clock gives the exact expiry.
func (r *Reaper) expiryByClock(ctx context.Context, key string) (int64, error) {
	node := r.rdb
	if cluster, ok := goredis.Unwrap(node).(*redis.ClusterClient); ok {
		// This follows redirects, which refreshes the client's map of slots.
		err := cluster.Exists(ctx, key).Err()
		if err == nil {
			node, err = cluster.MasterForKey(ctx, key)
		}
		if err != nil {
			return 0, err
		}
	}
	for range 20 {
		pipe := node.Pipeline()
		before, ttl, after := pipe.Time(ctx), pipe.Do(ctx, "pttl", key), pipe.Time(ctx)
		if _, err := pipe.Exec(ctx); err != nil {
			return 0, err
		}
		left, err := ttl.Int64()
		if err != nil || left < 0 {
			return left, err
		}
		if now := before.Val().UnixMilli(); now == after.Val().UnixMilli() {
			return now + left, nil
		}
	}
	return 0, errors.New("the server is too slow to tell the exact expiry")
}

var errLocked = errors.New("another worker has the key")

// tryLocked runs f while no one else marks, unmarks or takes key, or returns
// errLocked. f's context ends well before the lock does.
func (r *Reaper) tryLocked(ctx context.Context, key string, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, r.opts.Lease/2)
	defer cancel()
	expires, _ := ctx.Deadline()
	own, cancelOwn := context.WithDeadline(context.WithoutCancel(ctx), expires)
	defer cancelOwn()

	lock, token := r.beside(key, "lock"), rand.Text()
	won, err := r.rdb.SetNX(ctx, lock, token, r.opts.Lease).Result()
	if redis.IsOOMError(err) {
		// A full server refuses the lock, and needs the reaper most. It refuses Mark
		// too, and take is safe beside another take.
		if held, err := r.rdb.Exists(ctx, lock).Result(); err != nil || held == 1 {
			return cmp.Or(err, errLocked)
		}
		return f(ctx)
	}
	if err != nil {
		return err
	}
	// A SET that was sent again has lost to itself.
	if !won && r.rdb.Get(own, lock).Val() != token {
		return errLocked
	}
	defer r.rdb.Process(own, newOnce(own, "del", lock)) //nolint:errcheck // then the lock lapses
	return f(ctx)
}

// locked is tryLocked that waits for its turn.
func (r *Reaper) locked(ctx context.Context, key string, f func(context.Context) error) error {
	backoff := pace.Backoff{First: time.Millisecond, Longest: 100 * time.Millisecond}
	for {
		if err := r.tryLocked(ctx, key, f); !errors.Is(err, errLocked) {
			return err
		}
		if !backoff.Wait(ctx) {
			return ctx.Err()
		}
	}
}
