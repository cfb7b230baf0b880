package quota

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/redis/redisstore"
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
	// WaitTimeout is how long they may take. Reads and holds do not wait with
	// them. Default a second.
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
	opts  *RedisOptions
	keys  keyLayout
	store *redisstore.Store
}

var (
	_ HoldStore  = (*RedisStore)(nil)
	_ IDFinder   = (*RedisStore)(nil)
	_ ShareStore = (*RedisStore)(nil)
)

// NewRedisStore returns a store on rdb, whose own retry settings do not matter.
// It makes no connection yet. opts may be nil.
//
// Commands go through rdb's connections and hooks, and a reply is awaited for at
// most 7 seconds. rdb may be a wrapper that has a client in one of its fields. At
// its first call the store adds a hook of its own, which wraps new TLS connections
// so as to notice when the server has closed one.
func NewRedisStore(rdb redis.UniversalClient, opts *RedisOptions) (*RedisStore, error) {
	o := orZero(opts)
	o.TTL = cmp.Or(o.TTL, DefaultTTL)
	o.DateLayout = cmp.Or(o.DateLayout, defaultDateLayout)
	keys := keyLayout{o.Prefix, o.DateLayout}
	expiry, err := connect(rdb, o)
	if err := cmp.Or(keys.validate(), validateTTL(o.TTL), err); err != nil {
		return nil, err
	}
	store := redisstore.New(expiry, redisstore.Options{Keys: keys, TTL: o.TTL, Scripts: o.Scripts})
	return &RedisStore{&o, keys, store}, nil
}

// connect returns what a RedisStore and an Expirer both write through.
func connect(rdb redis.UniversalClient, o RedisOptions) (*redisexpiry.Keeper, error) {
	switch {
	case rdb == nil:
		return nil, invalidf("the Redis client is nil")
	case o.TTLSpread < 0 || o.TTLSpread > redisexpiry.MaxTTL:
		return nil, invalidf("TTLSpread must be from 0 to 100 years, not %s", o.TTLSpread)
	case o.WaitReplicas < 0 || o.WaitTimeout != 0 && o.WaitTimeout < time.Millisecond:
		return nil, invalidf("WaitReplicas cannot be negative, nor WaitTimeout under 1ms")
	}
	return &redisexpiry.Keeper{Spread: o.TTLSpread, Pipe: redispipe.New(goredis.Wrap(rdb), redispipe.Options{
		RetryFor: o.RetryFor, Replicas: o.WaitReplicas, ReplicaTimeout: cmp.Or(o.WaitTimeout, time.Second),
		OnBatch: o.Observer.Batch, Logger: cmp.Or(o.Logger, slog.Default()),
	})}, nil
}

func validateTTL(ttl time.Duration) error {
	if ttl < time.Millisecond || ttl > redisexpiry.MaxTTL {
		return invalidf("the TTL must be from 1ms to 100 years, not %s", ttl)
	}
	return nil
}

// CheckFormat returns an error if a later version of this package has marked
// the data under the store's prefix as a format that this one cannot read. Call
// it at start-up: reads and writes spend no command on that. After
// [ErrUnavailable] the format is not known.
func (s *RedisStore) CheckFormat(ctx context.Context) error { return s.store.CheckFormat(ctx) }

// TTL implements [Store].
func (s *RedisStore) TTL() time.Duration { return s.opts.TTL }

// Key returns the name of a counter in Redis.
func (s *RedisStore) Key(key Key) string { return s.keys.Dated(key.driver(), redisstore.KindCounter) }

// ParseKey is the inverse of Key for the counter of a day. It returns false for any other name.
func (s *RedisStore) ParseKey(name string) (Key, bool) {
	key, ok := s.keys.ParseDated(name, redisstore.KindCounter)
	return keyOf(key), ok
}

// Close sends the writes that are queued and waits for the calls under way. It
// leaves the Redis client open.
func (s *RedisStore) Close() error { return s.store.Close() }

// dateLayout implements redisLayout.
func (s *RedisStore) dateLayout() string { return s.keys.date }

// settlesIDs implements idSettler.
func (s *RedisStore) settlesIDs() bool { return s.opts.Scripts }
