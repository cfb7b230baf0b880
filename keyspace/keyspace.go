// Package keyspace holds strings, hashes, sets and lists in memory, under keys
// that expire by the rules of Redis. It is a library, not a server.
//
// Methods are named after the Redis commands that they match, and each is
// atomic. A write that can create its key takes a ttl, which becomes the key's
// expiry if it does and is ignored if it does not. Besides a positive duration,
// that ttl can be [Forever] or [NoCreate].
package keyspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A call that fails has changed nothing.
var (
	// ErrWrongType is returned when the key holds another type than the call is
	// for.
	ErrWrongType = errors.New("keyspace: the key holds another type")
	// ErrNotInteger is returned for an increment of text that is not an int64 in
	// its shortest decimal form.
	ErrNotInteger = errors.New("keyspace: the value is not an integer")
	// ErrOverflow is returned when an increment would leave int64.
	ErrOverflow = errors.New("keyspace: the increment would overflow")
	// ErrNoKey is returned by Rename, and by a write with [NoCreate], when the
	// key does not exist.
	ErrNoKey = errors.New("keyspace: no such key")
	// ErrOutOfMemory is returned when a write does not fit under
	// [Options.MaxMemory], and the policy can free no more.
	ErrOutOfMemory = errors.New("keyspace: out of memory")
	// ErrInvalid is returned for an argument or option that can never work.
	ErrInvalid = errors.New("keyspace: invalid argument")
)

// A Cause is why a key went away by itself.
type Cause string

// The causes that [Options.OnRemove] is given.
const (
	Expired Cause = "expired"
	Evicted Cause = "evicted"
)

// Options configure a [Keyspace]. The zero value works.
type Options struct {
	// Now is the clock for expiry. Default [time.Now].
	Now func() time.Time
	// MaxMemory limits [Stats.Memory], in bytes. Default no limit.
	MaxMemory int64
	// Policy decides what happens at MaxMemory. Default [NoEviction].
	Policy Policy
	// OnRemove is called once for each key that expires or is evicted, before any
	// later call for that key takes effect. It runs concurrently and under a
	// lock, so it must be quick and must not call the Keyspace.
	OnRemove func(key string, cause Cause)
}

// A Keyspace is a set of keys. It is safe for concurrent use.
type Keyspace struct {
	shards [shardCount]shard

	opts      Options
	tracksUse bool
	// horizon is a time that has surely not come. A key that outlives it is
	// served without reading the clock, which costs as much as the lookup.
	horizon atomic.Int64

	stop    context.CancelFunc
	stopped sync.WaitGroup

	_    [64]byte // the fields above are read by every call, those below written by many
	used atomic.Int64
	uses atomic.Uint64
}

// New returns an empty Keyspace, which expires keys in the background until it
// is closed. opts may be nil.
func New(opts *Options) (*Keyspace, error) {
	k, err := newIdle(opts)
	if err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, k.stop = context.WithCancel(context.Background())
	k.stopped.Go(func() { k.expireUntil(ctx) })
	return k, nil
}

// newIdle returns a Keyspace without the active cycle.
func newIdle(opts *Options) (*Keyspace, error) {
	k := new(Keyspace)
	if opts != nil {
		k.opts = *opts
	}
	k.opts.Policy = cmp.Or(k.opts.Policy, NoEviction)
	if err := k.opts.Policy.validate(); err != nil {
		return nil, err
	}
	if k.opts.MaxMemory < 0 {
		return nil, fmt.Errorf("%w: MaxMemory is negative", ErrInvalid)
	}
	k.tracksUse = k.opts.Policy == VolatileLRU || k.opts.Policy == AllKeysLRU
	k.horizon.Store(noHorizon)
	for i := range k.shards {
		s := &k.shards[i]
		s.owner, s.busy, s.released.L = k, map[string]bool{}, &s.mu
		s.soonest.Store(never)
	}
	return k, nil
}

// Close stops the background work. It is safe to repeat. The keys stay, and
// still expire when they are used.
func (k *Keyspace) Close() {
	k.stop()
	k.stopped.Wait()
}

func (k *Keyspace) now() int64 {
	if k.opts.Now == nil {
		return time.Now().UnixMilli()
	}
	return k.opts.Now().UnixMilli()
}

// tick returns a stamp that orders the uses of keys.
func (k *Keyspace) tick() uint64 {
	if !k.tracksUse {
		return 0
	}
	return k.uses.Add(1)
}

// Stats describe a [Keyspace]. The counts of events run from its start.
type Stats struct {
	Keys     int   // includes those that are due and not yet removed
	Expiring int   // keys that have an expiry
	Memory   int64 // an estimate of the bytes of heap that the keys take

	Hits, Misses     uint64 // reads of a value whose key was there, or was not
	Expired, Evicted uint64
}

// Stats returns the current figures. Under concurrent writes they are not all
// from one instant.
func (k *Keyspace) Stats() Stats {
	stats := Stats{Memory: k.used.Load()}
	for i := range k.shards {
		s := &k.shards[i]
		s.mu.Lock()
		stats.Keys += s.keys.len()
		stats.Expiring += s.timers.len
		stats.Hits += s.hits
		stats.Misses += s.misses
		stats.Expired += s.expired
		stats.Evicted += s.evicted
		s.mu.Unlock()
	}
	return stats
}
