package quota

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/time/rate"

	"github.com/quota/quota/internal/redispipe"
)

// maxTTL keeps sums of a TTL and its spread inside a Duration.
const maxTTL = 100 * 365 * 24 * time.Hour

// The replies of PTTL that are no time.
const (
	pttlNoExpiry = int64(-1)
	pttlNoKey    = int64(-2)
)

// A redisWriter is what a RedisStore and an Expirer share: the pipeline, and
// seeing to it that no write leaves a key without an expiry.
type redisWriter struct {
	pipe    *redispipe.Pipe
	scripts bool
	spread  time.Duration
	// lacksNX is set once a server has refused EXPIRE NX, as those before 7.0 do.
	lacksNX atomic.Bool

	logger  *slog.Logger
	logRate rate.Sometimes
}

func newRedisWriter(rdb redis.UniversalClient, o RedisOptions) (*redisWriter, error) {
	switch {
	case rdb == nil:
		return nil, invalidf("the Redis client is nil")
	case o.TTLSpread < 0 || o.TTLSpread > maxTTL:
		return nil, invalidf("TTLSpread must be from 0 to 100 years, not %s", o.TTLSpread)
	case o.WaitReplicas < 0 || o.WaitTimeout != 0 && o.WaitTimeout < time.Millisecond:
		return nil, invalidf("WaitReplicas cannot be negative, nor WaitTimeout under 1ms")
	}
	return &redisWriter{
		pipe: redispipe.New(rdb, redispipe.Options{
			RetryFor:       o.RetryFor,
			Replicas:       o.WaitReplicas,
			ReplicaTimeout: cmp.Or(o.WaitTimeout, time.Second),
			OnBatch:        o.Observer.Batch,
		}),
		scripts: o.Scripts,
		spread:  o.TTLSpread,
		logger:  cmp.Or(o.Logger, slog.Default()),
		logRate: rate.Sometimes{Interval: time.Second},
	}, nil
}

func validateTTL(ttl time.Duration) error {
	if ttl < time.Millisecond || ttl > maxTTL {
		return invalidf("the TTL must be from 1ms to 100 years, not %s", ttl)
	}
	return nil
}

// enter admits a call, which must then leave w.pipe.
func (w *redisWriter) enter(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !w.pipe.Enter() {
		return ErrClosed
	}
	return nil
}

func millis(d time.Duration) int64 { return int64((d-1)/time.Millisecond) + 1 }

// A life is the expiry that a key gets if it has none.
type life struct {
	key    string
	millis int64
}

func (w *redisWriter) lifeOf(key string, ttl time.Duration) life {
	if w.spread > 0 {
		ttl += rand.N(w.spread).Truncate(time.Millisecond)
	}
	return life{key, millis(ttl)}
}

// A guard is the command that follows a plain write to give its key an expiry.
type guard struct {
	life
	cmd     redispipe.Command
	args    [4]any
	seconds int64
	asksTTL bool
}

func (w *redisWriter) loadGuard(g *guard, l life, ticket *redispipe.Ticket) {
	g.life, g.seconds, g.asksTTL = l, l.millis/1000, w.lacksNX.Load()
	args := g.args[:0]
	switch {
	case g.asksTTL:
		args = append(args, "pttl", &g.key)
	case l.millis%1000 == 0:
		args = append(args, "expire", &g.key, &g.seconds, "nx")
	default:
		args = append(args, "pexpire", &g.key, &g.millis, "nx")
	}
	g.cmd.Load(redispipe.Follows, ticket, l.key, args)
}

// held reports whether the key is known to have an expiry.
func (g *guard) held() bool {
	return g.cmd.Err() == nil && (!g.asksTTL || g.cmd.Reply() != pttlNoExpiry)
}

// secure finishes the work of guards that have not held.
func (w *redisWriter) secure(guards ...*guard) {
	var missing, unsure []life
	for _, g := range guards {
		switch {
		case g.held():
		case g.cmd.Err() == nil:
			missing = append(missing, g.life)
		default:
			w.noteRefusedNX(&g.cmd)
			unsure = append(unsure, g.life)
		}
	}
	if len(missing) > 0 {
		unsure = append(unsure, w.expire(context.Background(), missing)...)
	}
	if len(unsure) > 0 {
		w.repair(unsure)
	}
}

// noteRefusedNX goes by the error's code, as servers and proxies word it in
// different ways.
func (w *redisWriter) noteRefusedNX(c *redispipe.Command) {
	if text := c.Err().Error(); strings.HasPrefix(text, "ERR ") && !redis.IsMaxClientsError(c.Err()) {
		w.lacksNX.Store(true)
	}
}

// takeBack removes the expiry that a guard gave to a key of another type, which
// is not ours to delete.
func (w *redisWriter) takeBack(g *guard) {
	if !g.asksTTL && g.cmd.Reply() == int64(1) {
		w.insist(redispipe.NewCommand(redispipe.Repeatable, "persist", g.key))
	}
}

// expire sets expiries on keys that were just seen without one, and returns
// those that it may not have set.
func (w *redisWriter) expire(ctx context.Context, lives []life) (failed []life) {
	cmds := make([]*redispipe.Command, len(lives))
	for i, l := range lives {
		args := []any{l.millis, "nx"}
		if w.lacksNX.Load() {
			args = args[:1]
		}
		cmds[i] = redispipe.NewCommand(redispipe.Once, "pexpire", l.key, args...)
	}
	w.pipe.Run(ctx, cmds)
	for i, c := range cmds {
		if c.Err() != nil {
			w.noteRefusedNX(c)
			failed = append(failed, lives[i])
		}
	}
	return failed
}

// repair gives keys their expiry as soon as Redis can be reached.
func (w *redisWriter) repair(lives []life) {
	w.pipe.Errand(func(ctx context.Context) {
		if lives = w.mend(ctx, lives); len(lives) == 0 {
			return
		}
		// The first part of a write that was cut off may still be on its way.
		w.pipe.Errand(func(ctx context.Context) {
			for pause := 100 * time.Millisecond; len(lives) > 0 && pause < time.Minute; pause *= 4 {
				goOn := w.pipe.Pause(ctx, pause)
				if lives = w.mend(ctx, lives); !goOn {
					return
				}
			}
		})
	})()
}

// mend sets the expiry of the keys that have none, and returns those that do
// not exist.
func (w *redisWriter) mend(ctx context.Context, lives []life) (absent []life) {
	const rounds = 8
	for range rounds {
		cmds := make([]*redispipe.Command, len(lives))
		for i, l := range lives {
			cmds[i] = redispipe.NewCommand(redispipe.Repeatable, "pttl", l.key)
		}
		w.pipe.Run(ctx, cmds)
		var missing []life
		for i, c := range cmds {
			switch {
			case c.Err() != nil:
				w.logError("quota: a key may lack its expiry; quota doctor --fix gives a counter one", c.Key(), c.Err())
			case c.Reply() == pttlNoExpiry:
				missing = append(missing, lives[i])
			case c.Reply() == pttlNoKey:
				absent = append(absent, lives[i])
			}
		}
		if lives = w.expire(ctx, missing); len(lives) == 0 {
			return absent
		}
	}
	w.logError("quota: Redis does not accept PEXPIRE, so a key lacks its expiry", lives[0].key, nil)
	return absent
}

// insist sees through the commands that tidy up after a write.
func (w *redisWriter) insist(cmds ...*redispipe.Command) {
	w.pipe.Insist(cmds, w.logUntidy)
}

func (w *redisWriter) logUntidy(c *redispipe.Command) {
	w.logError("quota: could not tidy up after a write", c.Key(), c.Err())
}

func (w *redisWriter) logError(message, key string, err error) {
	w.logRate.Do(func() { w.logger.Error(message, "key", key, "error", err) })
}
