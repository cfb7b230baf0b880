package quota

import (
	"context"
	"log/slog"
	"math"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
)

// ExpirerOptions configure an [Expirer]. The zero value works. Each field means
// what it does in [RedisOptions].
type ExpirerOptions struct {
	Scripts      bool
	TTLSpread    time.Duration
	WaitReplicas int
	WaitTimeout  time.Duration
	RetryFor     time.Duration
	Logger       *slog.Logger
	Observer     Observer
}

// An Expirer has the compound writes that Redis lacks. Each method runs the
// command of its name on any key and, in the same round trip, gives the key an
// expiry if it has none. It returns the command's reply.
//
// The guarantees are those of a [RedisStore] write without an id. A key of
// another type gives [ErrCorrupt], and is left as it was.
type Expirer struct {
	expiry  *redisexpiry.Keeper
	scripts bool
}

// NewExpirer returns an Expirer on rdb. opts may be nil.
func NewExpirer(rdb redis.UniversalClient, opts *ExpirerOptions) (*Expirer, error) {
	o := orZero(opts)
	expiry, err := connect(rdb, RedisOptions{
		TTLSpread: o.TTLSpread, WaitReplicas: o.WaitReplicas, WaitTimeout: o.WaitTimeout,
		RetryFor: o.RetryFor, Logger: o.Logger, Observer: o.Observer,
	})
	if err != nil {
		return nil, err
	}
	return &Expirer{expiry, o.Scripts}, nil
}

// Close waits for the writes under way. It leaves the Redis client open.
func (e *Expirer) Close() error { return e.expiry.Pipe.Close() }

// IncrBy adds n to a string's integer, and returns the new value.
func (e *Expirer) IncrBy(ctx context.Context, key string, ttl time.Duration, n int64) (int64, error) {
	return e.write(ctx, "incrby", key, ttl, []any{n})
}

// HIncrBy adds n to a field of a hash, and returns the new value.
func (e *Expirer) HIncrBy(ctx context.Context, key string, ttl time.Duration, field string, n int64) (int64, error) {
	return e.write(ctx, "hincrby", key, ttl, []any{field, n})
}

// HSet sets fields of a hash, and returns how many of them are new.
func (e *Expirer) HSet(ctx context.Context, key string, ttl time.Duration, fields map[string]string) (int64, error) {
	args := make([]any, 0, 2*len(fields))
	for field, value := range fields {
		args = append(args, field, value)
	}
	return e.write(ctx, "hset", key, ttl, args)
}

// SAdd adds members to a set, and returns how many of them are new.
func (e *Expirer) SAdd(ctx context.Context, key string, ttl time.Duration, members ...string) (int64, error) {
	return e.write(ctx, "sadd", key, ttl, driver.Map(members, boxed))
}

// ZAdd sets the scores of members of a sorted set, and returns how many of them
// are new.
func (e *Expirer) ZAdd(ctx context.Context, key string, ttl time.Duration, scores map[string]float64) (int64, error) {
	args := make([]any, 0, 2*len(scores))
	for member, score := range scores {
		if math.IsNaN(score) {
			return 0, invalidf("the score of %q is not a number", member)
		}
		args = append(args, score, member)
	}
	return e.write(ctx, "zadd", key, ttl, args)
}

// LPush puts values at the head of a list, one by one, and returns its length.
func (e *Expirer) LPush(ctx context.Context, key string, ttl time.Duration, values ...string) (int64, error) {
	return e.write(ctx, "lpush", key, ttl, driver.Map(values, boxed))
}

// RPush puts values at the tail of a list, and returns its length.
func (e *Expirer) RPush(ctx context.Context, key string, ttl time.Duration, values ...string) (int64, error) {
	return e.write(ctx, "rpush", key, ttl, driver.Map(values, boxed))
}

func boxed(value string) any { return value }

func (e *Expirer) write(ctx context.Context, name, key string, ttl time.Duration, args []any) (int64, error) {
	if len(args) == 0 {
		return 0, invalidf("there is nothing to write to %q", key)
	}
	if err := validateTTL(ttl); err != nil {
		return 0, err
	}
	return e.expiry.Write(ctx, e.scripts, name, key, ttl, args)
}
