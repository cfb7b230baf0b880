// Package redisshare keeps a Redis store's records, and the shares of its counters.
//
// A counter's shares are a hash beside it, which expires with it. With scripts a
// counter and a share change in one step. Without, a connection can break
// between them, so the share is marked unsure first and unmarked last, and each
// of its fields moves before the counter's. A change that is cut short can then
// leave a counter short of its share, and says so; it cannot be made twice.
package redisshare

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// The fields of a share follow its source's name.
const (
	filesField  = ":f"
	bytesField  = ":b"
	unsureField = ":u"
	seenField   = ":c"

	correctionsField = "corrections"
)

// markedOnly stands for the corrections of a counter whose mark was left by a
// process that does not count them.
const markedOnly = 1 << 20

// recordsTTL is renewed by each write. It outlasts any service's uptime.
const recordsTTL = 10 * 365 * 24 * time.Hour

// Names are the keys of one counter, which share a slot.
type Names struct{ Counter, Shares, Corrected string }

// Shares is a [share.Store].
type Shares struct {
	Keeper     *redisexpiry.Keeper
	TTL        time.Duration
	Scripts    bool
	RecordsKey string
	Names      func(driver.Key) Names
}

// Records implements [share.Store].
func (s Shares) Records(ctx context.Context) (map[string]string, error) {
	read := redispipe.NewCommand(redispipe.Repeatable, "hgetall", s.RecordsKey)
	if err := s.Keeper.Pipe.Call(ctx, read); err != nil {
		return nil, err
	}
	return fieldsOf(read), nil
}

// fieldsOf reads the reply of HGETALL, in either protocol.
func fieldsOf(read *redispipe.Command) map[string]string {
	fields := map[string]string{}
	switch reply := read.Reply().(type) {
	case map[any]any:
		for name, value := range reply {
			fields[fmt.Sprint(name)] = fmt.Sprint(value)
		}
	case []any:
		for pair := range slices.Chunk(reply, 2) {
			fields[fmt.Sprint(pair[0])] = fmt.Sprint(pair[len(pair)-1])
		}
	}
	return fields
}

// PutRecord implements [share.Store].
func (s Shares) PutRecord(ctx context.Context, name, value string, replace bool) error {
	write := command("hsetnx", s.RecordsKey, name, value)
	if value == "" {
		write = command("hdel", s.RecordsKey, name)
	} else if replace {
		write = command("hset", s.RecordsKey, name, value)
	}
	return s.write(ctx, []expiring{expireAfter(s.RecordsKey, recordsTTL, write)})
}

func command(name, key string, args ...any) *redispipe.Command {
	return redispipe.NewCommand(redispipe.InSequence|redispipe.Durable, name, key, args...)
}

// expiring is writes to one key, and last the command that sets its expiry.
type expiring struct {
	redisexpiry.Expiry
	cmds []*redispipe.Command
}

func expireAfter(key string, ttl time.Duration, cmds ...*redispipe.Command) expiring {
	e := redisexpiry.Expiry{Key: key, Millis: redisexpiry.Millis(ttl)}
	return expiring{e, append(cmds, command("pexpire", key, e.Millis))}
}

// write repairs the expiries that a break has kept from being set.
func (s Shares) write(ctx context.Context, writes []expiring) error {
	return s.Keeper.Pipe.WriteEach(ctx, driver.Map(writes, func(w expiring) []*redispipe.Command { return w.cmds }), func() {
		var bare []redisexpiry.Expiry
		for _, w := range writes {
			if w.cmds[len(w.cmds)-1].Err() != nil && slices.ContainsFunc(w.cmds, (*redispipe.Command).MayHaveRun) {
				bare = append(bare, w.Expiry)
			}
		}
		s.Keeper.Repair(bare...)
	})
}

// Shares implements [share.Store].
func (s Shares) Shares(ctx context.Context, keys []driver.Key) ([]share.Counter, error) {
	counters, err := redispipe.ReadEach(ctx, s.Keeper.Pipe, keys, func(key driver.Key) []*redispipe.Command {
		names := s.Names(key)
		return append(rediscounter.ReadValue(names.Counter),
			redispipe.NewCommand(redispipe.InSequence, "hgetall", names.Shares), redispipe.NewCommand(redispipe.InSequence, "exists", names.Corrected))
	}, parseCounter)
	for i := range counters {
		counters[i].Key = keys[i]
		for n := range counters[i].Shares {
			counters[i].Shares[n].Key = keys[i]
		}
	}
	return counters, err
}

func parseCounter(reads []*redispipe.Command) (c share.Counter, err error) {
	shares, marked := reads[2], reads[3]
	if c.Value, err = rediscounter.ValueOf(reads); err != nil {
		return c, err
	}
	if shares.WrongType() {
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
			Unsure: number(source+unsureField) != 0, Corrections: number(source + seenField),
		})
	}
	if c.Corrections = number(correctionsField); c.Corrections == 0 && marked.Reply() != int64(0) {
		c.Corrections = markedOnly
	}
	return c, nil
}

// ttls returns the time that each counter has left, which is not positive if it
// is absent or has no expiry.
func (s Shares) ttls(ctx context.Context, keys []driver.Key) ([]time.Duration, error) {
	return redispipe.ReadEach(ctx, s.Keeper.Pipe, keys, func(key driver.Key) []*redispipe.Command {
		return []*redispipe.Command{redisexpiry.ReadTTL(s.Names(key).Counter)}
	}, func(reads []*redispipe.Command) (time.Duration, error) {
		return redisexpiry.TTL(reads[0]), reads[0].Refusal()
	})
}

// edit runs commands on the shares of counters, and gives those the counters' expiries.
func (s Shares) edit(ctx context.Context, keys []driver.Key, cmds func(i int, key string) []*redispipe.Command) error {
	ttls, err := s.ttls(ctx, keys)
	if err != nil {
		return err
	}
	writes := make([]expiring, len(keys))
	for i, key := range keys {
		name := s.Names(key).Shares
		writes[i] = expireAfter(name, cmp.Or(max(ttls[i], 0), s.TTL), cmds(i, name)...)
	}
	return s.write(ctx, writes)
}

// PutShares implements [share.Store].
func (s Shares) PutShares(ctx context.Context, shares []share.Share) error {
	return s.edit(ctx, driver.Map(shares, func(p share.Share) driver.Key { return p.Key }), func(i int, key string) []*redispipe.Command {
		p, unsure := shares[i], 0
		files, bytes, marker, seen := p.Source+filesField, p.Source+bytesField, p.Source+unsureField, p.Source+seenField
		if p == (share.Share{Key: p.Key, Source: p.Source}) {
			return []*redispipe.Command{command("hdel", key, files, bytes, marker, seen)}
		}
		if p.Unsure {
			unsure = 1
		}
		return []*redispipe.Command{command("hset", key, files, p.Files, bytes, p.Bytes, marker, unsure, seen, p.Corrections)}
	})
}

// NoteCorrections records that counters are about to be corrected, if the store
// is being migrated.
func (s Shares) NoteCorrections(ctx context.Context, keys []driver.Key) error {
	brief, cancel := context.WithTimeout(ctx, time.Second) // their shard may be the one that is down
	defer cancel()
	records, err := s.Records(brief)
	if err != nil || !share.Records(records).Migrating() {
		return nil // after an error the correction's own mark tells a sync, for a day
	}
	return s.edit(ctx, keys, func(_ int, key string) []*redispipe.Command {
		return []*redispipe.Command{command("hincrby", key, correctionsField, 1)}
	})
}
