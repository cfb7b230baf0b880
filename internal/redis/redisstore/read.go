package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// counterReads is room for the commands that read counters. It can be used again once
// they have completed.
type counterReads []struct {
	cmd  redispipe.Command
	key  string
	args [4]any
}

// appendTo appends a command for each counter, whose replies [usagesOf] parses.
func (reads *counterReads) appendTo(cmds []*redispipe.Command, traits redispipe.Trait, keys ...string) []*redispipe.Command {
	*reads = slices.Grow((*reads)[:0], len(keys))[:len(keys)]
	cmds = slices.Grow(cmds, len(keys))
	for i, key := range keys {
		r := &(*reads)[i]
		r.key = key
		r.args = [...]any{"hmget", &r.key, FilesField, BytesField}
		r.cmd.Load(traits, nil, key, r.args[:])
		cmds = append(cmds, &r.cmd)
	}
	return cmds
}

// readCounters is [counterReads.appendTo] for commands that are used once.
func readCounters(traits redispipe.Trait, keys ...string) []*redispipe.Command {
	return new(counterReads).appendTo(nil, traits, keys...)
}

// usagesOf returns the values that the commands of [readCounters] got.
func usagesOf(reads []*redispipe.Command) (values []driver.Usage, err error) {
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
	return parseUsage(read.Key(), fields)
}

// parseUsage reads the two fields of a counter.
func parseUsage(key string, fields []any) (driver.Usage, error) {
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
	reads counterReads
	cmds  []*redispipe.Command
}

var rangeReads = sync.Pool{New: func() any { return new(rangeRead) }}

// Range returns a user's counters, in one round trip.
func (s *Store) Range(ctx context.Context, user string, from, to driver.Day) ([]driver.Usage, error) {
	r := rangeReads.Get().(*rangeRead)
	r.cmds = r.reads.appendTo(r.cmds[:0], redispipe.Repeatable, s.counterKeys(user, from, to)...)
	if err := s.pipe.Call(ctx, r.cmds...); err != nil {
		return nil, err
	}
	defer rangeReads.Put(r)
	return usagesOf(r.cmds)
}

// readValue returns the two commands whose replies [valueOf] parses.
func readValue(key string) []*redispipe.Command {
	return append(readCounters(redispipe.InSequence, key), redisexpiry.ReadTTL(key))
}

// valueOf returns damage inside the Value, and any other failure beside it.
func valueOf(reads []*redispipe.Command) (driver.Value, error) {
	usage, err := usageOf(reads[0])
	switch ttl := redisexpiry.TTL(reads[1]); {
	case reads[1].Err() != nil, err != nil && !errors.Is(err, driver.ErrCorrupt):
		return driver.Value{}, cmp.Or(reads[1].Refusal(), err)
	case ttl != 0:
		return driver.Value{Usage: usage, TTL: ttl, Err: err}, nil
	}
	return driver.Value{}, nil
}
