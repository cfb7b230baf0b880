package quota

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/redispipe"
)

// scanCount is how many keys one SCAN looks at, which takes Redis about a
// millisecond. Fewer would cost many round trips when one day in thirty matches.
const scanCount = 1000

// Scan implements [Store], on every primary.
func (s *RedisStore) Scan(ctx context.Context, from, to Day, visit func([]Counter) error) error {
	return s.scan(ctx, s.keys.counterPattern(from, to), func(names []string) error {
		reads := make([]counterRead, 0, len(names))
		for _, name := range names {
			if key, ok := s.keys.parseCounter(name); ok && key.Day.Within(from, to) {
				reads = append(reads, newCounterRead(key, name))
			}
		}
		counters, err := s.lookup(ctx, reads)
		if counters = slices.DeleteFunc(counters, func(c Counter) bool { return c.TTL == 0 }); len(counters) == 0 {
			return err
		}
		return visit(counters)
	})
}

// ScanIDs implements [Store].
func (s *RedisStore) ScanIDs(ctx context.Context, visit func([]SeenID) error) error {
	return s.scan(ctx, s.keys.pattern(eventIDMark), func(names []string) error {
		var (
			ids  []SeenID
			cmds []*redispipe.Command
		)
		for _, name := range names {
			if user, id, ok := s.keys.parseEventID(name); ok {
				ids = append(ids, SeenID{User: user, ID: id})
				cmds = append(cmds, redispipe.NewCommand(redispipe.Repeatable, "get", name), readTTL(name))
			}
		}
		if !s.pipe.Detach(ctx, func() { s.pipe.Run(ctx, cmds) }) {
			return unavailable(ctx.Err())
		}
		if err := firstRefusal(cmds...); err != nil {
			return err
		}
		for i := range ids {
			if state, exists := cmds[2*i].Reply().(string); exists {
				ids[i].Unsure, ids[i].TTL = strings.HasPrefix(state, idUnsure), ttlOf(cmds[2*i+1])
			}
		}
		if ids = slices.DeleteFunc(ids, func(id SeenID) bool { return id.TTL == 0 }); len(ids) == 0 {
			return nil
		}
		return visit(ids)
	})
}

func (s *RedisStore) scan(ctx context.Context, pattern string, visit func(names []string) error) error {
	if err := s.enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	scanners, err := s.pipe.Scanners(ctx, pattern)
	if err != nil {
		return unavailable(err)
	}
	for _, scanner := range scanners {
		for !scanner.Done() {
			if s.pipe.Closed() {
				return ErrClosed
			}
			names, err := scanner.Next(ctx, scanCount)
			if err != nil {
				return unavailable(fmt.Errorf("scan: %w", err))
			}
			if err := visit(names); err != nil {
				return err
			}
		}
	}
	return nil
}

// Lookup implements [Store].
func (s *RedisStore) Lookup(ctx context.Context, keys []Key) ([]Counter, error) {
	if err := s.enter(ctx); err != nil {
		return nil, err
	}
	defer s.pipe.Leave()
	reads := make([]counterRead, len(keys))
	for i, key := range keys {
		reads[i] = newCounterRead(key, s.keys.counter(key))
	}
	return s.lookup(ctx, reads)
}

func (s *RedisStore) lookup(ctx context.Context, reads []counterRead) ([]Counter, error) {
	groups := make([][]*redispipe.Command, len(reads))
	for i, r := range reads {
		groups[i] = []*redispipe.Command{r.value, r.expiry}
	}
	if !s.pipe.Detach(ctx, func() { s.pipe.RunGroups(ctx, groups) }) {
		return nil, unavailable(ctx.Err())
	}
	counters := make([]Counter, len(reads))
	for i, r := range reads {
		var err error
		if counters[i], err = r.counter(); err != nil {
			return nil, err
		}
	}
	return counters, nil
}

// A counterRead is the commands that fill a [Counter].
type counterRead struct {
	key           Key
	value, expiry *redispipe.Command
}

func newCounterRead(key Key, name string) counterRead {
	return counterRead{key, readCounter(inSequence, name), readTTL(name)}
}

// counter returns damage inside the Counter, and any other failure beside it.
func (r counterRead) counter() (Counter, error) {
	if err := firstRefusal(r.expiry); err != nil {
		return Counter{}, err
	}
	usage, err := usageOf(r.value)
	if err != nil && !errors.Is(err, ErrCorrupt) {
		return Counter{}, err
	}
	if ttl := ttlOf(r.expiry); ttl != 0 {
		return Counter{Key: r.key, Usage: usage, TTL: ttl, Err: err}, nil
	}
	return Counter{Key: r.key}, nil
}

func readTTL(key string) *redispipe.Command { return redispipe.NewCommand(inSequence, "pttl", key) }

func ttlOf(pttl *redispipe.Command) time.Duration {
	switch n, _ := pttl.Reply().(int64); n {
	case pttlNoKey:
		return 0
	case pttlNoExpiry:
		return NoExpiry
	default:
		return time.Duration(min(max(n, 1), millis(maxTTL))) * time.Millisecond
	}
}
