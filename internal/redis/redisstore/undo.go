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

// appliedHalf returns the half of the write that went through, and its command, if
// the other was refused.
func (inc *increment) appliedHalf() (driver.Usage, *redispipe.Command) {
	switch {
	case inc.files.Unknown() != nil || inc.bytes.Unknown() != nil:
	case inc.files.Err() == nil && inc.bytes.Err() != nil:
		return driver.Usage{Files: inc.delta.Files}, &inc.files
	case inc.files.Err() != nil && inc.bytes.Err() == nil:
		return driver.Usage{Bytes: inc.delta.Bytes}, &inc.bytes
	}
	return driver.Usage{}, nil
}

// undoIfHalfRan returns the result of a plain write. It adds what it has undone to undone.
func (s *Store) undoIfHalfRan(inc *increment, undone map[string]driver.Usage) driver.Result {
	result := inc.plainResult()
	half, ran := inc.appliedHalf()
	if half == (driver.Usage{}) {
		return result
	}
	undo := subtraction(inc.key, half, redispipe.OriginOf(ran))
	err := s.runUndo(context.Background(), undo)
	if err == nil {
		undone[inc.key] = undone[inc.key].Plus(half)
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

func (s *Store) runUndo(ctx context.Context, undo []*redispipe.Command) (err error) {
	var guard redisexpiry.Guard // in case the key has expired in between
	s.pipe.Run(ctx, append(slices.Clip(undo), s.expiry.Load(&guard, s.expiry.Expiry(undo[0].Key(), s.ttl), nil)))
	s.expiry.Ensure(&guard)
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
	err := s.runUndo(ctx, inc.undo)
	if err != nil {
		s.pipe.LogError("quota: half of a write has counted; reconcile the day", inc.key, err)
	}
	return err == nil
}
