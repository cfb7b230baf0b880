package redispipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/driver"
)

// A step is what a command needs next.
type step uint8

const (
	sendNow step = iota
	sendLater
	done
)

var errNoReply = errors.New("a hook of the Redis client kept the reply")

// record reads the result of a try. cause is the error of the whole pipeline.
func (c *Command) record(w *attempt, reply any, cause error) {
	if w.sent && w.answered && w.err == nil && c.script == nil {
		c.reply, c.err, c.unreplicated, c.next = reply, nil, nil, done
		return
	}
	err := w.err
	if !w.answered {
		err = errors.Join(cause, errNoReply)
	}
	c.reply, c.err, c.unreplicated, c.next = nil, err, nil, done
	switch {
	case w.skipped:
		c.err = errCancelled
	case w.sent && (err == nil || errors.Is(err, redis.Nil)):
		c.reply, c.err = reply, nil
		if values, ok := reply.([]any); ok && c.script != nil && len(values) > 0 {
			if err, failed := values[0].(error); failed {
				c.refused(err)
			}
		}
	case !w.sent || isDialError(err):
		c.unsent(err)
	case isReply(err):
		c.refused(err)
	default:
		c.lost(err)
	}
}

// unsent notes that the command never reached a server.
func (c *Command) unsent(err error) {
	if err == nil {
		err = errNoReply
	}
	c.reply, c.err, c.unreplicated, c.next = nil, err, nil, sendLater
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if untrusted || errors.Is(err, redis.ErrClosed) || isReply(err) && !isTransient(err) {
		c.next = done
	}
}

func (c *Command) lost(err error) {
	c.doubt = err
	if c.traits&Repeatable != 0 {
		c.next = sendLater
	}
}

// refused notes an error reply.
func (c *Command) refused(err error) {
	c.reply, c.err = nil, err
	switch text := err.Error(); {
	case isTransient(err):
		c.next = sendLater
	case strings.HasPrefix(text, "NOSCRIPT") && !c.uncached:
		c.uncached, c.next = true, sendNow
	case !isRejection(text):
		c.doubt = err
	}
}

func isReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

func isDialError(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

func isTimeout(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout()
}

// isTransient reports whether a server turned the command away for a reason that
// time or a failover will end.
func isTransient(err error) bool {
	return redis.IsLoadingError(err) || redis.IsReadOnlyError(err) || redis.IsClusterDownError(err) ||
		redis.IsTryAgainError(err) || redis.IsMasterDownError(err) || redis.IsMaxClientsError(err) ||
		redis.IsNoReplicasError(err) || strings.HasPrefix(err.Error(), "BUSY ")
}

// rejections are in the replies by which Redis says that it changed nothing.
// Any other may be a proxy's word for a lost reply.
var rejections = []string{
	"MOVED ", "ASK ", "CROSSSLOT ", "NOSCRIPT ", "WRONGTYPE ", "OOM ", "MISCONF ", "NOPERM ", "NOAUTH ",
	"would overflow", "not an integer", "unknown command", "wrong number of arguments", "syntax error",
	"can't run this command", "can't access at least one of the keys",
}

func isRejection(text string) bool {
	const abortedScript = "user_script" // which does not roll back
	return !strings.Contains(text, abortedScript) &&
		slices.ContainsFunc(rejections, func(part string) bool { return strings.Contains(text, part) })
}

// Refusal returns the error for a command that changed nothing, or that is
// harmless if it ran unseen.
func (c *Command) Refusal() error {
	if c.err == nil {
		return nil
	}
	switch text := c.err.Error(); {
	case c.WrongType(), strings.Contains(text, "not an integer"):
		return fmt.Errorf("%w: key %q: %w", driver.ErrCorrupt, c.key, c.err)
	case strings.Contains(text, "would overflow"):
		return fmt.Errorf("%w: key %q", driver.ErrOverflow, c.key)
	case strings.HasPrefix(text, "MOVED "):
		return fmt.Errorf("%w: %w (a cluster needs a cluster client)", driver.ErrUnavailable, c.err)
	}
	return Unavailable(c.err)
}

// Failure returns the error for a write, or nil if it is safely made.
func (c *Command) Failure() error {
	switch {
	case c.unreplicated != nil:
		return Unknown(c.unreplicated)
	case c.err != nil && c.doubt != nil:
		return Unknown(c.doubt)
	}
	return c.Refusal()
}

// WrongType reports whether the command met a key of another type.
func (c *Command) WrongType() bool {
	return c.err != nil && strings.Contains(c.err.Error(), "WRONGTYPE")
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

// Interrupt returns the error for a write whose caller stops waiting, and keeps
// it from being sent if it has not been.
func (s *SendState) Interrupt(ctx context.Context) error {
	if s.Cancel() {
		return Unavailable(ctx.Err())
	}
	return Unknown(ctx.Err())
}
