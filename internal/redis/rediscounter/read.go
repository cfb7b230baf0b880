package rediscounter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// Reads is room for the commands that read counters. It can be used again once
// they have completed.
type Reads []struct {
	cmd  redispipe.Command
	key  string
	args [4]any
}

// Append appends a command for each counter, whose replies [Usages] parses.
func (reads *Reads) Append(cmds []*redispipe.Command, traits redispipe.Trait, keys ...string) []*redispipe.Command {
	*reads, cmds = slices.Grow((*reads)[:0], len(keys))[:len(keys)], slices.Grow(cmds, len(keys))
	for i, key := range keys {
		r := &(*reads)[i]
		r.key, r.args = key, [...]any{"hmget", &r.key, FilesField, BytesField}
		r.cmd.Load(traits, nil, key, r.args[:])
		cmds = append(cmds, &r.cmd)
	}
	return cmds
}

// Read is [Reads.Append] for commands that are used once.
func Read(traits redispipe.Trait, keys ...string) []*redispipe.Command {
	return new(Reads).Append(nil, traits, keys...)
}

// Usages returns the values that the commands of [Read] got.
func Usages(reads []*redispipe.Command) (values []driver.Usage, err error) {
	values = make([]driver.Usage, len(reads))
	for i, read := range reads {
		if values[i], err = usageOf(read); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func usageOf(read *redispipe.Command) (driver.Usage, error) {
	if read.Err() != nil {
		return driver.Usage{}, read.Refusal()
	}
	fields, _ := read.Reply().([]any)
	return ParseUsage(read.Key(), fields)
}

// ParseUsage reads the two fields of a counter.
func ParseUsage(key string, fields []any) (driver.Usage, error) {
	if len(fields) == 2 {
		files, filesOK := redispipe.Integer(fields[0])
		bytes, bytesOK := redispipe.Integer(fields[1])
		if filesOK && bytesOK {
			return driver.Usage{Files: files, Bytes: bytes}, nil
		}
	}
	return driver.Usage{}, fmt.Errorf("%w: key %q has a field that is no integer", driver.ErrCorrupt, key)
}

type rangeRead struct {
	reads Reads
	cmds  []*redispipe.Command
}

var rangeReads = sync.Pool{New: func() any { return new(rangeRead) }}

// Range returns the values of counters that share a slot, in one round trip.
func (c *Counters) Range(ctx context.Context, keys []string) ([]driver.Usage, error) {
	r := rangeReads.Get().(*rangeRead)
	r.cmds = r.reads.Append(r.cmds[:0], redispipe.Repeatable, keys...)
	if err := c.pipe.Call(ctx, r.cmds...); err != nil {
		return nil, err
	}
	defer rangeReads.Put(r)
	return Usages(r.cmds)
}

// Lookup returns the value and expiry of each counter.
func (c *Counters) Lookup(ctx context.Context, keys []string) ([]driver.Value, error) {
	return redispipe.ReadEach(ctx, c.pipe, keys, ReadValue, ValueOf)
}

// ReadValue returns the two commands whose replies [ValueOf] parses.
func ReadValue(key string) []*redispipe.Command {
	return append(Read(redispipe.InSequence, key), redisexpiry.ReadTTL(key))
}

// ValueOf returns damage inside the Value, and any other failure beside it.
func ValueOf(reads []*redispipe.Command) (driver.Value, error) {
	usage, err := usageOf(reads[0])
	switch ttl := redisexpiry.TTL(reads[1]); {
	case reads[1].Err() != nil, err != nil && !errors.Is(err, driver.ErrCorrupt):
		return driver.Value{}, cmp.Or(reads[1].Refusal(), err)
	case ttl != 0:
		return driver.Value{Usage: usage, TTL: ttl, Err: err}, nil
	}
	return driver.Value{}, nil
}

// An ID is the state of an event id. Its TTL is zero if it is not remembered.
type ID struct {
	Key    string
	TTL    time.Duration
	Unsure bool
}

// LookupIDs returns the state of each event id.
func (c *Counters) LookupIDs(ctx context.Context, keys []string) ([]ID, error) {
	return redispipe.ReadEach(ctx, c.pipe, keys, func(key string) []*redispipe.Command {
		return []*redispipe.Command{redispipe.NewCommand(redispipe.Repeatable, "get", key), redisexpiry.ReadTTL(key)}
	}, func(reads []*redispipe.Command) (id ID, err error) {
		if state, exists := reads[0].Reply().(string); exists {
			id = ID{reads[0].Key(), redisexpiry.TTL(reads[1]), strings.HasPrefix(state, idUnsure)}
		}
		return id, redispipe.FirstRefusal(reads...)
	})
}
