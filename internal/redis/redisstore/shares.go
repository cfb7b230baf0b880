package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// A counter's shares are a hash beside it, which expires with it. The fields of a
// share follow its source's name.
const (
	filesField   = ":f"
	bytesField   = ":b"
	unknownField = ":u"
	seenField    = ":c"

	correctionsField = "corrections"
)

// markedOnly stands for the corrections of a counter whose mark was left by a
// process that does not count them.
const markedOnly = 1 << 20

var _ share.Store = (*Store)(nil)

func expireAfter(key string, ttl time.Duration, cmds ...*redispipe.Command) expiring {
	return thenExpire(redisexpiry.Expiry{Key: key, Millis: redisexpiry.Millis(ttl)}, cmds...)
}

// Shares implements [share.Store].
func (s *Store) Shares(ctx context.Context, keys []driver.Key) ([]share.Counter, error) {
	counters, err := redispipe.ReadEach(ctx, s.pipe, keys, func(key driver.Key) []*redispipe.Command {
		return append(readValue(s.counterKey(key)),
			redispipe.NewCommand(redispipe.InSequence, "hgetall", s.keys.Dated(key, KindShares)),
			redispipe.NewCommand(redispipe.InSequence, "exists", s.keys.Dated(key, KindCorrected)))
	}, parseSharedCounter)
	for i := range counters {
		counters[i].Key = keys[i]
		for n := range counters[i].Shares {
			counters[i].Shares[n].Key = keys[i]
		}
	}
	return counters, err
}

func parseSharedCounter(reads []*redispipe.Command) (c share.Counter, err error) {
	shares, marked := reads[2], reads[3]
	if c.Value, err = valueOf(reads); err != nil {
		return c, err
	}
	if shares.Got(goredis.WrongType) {
		c.Err = shares.Refusal()
	} else if err := redispipe.FirstRefusal(shares, marked); err != nil {
		return c, err
	}
	fields := fieldsOf(shares)
	number := func(field string) int64 {
		n, ok := redispipe.Integer(cmp.Or(fields[field], "0"))
		if !ok {
			c.Err = fmt.Errorf("%w: key %q has a field that is no integer", driver.ErrCorrupt, shares.Key())
		}
		return n
	}
	var sources []string
	for field := range fields {
		if source, _, ok := strings.Cut(field, ":"); ok && !slices.Contains(sources, source) {
			sources = append(sources, source)
		}
	}
	for _, source := range sources {
		c.Shares = append(c.Shares, share.Share{
			Source: source, Usage: driver.Usage{Files: number(source + filesField), Bytes: number(source + bytesField)},
			Unknown: number(source+unknownField) != 0, Corrections: number(source + seenField),
		})
	}
	c.Corrections = number(correctionsField)
	if c.Corrections == 0 && marked.Reply() != int64(0) {
		c.Corrections = markedOnly
	}
	return c, nil
}

// ttls returns the time that each counter has left, which is not positive if it
// is absent or has no expiry.
func (s *Store) ttls(ctx context.Context, keys []driver.Key) ([]time.Duration, error) {
	return redispipe.ReadEach(ctx, s.pipe, keys, func(key driver.Key) []*redispipe.Command {
		return []*redispipe.Command{redisexpiry.ReadTTL(s.counterKey(key))}
	}, func(reads []*redispipe.Command) (time.Duration, error) {
		return redisexpiry.TTL(reads[0]), reads[0].Refusal()
	})
}

// edit runs commands on the shares of counters, and gives those the counters' expiries.
func (s *Store) edit(ctx context.Context, keys []driver.Key, cmds func(i int, key string) []*redispipe.Command) error {
	ttls, err := s.ttls(ctx, keys)
	if err != nil {
		return err
	}
	writes := make([]expiring, len(keys))
	for i, key := range keys {
		name := s.keys.Dated(key, KindShares)
		writes[i] = expireAfter(name, cmp.Or(max(ttls[i], 0), s.ttl), cmds(i, name)...)
	}
	return s.write(ctx, writes)
}

// PutShares implements [share.Store].
func (s *Store) PutShares(ctx context.Context, shares []share.Share) error {
	return s.edit(ctx, driver.Map(shares, func(p share.Share) driver.Key { return p.Key }), func(i int, key string) []*redispipe.Command {
		p, unknown := shares[i], 0
		files, bytes, marker, seen := p.Source+filesField, p.Source+bytesField, p.Source+unknownField, p.Source+seenField
		if p == (share.Share{Key: p.Key, Source: p.Source}) {
			return []*redispipe.Command{durable("hdel", key, files, bytes, marker, seen)}
		}
		if p.Unknown {
			unknown = 1
		}
		return []*redispipe.Command{durable("hset", key, files, p.Files, bytes, p.Bytes, marker, unknown, seen, p.Corrections)}
	})
}

// noteCorrections records that counters are about to be corrected, if the store
// is being migrated.
func (s *Store) noteCorrections(ctx context.Context, keys []driver.Key) error {
	brief, cancel := context.WithTimeout(ctx, time.Second) // their shard may be the one that is down
	defer cancel()
	records, err := s.Records(brief)
	if err != nil || !share.Records(records).Migrating() {
		return nil // after an error the correction's own mark tells a sync, for a day
	}
	return s.edit(ctx, keys, func(_ int, key string) []*redispipe.Command {
		return []*redispipe.Command{durable("hincrby", key, correctionsField, 1)}
	})
}
