package reaper

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/concurrent/pace"
)

// Delete deletes keys now, marked or not, and returns how many existed. Each
// vanishes whole. If Delete is cut short, [Reaper.Resume] frees what is left of
// the key that it had reached.
func (r *Reaper) Delete(ctx context.Context, keys ...string) (deleted int, err error) {
	if i := slices.IndexFunc(keys, r.Owns); i >= 0 {
		return 0, fmt.Errorf("reaper: delete %q: %w", keys[i], errOwnKey)
	}
	for pacer := pace.New(r.opts.Budget); len(keys) > 0 && !r.paged.Load(); {
		err := pacer.Do(ctx, func(size int) error {
			page := keys[:min(size, len(keys))]
			n, left, err := r.unlink(ctx, page...)
			deleted += n
			if keys = keys[len(page):]; len(left) > 0 {
				keys = append(left, keys...)
			}
			return err
		})
		if err != nil {
			return deleted, fmt.Errorf("reaper: delete: %w", err)
		}
	}
	for _, key := range keys {
		gone, err := r.deleteInPages(ctx, key)
		if err != nil {
			return deleted, err
		}
		if gone {
			deleted++
		}
	}
	return deleted, nil
}

func (r *Reaper) deleteInPages(ctx context.Context, key string) (deleted bool, err error) {
	defer wrap(&err, "delete", key)
	j := job{rand.Text(), mark{key: key}}
	if err := r.lease(ctx, j); err != nil {
		return false, err
	}
	if _, err := r.rename(ctx, key, r.doomed(j)); err != nil {
		return false, err
	}
	return r.finish(ctx, j)
}

// unlink returns the keys for which the server refused UNLINK, and from then on
// the reaper deletes in pages.
func (r *Reaper) unlink(ctx context.Context, keys ...string) (deleted int, left []string, err error) {
	pipe, cmds := r.rdb.Pipeline(), make([]once, len(keys))
	for i, key := range keys {
		cmds[i] = newOnce(ctx, "unlink", key)
		_ = pipe.Process(ctx, cmds[i]) // only queues it
	}
	if _, err = pipe.Exec(ctx); refused(err) {
		err = nil
	}
	for i, cmd := range cmds {
		switch {
		case cmd.Val() == 1:
			deleted++
		case refused(cmd.Err()):
			r.paged.Store(true)
			left = append(left, keys[i])
		default:
			err = cmp.Or(err, cmd.Err())
		}
	}
	return deleted, left, err
}

// free gives back the memory of a job's doomed key.
func (r *Reaper) free(ctx context.Context, j job) error {
	key := r.doomed(j)
	if !r.paged.Load() {
		if _, left, err := r.unlink(ctx, key); len(left) == 0 {
			return err
		}
	}
	kind, err := r.rdb.Type(ctx, key).Result()
	if err != nil {
		return err
	}
	d, pacer := drain{rdb: r.rdb, key: key, kind: kind}, pace.New(r.opts.Budget)
	for renewed := (time.Time{}); !d.empty; {
		if time.Since(renewed) > r.opts.Lease/3 {
			if err := r.lease(ctx, j); err != nil {
				return err
			}
			renewed = time.Now()
		}
		if err := pacer.Do(ctx, func(size int) error { return d.page(ctx, int64(size)) }); err != nil {
			return err
		}
	}
	return nil
}

// A drain empties a key that no one writes to. Each page is safe to repeat.
type drain struct {
	rdb       redis.UniversalClient
	key, kind string
	cursor    uint64
	empty     bool
}

func (d *drain) page(ctx context.Context, size int64) error {
	pipe := d.rdb.Pipeline()
	switch d.kind {
	case "set":
		pipe.SPopN(ctx, d.key, size)
	case "zset":
		pipe.ZRemRangeByRank(ctx, d.key, 0, size-1)
	case "list":
		pipe.LTrim(ctx, d.key, size, -1)
	case "hash":
		pairs, cursor, err := d.rdb.HScan(ctx, d.key, d.cursor, "", size).Result()
		if err != nil {
			return err
		}
		fields := make([]string, len(pairs)/2)
		for i := range fields {
			fields[i] = pairs[2*i]
		}
		if d.cursor = cursor; len(fields) > 0 {
			pipe.HDel(ctx, d.key, fields...)
		}
	case "stream":
		length, err := d.rdb.XLen(ctx, d.key).Result()
		if err != nil {
			return err
		}
		if length > size {
			pipe.Do(ctx, "xtrim", d.key, "maxlen", length-size)
			break
		}
		fallthrough // an empty stream still exists
	default:
		pipe.Del(ctx, d.key)
	}
	exists := pipe.Exists(ctx, d.key)
	_, err := pipe.Exec(ctx)
	d.empty = exists.Val() == 0
	return err
}
