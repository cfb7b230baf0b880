// Package memstore keeps quota's counters in the memory of one process, in a
// [keyspace.Keyspace]. They expire as they would in Redis, and are gone when
// the process ends.
package memstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/gate"
	"github.com/quota/quota/internal/concurrent/userlock"
	"github.com/quota/quota/keyspace"
)

// Options configure a [Store]. The zero value works.
type Options struct {
	// TTL is how long a counter lives from its creation. Default 30 days.
	TTL time.Duration
	// MaxMemory limits the bytes that the store takes. Default no limit. Nothing
	// is evicted: a write that needs more fails with an error that is both
	// [quota.ErrUnavailable] and [keyspace.ErrOutOfMemory].
	MaxMemory int64
	// Now is the clock for expiry. Default [time.Now].
	Now func() time.Time
}

// A Store is a [quota.Store] in memory.
type Store struct {
	keys  *keyspace.Keyspace
	ttl   time.Duration
	calls *gate.Gate

	// A user's lock joins several calls of the keyspace into one step.
	locks userlock.Table[sync.Mutex, *sync.Mutex]

	// These are under the lock of the user "". Pointers keep Store comparable.
	records  *map[string]string
	progress *map[string]quota.ProgressRecord
}

var _ quota.Store = (*Store)(nil)

// New returns an empty Store. opts may be nil.
func New(opts *Options) (*Store, error) {
	o := *cmp.Or(opts, &Options{})
	if o.TTL != 0 && o.TTL < time.Millisecond {
		return nil, fmt.Errorf("%w: the TTL must be at least 1ms", quota.ErrInvalid)
	}
	keys, err := keyspace.New(&keyspace.Options{Now: o.Now, MaxMemory: o.MaxMemory})
	if err != nil {
		return nil, fmt.Errorf("%w: %w", quota.ErrInvalid, err)
	}
	ttl := min(cmp.Or(o.TTL, quota.DefaultTTL), keyspace.Forever-1)
	return &Store{keys: keys, ttl: ttl, calls: gate.New(), records: &map[string]string{}, progress: &map[string]quota.ProgressRecord{}}, nil
}

// TTL implements [quota.Store].
func (s *Store) TTL() time.Duration { return s.ttl }

// Stats returns the figures of the keyspace, where counters, event ids and each
// user's holds are a key each.
func (s *Store) Stats() keyspace.Stats { return s.keys.Stats() }

// Close implements [quota.Store].
func (s *Store) Close() error {
	s.calls.Close()
	s.keys.Close()
	return nil
}

// usable is all that a call needs which leaves Close nothing to wait for: a
// read, or a write that is one call of the keyspace.
func (s *Store) usable(ctx context.Context) error {
	if s.calls.Closed() {
		return quota.ErrClosed
	}
	return ctx.Err()
}

// locked calls step under the lock of user.
func (s *Store) locked(ctx context.Context, user string, step func() error) error {
	if err := s.calls.Enter(ctx); err != nil {
		return err
	}
	defer s.calls.Leave()
	defer s.locks.Lock(user).Unlock()
	return classify(step())
}

// life takes a ttl that is not positive as a counter's full life.
func (s *Store) life(ttl time.Duration) time.Duration {
	if ttl <= 0 {
		return s.ttl
	}
	return ttl
}

// classify puts an error of the keyspace in the terms of package quota.
func classify(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, keyspace.ErrOverflow):
		return quota.ErrOverflow
	case errors.Is(err, keyspace.ErrOutOfMemory):
		return fmt.Errorf("%w: %w", quota.ErrUnavailable, err)
	}
	return err
}
