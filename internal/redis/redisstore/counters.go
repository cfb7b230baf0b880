package redisstore

import (
	"context"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// Scan passes visit the counters of the days from and to, of which zero is no bound.
func (s *Store) Scan(ctx context.Context, from, to driver.Day, visit func([]driver.Counter) error) error {
	glob, parse := s.keys.Glob(KindCounter, 0), func(name string) (driver.Key, bool) { return s.keys.ParseDated(name, KindCounter) }
	if to == driver.TotalDay {
		glob, parse = s.keys.Glob(KindTotal, 0), s.parseTotal
	} else if from == to {
		glob = s.keys.Glob(KindCounter, from)
	}
	return s.pipe.Scan(ctx, glob, func(names []string) error {
		var keys []driver.Key
		for _, name := range names {
			if key, ok := parse(name); ok && key.Day >= from && (to == 0 || key.Day <= to) {
				keys = append(keys, key)
			}
		}
		counters, err := s.Lookup(ctx, keys)
		counters = slices.DeleteFunc(counters, func(c driver.Counter) bool { return c.TTL == 0 })
		if len(counters) == 0 {
			return err
		}
		return visit(counters)
	})
}

func (s *Store) parseTotal(name string) (driver.Key, bool) {
	user, rest, ok := s.keys.ParseNamed(name, KindTotal)
	return driver.Key{User: user, Day: driver.TotalDay}, ok && rest == ""
}

// Lookup returns the value and expiry of each counter.
func (s *Store) Lookup(ctx context.Context, keys []driver.Key) (counters []driver.Counter, err error) {
	values, err := redispipe.ReadEach(ctx, s.pipe, driver.Map(keys, s.counterKey), readValue, valueOf)
	for i, value := range values {
		counters = append(counters, driver.Counter{Key: keys[i], Value: value})
	}
	return counters, err
}

// Put overwrites counters. A TTL that is not positive is a full one.
func (s *Store) Put(ctx context.Context, counters []driver.Counter) error {
	defer forgetAll(counters, func(c driver.Counter) driver.Key { return c.Key })
	return s.write(ctx, driver.Map(counters, func(c driver.Counter) expiring {
		key := s.counterKey(c.Key)
		expiry := redisexpiry.Expiry{Key: key, Millis: redisexpiry.Millis(c.TTL)}
		if c.TTL <= 0 {
			expiry = s.fullLife(c.Key)
		}
		return thenExpire(expiry, redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable, "hset", key, FilesField, c.Files, BytesField, c.Bytes))
	}))
}

// expiring is writes to one key, and last the command that sets its expiry.
type expiring struct {
	redisexpiry.Expiry
	cmds []*redispipe.Command
}

func thenExpire(e redisexpiry.Expiry, cmds ...*redispipe.Command) expiring {
	return expiring{e, append(cmds, durable("pexpire", e.Key, e.Millis))}
}

// durable returns a write that can be repeated, and keeps its place.
func durable(name, key string, args ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.InSequence|redispipe.Durable, name, key, args...)
}

// write repairs the expiries that a break has kept from being set.
func (s *Store) write(ctx context.Context, writes []expiring) error {
	return s.pipe.WriteEach(ctx, driver.Map(writes, func(w expiring) []*redispipe.Command { return w.cmds }), func() {
		var bare []redisexpiry.Expiry
		for _, w := range writes {
			if w.cmds[len(w.cmds)-1].Err() != nil && slices.ContainsFunc(w.cmds, (*redispipe.Command).MayHaveRun) {
				bare = append(bare, w.Expiry)
			}
		}
		s.expiry.Repair(bare...)
	})
}
