// Package redisexpiry sees to it that no write leaves a key without an expiry,
// and that none renews the expiry that a key has.
//
// A write is followed, in the same pipeline, by a [Guard]: EXPIRE NX, or before
// Redis 7.0 a PTTL and then PEXPIRE if needed. A connection can break between
// the two, so a guard that has not succeeded is repaired in the background, for
// as long as the pipe is open.
//
// A write whose reply shows if it created its key may leave the guard out, for two
// minutes after one succeeded. It sends the guard late if it did create the key.
// A late expiry waits for the replicas as its write did.
package redisexpiry

import (
	"context"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
)

// MaxTTL keeps sums of a TTL and its spread inside a Duration.
const MaxTTL = 100 * 365 * 24 * time.Hour

// The replies of PTTL that are no time.
const (
	pttlNoExpiry = int64(-1)
	pttlNoKey    = int64(-2)
)

// A Keeper sets the expiries of one pipe's writes.
type Keeper struct {
	Pipe *redispipe.Pipe
	// Spread is the most random time that is added to a TTL.
	Spread time.Duration
	// Now is the clock by which the memory of an expiry ages. Default [time.Now].
	Now func() time.Time

	seen seenSet
	// lacksNX is set once a server has refused EXPIRE NX.
	lacksNX atomic.Bool
}

// An Expiry is the time that a key gets if it has none.
type Expiry struct {
	Key    string
	Millis int64
}

// Millis rounds d up to milliseconds.
func Millis(d time.Duration) int64 { return int64((d-1)/time.Millisecond) + 1 }

// Expiry adds the spread to ttl.
func (k *Keeper) Expiry(key string, ttl time.Duration) Expiry {
	if k.Spread > 0 {
		ttl += rand.N(k.Spread).Truncate(time.Millisecond)
	}
	return Expiry{key, Millis(ttl)}
}

// ReadTTL returns the command whose reply [TTL] reads.
func ReadTTL(key string) *redispipe.Command {
	return redispipe.NewCommand(redispipe.InSequence, "pttl", key)
}

// TTL returns zero for a key that does not exist, and -1 for one with no expiry.
func TTL(pttl *redispipe.Command) time.Duration {
	switch n, _ := pttl.Reply().(int64); n {
	case pttlNoKey:
		return 0
	case pttlNoExpiry:
		return -1
	default:
		return time.Duration(min(max(n, 1), Millis(MaxTTL))) * time.Millisecond
	}
}

// A Guard is the command that follows a plain write to give its key an expiry.
type Guard struct {
	Expiry
	Command redispipe.Command
	args    [4]any
	seconds int64
	asksTTL bool
	// stamp is set by LeaveOut, whatever that decides.
	stamp   stamp
	leftOut bool
}

// LeaveOut reports whether the key was lately seen with an expiry, and if so makes
// g a guard that is not sent. The write must then tell whether it created the key.
func (k *Keeper) LeaveOut(g *Guard, e Expiry) bool {
	elapsed := time.Since(start)
	if k.Now != nil {
		elapsed = k.Now().Sub(start)
	}
	g.Expiry = e
	g.stamp = stampOf(e.Key, elapsed)
	g.leftOut = k.seen.has(g.stamp)
	return g.leftOut
}

// Omit leaves out a guard that was loaded.
func (g *Guard) Omit() { g.leftOut = true }

// LeftOut reports whether g was left out, and has not been loaded since.
func (g *Guard) LeftOut() bool { return g.leftOut }

// Remember lets later writes leave out their guards, if g was given to LeaveOut
// and has succeeded.
func (k *Keeper) Remember(g *Guard) {
	if g.Succeeded() {
		k.seen.add(g.stamp)
	}
}

// Load makes g a new guard, and returns its command.
func (k *Keeper) Load(g *Guard, e Expiry, state *redispipe.SendState) *redispipe.Command {
	g.Expiry = e
	g.seconds = e.Millis / 1000
	g.asksTTL = k.lacksNX.Load()
	g.leftOut = false
	args := g.args[:0]
	switch {
	case g.asksTTL:
		args = append(args, "pttl", &g.Key)
	case e.Millis%1000 == 0:
		args = append(args, "expire", &g.Key, &g.seconds, "nx")
	default:
		args = append(args, "pexpire", &g.Key, &g.Millis, "nx")
	}
	g.Command.Load(redispipe.Follows|redispipe.Durable, state, e.Key, args)
	return &g.Command
}

// Succeeded reports whether the key is known to have an expiry.
func (g *Guard) Succeeded() bool {
	return !g.leftOut && g.Command.Err() == nil && (!g.asksTTL || g.Command.Reply() != pttlNoExpiry)
}

// Ensure finishes the work of the guards that have not succeeded.
func (k *Keeper) Ensure(guards ...*Guard) {
	var missing, unknown []Expiry
	for _, g := range guards {
		switch {
		case g.Succeeded():
		case g.leftOut:
			unknown = append(unknown, g.Expiry)
		case g.Command.Err() == nil:
			missing = append(missing, g.Expiry)
		default:
			k.noteRefusedNX(&g.Command)
			unknown = append(unknown, g.Expiry)
		}
	}
	k.Repair(append(unknown, k.expire(context.Background(), missing)...)...)
}

// noteRefusedNX goes by the error's code, as servers and proxies word it in
// different ways.
func (k *Keeper) noteRefusedNX(c *redispipe.Command) {
	if strings.HasPrefix(c.Err().Error(), "ERR ") && !c.Got(goredis.Busy) {
		k.lacksNX.Store(true)
	}
}

// Undo removes the expiry that a guard gave to a key of another type, which is
// not ours to delete.
func (k *Keeper) Undo(g *Guard) {
	if !g.leftOut && !g.asksTTL && g.Command.Reply() == int64(1) {
		k.Pipe.RunEventually(redispipe.NewCommand(redispipe.Repeatable, "persist", g.Key))
	}
}

// expire sets expiries on keys that were just seen without one, and returns
// those that it may not have set.
func (k *Keeper) expire(ctx context.Context, expiries []Expiry) (failed []Expiry) {
	cmds := make([]*redispipe.Command, len(expiries))
	for i, e := range expiries {
		args := []any{e.Millis, "nx"}
		if k.lacksNX.Load() {
			args = args[:1]
		}
		cmds[i] = redispipe.NewCommand(redispipe.Durable, "pexpire", e.Key, args...)
	}
	k.Pipe.Run(ctx, cmds)
	for i, c := range cmds {
		if c.Err() != nil {
			k.noteRefusedNX(c)
			failed = append(failed, expiries[i])
		}
	}
	return failed
}

// Repair gives keys their expiry as soon as Redis can be reached.
func (k *Keeper) Repair(expiries ...Expiry) {
	if len(expiries) == 0 {
		return
	}
	k.Pipe.Background(func(ctx context.Context) {
		expiries = k.SetMissing(ctx, expiries...)
		if len(expiries) == 0 {
			return
		}
		// The first part of a write that was cut off may still be on its way.
		k.Pipe.Background(func(ctx context.Context) {
			const tries = 9 // in about 50 seconds
			backoff := pace.Backoff{First: 100 * time.Millisecond, Longest: time.Minute}
			for try, open := 0, true; open && len(expiries) > 0 && try < tries; try++ {
				open = k.Pipe.Pause(ctx, backoff.Next())
				expiries = k.SetMissing(ctx, expiries...)
			}
		})
	})()
}

// SetMissing sets the expiry of the keys that have none, and returns those that
// do not exist.
func (k *Keeper) SetMissing(ctx context.Context, expiries ...Expiry) (absent []Expiry) {
	const rounds = 8
	for range rounds {
		cmds := make([]*redispipe.Command, len(expiries))
		for i, e := range expiries {
			cmds[i] = redispipe.NewCommand(redispipe.Repeatable, "pttl", e.Key)
		}
		k.Pipe.Run(ctx, cmds)
		var missing []Expiry
		for i, c := range cmds {
			switch {
			case c.Err() != nil:
				k.Pipe.LogError("quota: a key may lack its expiry; quota doctor --fix gives a counter one", c.Key(), c.Err())
			case c.Reply() == pttlNoExpiry:
				missing = append(missing, expiries[i])
			case c.Reply() == pttlNoKey:
				absent = append(absent, expiries[i])
			}
		}
		expiries = k.expire(ctx, missing)
		if len(expiries) == 0 {
			return absent
		}
	}
	k.Pipe.LogError("quota: Redis does not accept PEXPIRE, so a key lacks its expiry", expiries[0].Key, nil)
	return absent
}
