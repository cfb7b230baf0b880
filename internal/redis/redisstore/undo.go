package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// partOf returns the counter that one of a write's commands adds to, and how much.
func (inc *increment) partOf(add *redispipe.Command) (key string, part driver.Usage) {
	switch add {
	case &inc.files:
		return inc.key, driver.Usage{Files: inc.delta.Files}
	case &inc.bytes:
		return inc.key, driver.Usage{Bytes: inc.delta.Bytes}
	case &inc.total.files:
		return inc.totalKey, driver.Usage{Files: inc.running.Files}
	}
	return inc.totalKey, driver.Usage{Bytes: inc.running.Bytes}
}

// undoIfPartRan returns the result of a plain write. If Redis refused some of its commands,
// it takes back the others, and adds them to undone.
func (s *Store) undoIfPartRan(inc *increment, undone map[string]driver.Usage) driver.Result {
	result := inc.plainResult()
	refused := func(add *redispipe.Command) bool { return add.Err() != nil }
	if inc.lostAdd() != nil || !slices.ContainsFunc(inc.adds, refused) {
		return result
	}
	var undo, ran []*redispipe.Command
	for _, add := range inc.adds {
		if key, part := inc.partOf(add); !refused(add) && part != (driver.Usage{}) {
			undo = append(undo, subtraction(key, part, redispipe.OriginOf(add))...)
			ran = append(ran, add)
		}
	}
	if len(undo) == 0 {
		return result
	}
	err := s.runUndo(context.Background(), inc, undo)
	if err == nil {
		for _, add := range ran {
			key, part := inc.partOf(add)
			undone[key] = undone[key].Plus(part)
		}
		return result
	}
	err = fmt.Errorf("half of it was refused (%v), and the other half not taken back: %w", result.Err, err) //nolint:errorlint // the refusal no longer holds
	// The first half can be the very command that fills the server, which then refuses
	// to subtract as well.
	if slices.ContainsFunc(undo, func(c *redispipe.Command) bool { return c.Got(goredis.Full) }) {
		inc.undo = undo
		return driver.Result{Err: redispipe.UnknownForNow(err)}
	}
	return driver.Result{Err: redispipe.Unknown(err)}
}

// subtraction returns the commands that take back half, of which one part is zero.
func subtraction(key string, half driver.Usage, origin redispipe.Origin) []*redispipe.Command {
	field, n := FilesField, half.Files
	if n == 0 {
		field, n = BytesField, half.Bytes
	}
	steps := []int64{-n}
	if n == math.MinInt64 {
		steps = []int64{math.MaxInt64, 1}
	}
	return driver.Map(steps, func(step int64) *redispipe.Command {
		return redispipe.NewCommand(redispipe.Durable, "hincrby", key, field, step).OnlyOn(origin)
	})
}

func (s *Store) runUndo(ctx context.Context, inc *increment, undo []*redispipe.Command) (err error) {
	// These are for a key that has expired in between. A total has just been given years.
	var guards []*redisexpiry.Guard
	cmds := slices.Clip(undo)
	if slices.ContainsFunc(undo, func(c *redispipe.Command) bool { return c.Key() == inc.key }) {
		guards = append(guards, new(redisexpiry.Guard))
		cmds = append(cmds, s.expiry.Load(guards[0], s.expiry.Expiry(inc.key, s.ttl), nil))
	}
	s.pipe.Run(ctx, cmds)
	s.expiry.Ensure(guards...)
	for _, cmd := range undo {
		err = cmp.Or(err, cmd.Err(), cmd.Unreplicated())
	}
	return err
}

// undoWhenThereIsRoom is for a write without an id. inc must not be used again.
func (s *Store) undoWhenThereIsRoom(inc *increment) {
	if inc.undo != nil {
		s.pipe.Background(func(ctx context.Context) { s.awaitUndo(ctx, inc) })()
	}
}

// awaitUndo reports whether the half of a write has been taken back after all.
func (s *Store) awaitUndo(ctx context.Context, inc *increment) bool {
	err := s.runUndo(ctx, inc, inc.undo)
	if err != nil {
		s.pipe.LogError("quota: half of a write has counted; reconcile the day", inc.key, err)
	}
	return err == nil
}
