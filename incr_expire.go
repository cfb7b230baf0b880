package quota

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redispipe"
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
type Expirer struct{ w *redisWriter }

// NewExpirer returns an Expirer on rdb. opts may be nil.
func NewExpirer(rdb redis.UniversalClient, opts *ExpirerOptions) (*Expirer, error) {
	o := orZero(opts)
	w, err := newRedisWriter(rdb, RedisOptions{
		Scripts: o.Scripts, TTLSpread: o.TTLSpread, WaitReplicas: o.WaitReplicas, WaitTimeout: o.WaitTimeout,
		RetryFor: o.RetryFor, Logger: o.Logger, Observer: o.Observer,
	})
	if err != nil {
		return nil, err
	}
	return &Expirer{w}, nil
}

// Close waits for the writes under way. It leaves the Redis client open.
func (e *Expirer) Close() error { return e.w.pipe.Close() }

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
	return e.write(ctx, "sadd", key, ttl, boxed(members))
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
	return e.write(ctx, "lpush", key, ttl, boxed(values))
}

// RPush puts values at the tail of a list, and returns its length.
func (e *Expirer) RPush(ctx context.Context, key string, ttl time.Duration, values ...string) (int64, error) {
	return e.write(ctx, "rpush", key, ttl, boxed(values))
}

func boxed(values []string) []any {
	args := make([]any, len(values))
	for i, value := range values {
		args[i] = value
	}
	return args
}

// expirerScript takes the TTL, the command's name and its arguments. It passes
// those on in even parts, because Lua's stack holds only some thousands, and
// reads an increment's result back, because Lua's numbers end at 2^53.
var expirerScript = redispipe.NewScript(`
local key, name, reply, added = KEYS[1], ARGV[2], 0, 0
for i = 3, #ARGV, 1000 do
  reply = redis.pcall(name, key, unpack(ARGV, i, math.min(i + 999, #ARGV)))
  if type(reply) == 'table' then return reply end
  added = added + reply
end
if redis.call('PTTL', key) == -1 then redis.call('PEXPIRE', key, ARGV[1]) end
if name == 'incrby' then return redis.call('GET', key) end
if name == 'hincrby' then return redis.call('HGET', key, ARGV[3]) end
if name == 'lpush' or name == 'rpush' then return reply end
return added
`, 0)

// A compound is one write of an Expirer.
type compound struct {
	ticket redispipe.Ticket
	write  redispipe.Command
	guard  guard
}

func (e *Expirer) write(ctx context.Context, name, key string, ttl time.Duration, args []any) (int64, error) {
	if len(args) == 0 {
		return 0, invalidf("there is nothing to write to %q", key)
	}
	if err := validateTTL(ttl); err != nil {
		return 0, err
	}
	w := e.w
	if err := w.enter(ctx); err != nil {
		return 0, err
	}
	defer w.pipe.Leave()

	c, life := new(compound), w.lifeOf(key, ttl)
	cmds := []*redispipe.Command{&c.write}
	if w.scripts {
		args = append(append(redispipe.ScriptArgs(nil), key, life.millis, name), args...)
		c.write.LoadScript(redispipe.Durable, &c.ticket, key, expirerScript, 1, args)
	} else {
		c.write.Load(redispipe.Durable, &c.ticket, key, append([]any{name, key}, args...))
		w.loadGuard(&c.guard, life, &c.ticket)
		cmds = append(cmds, &c.guard.cmd)
	}
	r := redispipe.NewRequest(cmds...)
	landed := w.pipe.Try(ctx, r) && redispipe.FirstFailed(cmds) == nil && (w.scripts || c.guard.held())
	if !landed && !w.pipe.Detach(ctx, func() { w.pipe.Finish(ctx, r); e.tidyUp(c) }) {
		return 0, interrupted(ctx, &c.ticket)
	}
	if err := failureOf(&c.write); err != nil {
		return 0, err
	}
	n, ok := integerOf(c.write.Reply())
	if !ok {
		return 0, unknown(fmt.Errorf("%s answered %v", name, c.write.Reply()))
	}
	return n, nil
}

func (e *Expirer) tidyUp(c *compound) {
	switch {
	case e.w.scripts:
	case isWrongType(&c.write):
		e.w.takeBack(&c.guard)
	case c.write.MayHaveRun():
		e.w.secure(&c.guard)
	}
}
