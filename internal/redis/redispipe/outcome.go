package redispipe

import (
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/keyscan"
)

// A step is what a command needs next.
type step uint8

const (
	sendNow step = iota
	sendLater
	done
)

// record notes what became of a try, whose outcome is from [goredis.Cmd.Outcome].
func (c *Command) record(sent bool, reply any, err error) {
	c.end(reply, err)
	switch {
	case !sent && c.sendState.isCancelled():
		c.err = goredis.ErrWithdrawn
	case !sent:
		c.unsent(err)
	case err != nil:
		c.failed(err)
	case c.script != nil:
		if values, ok := reply.([]any); ok && len(values) > 0 {
			if err, failed := values[0].(error); failed {
				c.failed(err)
			}
		}
	}
}

// end forgets the last try, but for an outcome that stays unknown.
func (c *Command) end(reply any, err error) {
	c.reply = reply
	c.err = err
	c.unreplicated = nil
	c.next = done
}

// unsent notes that the command never reached a server.
func (c *Command) unsent(err error) {
	c.end(nil, err)
	switch {
	case c.onlyOn.isGone():
		c.err = ErrOtherServer
	case goredis.IsLasting(err):
	case errors.Is(err, goredis.ErrStale), errors.Is(err, goredis.ErrWithdrawn): // no fault of the server's
		c.next = sendNow
	default:
		c.next = sendLater
	}
}

// failed notes the error of a command that was sent.
func (c *Command) failed(err error) {
	if c.script != nil {
		err = goredis.WithoutScriptPosition(err)
	}
	c.end(nil, err)
	switch failure := goredis.Classify(err); {
	case failure == goredis.NoAnswer:
		c.lost(err)
	case failure.MayHaveRun():
		c.unknown = err
	case failure == goredis.Busy:
		c.next = sendLater
	case failure == goredis.NoScript && !c.uncached:
		c.uncached = true
		c.next = sendNow
	}
}

func (c *Command) lost(err error) {
	c.unknown = err
	if c.traits&Repeatable != 0 {
		c.next = sendLater
	}
}

// Got reports whether the last try failed in that way.
func (c *Command) Got(failure goredis.Failure) bool {
	return c.err != nil && goredis.Classify(c.err) == failure
}

// Refusal returns the error for a command that changed nothing, or that is
// harmless if it ran unseen.
func (c *Command) Refusal() error {
	if c.err == nil {
		return nil
	}
	switch goredis.Classify(c.err) {
	case goredis.WrongType, goredis.NotInteger:
		return fmt.Errorf("%w: key %q: %w", driver.ErrCorrupt, c.key, c.err)
	case goredis.Overflow:
		return fmt.Errorf("%w: key %q", driver.ErrOverflow, c.key)
	case goredis.Moved:
		return fmt.Errorf("%w: %w (%w)", driver.ErrUnavailable, c.err, keyscan.ErrOneNode)
	default:
		return Unavailable(c.err)
	}
}

// Failure returns the error for a write, or nil if it is safely made.
func (c *Command) Failure() error {
	switch {
	case c.unreplicated != nil:
		return UnknownForNow(c.unreplicated)
	case c.err != nil && c.unknown != nil:
		return UnknownForNow(c.unknown)
	}
	return c.Refusal()
}

// FirstRefusal returns the first [Command.Refusal] that is not nil.
func FirstRefusal(cmds ...*Command) error {
	for _, c := range cmds {
		if c.err != nil {
			return c.Refusal()
		}
	}
	return nil
}

// Unavailable returns the error for a call that surely changed nothing.
func Unavailable(cause error) error {
	if errors.Is(cause, context.Canceled) {
		return cause
	}
	return fmt.Errorf("%w: %w", driver.ErrUnavailable, cause)
}

// Unknown returns the error for a write that may have run.
func Unknown(cause error) error { return fmt.Errorf("%w: %w", driver.ErrOutcomeUnknown, cause) }

// UnknownForNow is Unknown for a try that lacks its answer or its replicas. Sent
// again with an id, such a write may yet get a clear answer.
func UnknownForNow(cause error) error { return Unknown(forNow{cause}) }

type forNow struct{ error }

func (e forNow) Unwrap() error { return e.error }

// IsUnknownForNow reports whether err comes from [UnknownForNow].
func IsUnknownForNow(err error) bool {
	_, ok := errors.AsType[forNow](err)
	return ok
}

// Interrupt returns the error for a write whose caller stops waiting, and keeps
// it from being sent if it has not been.
func (s *SendState) Interrupt(ctx context.Context) error {
	if s.Cancel() {
		return Unavailable(ctx.Err())
	}
	return UnknownForNow(ctx.Err())
}
