package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redispipe"
)

// The fields of a counter's hash.
const (
	filesField = "RealTimeFileNum"
	bytesField = "RealTimeFileQuota"
)

// RedisOptions configure a [RedisStore]. The zero value works. All processes
// that share counters must agree on Prefix and DateLayout.
type RedisOptions struct {
	// Scripts makes each write one atomic Lua call, which is retried after a
	// lost reply if it has an id. Without it, the store never sends EVAL,
	// FUNCTION, MULTI or WATCH.
	Scripts bool

	// Prefix goes before every key. It cannot have braces.
	Prefix string
	// DateLayout is the day in a key, as a layout of package time. Default
	// "20060102".
	DateLayout string
	// TTL is how long a counter lives from its creation. Default 30 days.
	TTL time.Duration
	// TTLSpread adds a random time of up to this to each TTL, so that counters
	// that are created together do not expire together.
	TTLSpread time.Duration

	// WaitReplicas is how many replicas must have a write before it is
	// acknowledged. With fewer, its error is [ErrOutcomeUnknown].
	WaitReplicas int
	// WaitTimeout is how long they may take. It must be shorter than the Redis
	// client's read timeout. Default a second.
	WaitTimeout time.Duration
	// RetryFor bounds how long a call retries what surely did not run. The
	// default is until the context's deadline, or 5 seconds if it has none.
	// Negative turns retries off.
	RetryFor time.Duration

	// Logger defaults to [slog.Default].
	Logger   *slog.Logger
	Observer Observer
}

// A RedisStore is a [Store] in Redis, Redis Cluster or behind Sentinel. Calls
// that wait at the same time share a pipeline.
//
// A call returns as soon as its context ends. A write that had been sent by then
// fails with [ErrOutcomeUnknown]; one that had not is never sent.
type RedisStore struct {
	*redisWriter
	keys   keyLayout
	ttl    time.Duration
	waits  bool
	tokens atomic.Int64 // tell our own try of an event id from anyone else's
}

var _ Store = (*RedisStore)(nil)

// NewRedisStore returns a store on rdb, whose own retry settings do not matter.
// It makes no connection yet. opts may be nil.
func NewRedisStore(rdb redis.UniversalClient, opts *RedisOptions) (*RedisStore, error) {
	o := orZero(opts)
	s := &RedisStore{
		keys:  keyLayout{o.Prefix, cmp.Or(o.DateLayout, defaultDateLayout)},
		ttl:   cmp.Or(o.TTL, DefaultTTL),
		waits: o.WaitReplicas > 0,
	}
	if err := cmp.Or(s.keys.validate(), validateTTL(s.ttl)); err != nil {
		return nil, err
	}
	var err error
	if s.redisWriter, err = newRedisWriter(rdb, o); err != nil {
		return nil, err
	}
	s.tokens.Store(1<<60 + rand.Int64N(1<<62))
	return s, nil
}

// TTL implements [Store].
func (s *RedisStore) TTL() time.Duration { return s.ttl }

// Key returns the name of a counter in Redis.
func (s *RedisStore) Key(key Key) string { return s.keys.counter(key) }

// ParseKey is the inverse of Key. It returns false for any other name.
func (s *RedisStore) ParseKey(name string) (Key, bool) { return s.keys.parseCounter(name) }

// Close sends the writes that are queued and waits for the calls under way. It
// leaves the Redis client open.
func (s *RedisStore) Close() error { return s.pipe.Close() }

// idLife resolves the zero of [Write.IDWindow].
func (s *RedisStore) idLife(window time.Duration) time.Duration {
	if window <= 0 {
		return s.ttl + s.spread
	}
	return window
}

// refusalOf returns the error for a command that changed nothing.
func refusalOf(c *redispipe.Command) error {
	switch text := c.Err().Error(); {
	case isWrongType(c), strings.Contains(text, "not an integer"):
		return fmt.Errorf("%w: key %q: %w", ErrCorrupt, c.Key(), c.Err())
	case strings.Contains(text, "would overflow"):
		return fmt.Errorf("%w: key %q", ErrOverflow, c.Key())
	case strings.HasPrefix(text, "MOVED "):
		return fmt.Errorf("%w: %w (a cluster needs a cluster client)", ErrUnavailable, c.Err())
	}
	return unavailable(c.Err())
}

// failureOf returns the error for a write, or nil if it is safely made.
func failureOf(c *redispipe.Command) error {
	switch {
	case c.Unreplicated() != nil:
		return unknown(c.Unreplicated())
	case c.Err() == nil:
		return nil
	case c.Doubt() != nil:
		return unknown(c.Doubt())
	}
	return refusalOf(c)
}

// firstRefusal is for commands that are harmless if they ran unseen.
func firstRefusal(cmds ...*redispipe.Command) error {
	for _, c := range cmds {
		if c.Err() != nil {
			return refusalOf(c)
		}
	}
	return nil
}

func isWrongType(c *redispipe.Command) bool {
	return c.Err() != nil && strings.Contains(c.Err().Error(), "WRONGTYPE")
}

// errOverloaded is made once, as it is needed most when time is shortest.
var errOverloaded = unavailable(redispipe.ErrOverloaded)

func unavailable(cause error) error {
	if errors.Is(cause, context.Canceled) {
		return cause
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, cause)
}

func unknown(cause error) error { return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause) }

// interrupted returns the error for a write whose caller stops waiting, and
// keeps it from being sent if it has not been.
func interrupted(ctx context.Context, ticket *redispipe.Ticket) error {
	if ticket.Withdraw() {
		return unavailable(ctx.Err())
	}
	return unknown(ctx.Err())
}
