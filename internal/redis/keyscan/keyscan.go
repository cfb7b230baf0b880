// Package keyscan walks the keys of a live Redis, and fails if it may have missed one.
// A [Layout] says which servers to scan, a [Cursor] reads one of them, and [Scan] does
// so at a gentle pace. It only reads, and never a key's contents.
package keyscan

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/redis/goredis"
)

// A Key is what a scan learns of one key.
type Key struct {
	Name, Type string
	// Members is 1 for what is no collection.
	Members int64
	// Unsized is set for a type whose members cannot be counted, such as a module's.
	Unsized bool
	// TTL is negative if the key has no expiry.
	TTL time.Duration
	// Err is why only Name is known: the key is forbidden, or has just moved or
	// changed its type.
	Err error
}

var lengthCommands = map[string]string{
	"set": "scard", "hash": "hlen", "zset": "zcard", "list": "llen", "stream": "xlen", "array": "arcount", "vectorset": "vcard",
}

// Scan passes visit the keys of node that match a glob, a page at a time. As
// with SCAN, a page can be empty and a key can come twice. It fails if the server
// is replaced meanwhile.
func Scan(ctx context.Context, node redis.UniversalClient, glob string, visit func([]Key) error) error {
	pacer, cursor := pace.New(pace.DefaultBudget), NewCursor(node)
	defer cursor.Close()
	for !cursor.Done() {
		var page []Key
		err := pacer.Do(ctx, func(size int) error {
			names, err := cursor.Next(ctx, glob, size)
			if err == nil {
				page, err = describe(ctx, node, names)
			}
			return err
		})
		if err == nil {
			err = visit(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func describe(ctx context.Context, node redis.UniversalClient, names []string) ([]Key, error) {
	type replies struct {
		kind        *redis.StatusCmd
		ttl, length *redis.Cmd
	}
	pipe, asked := node.Pipeline(), make([]replies, len(names))
	for i, name := range names {
		asked[i] = replies{kind: pipe.Type(ctx, name), ttl: pipe.Do(ctx, "pttl", name)}
	}
	if err := Exec(ctx, pipe); err != nil {
		return nil, err
	}
	for i, name := range names {
		if command, ok := lengthCommands[asked[i].kind.Val()]; ok {
			asked[i].length = pipe.Do(ctx, command, name)
		}
	}
	if err := Exec(ctx, pipe); err != nil {
		return nil, err
	}

	keys := make([]Key, 0, len(names))
	for i, r := range asked {
		const gone, longest = -2, math.MaxInt64 / int64(time.Millisecond)
		ttl, err := r.ttl.Int64()
		key := Key{Name: names[i], Type: r.kind.Val(), Members: 1, TTL: time.Duration(min(ttl, longest)) * time.Millisecond}
		if err = cmp.Or(r.kind.Err(), err); err == nil && r.length != nil {
			key.Members, err = r.length.Int64()
		}
		key.Unsized = r.length == nil && key.Type != "string"
		if err != nil {
			keys = append(keys, Key{Name: key.Name, Err: err})
		} else if ttl != gone && key.Type != "none" {
			keys = append(keys, key)
		}
	}
	return keys, nil
}

// Exec runs a pipeline, and leaves to each command an error that is only the
// server's answer to it.
func Exec(ctx context.Context, pipe redis.Pipeliner) error {
	cmds, err := pipe.Exec(ctx)
	if err != nil && !goredis.IsReply(err) {
		return err
	}
	for _, cmd := range cmds {
		if err := cmd.Err(); err != nil && !goredis.IsReply(err) {
			return err
		}
	}
	return nil
}
