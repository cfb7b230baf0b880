package redispipe

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"regexp"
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

// record notes what became of a try, whose outcome is from [attempt.outcome].
func (c *Command) record(sent bool, reply any, err error) {
	c.reply, c.err, c.unreplicated, c.next = reply, err, nil, done
	switch {
	case !sent && c.sendState.isCancelled():
		c.err = errCancelled
	case !sent:
		c.unsent(err)
	case err == nil:
		if values, ok := reply.([]any); ok && c.script != nil && len(values) > 0 {
			if err, failed := values[0].(error); failed {
				c.refused(err)
			}
		}
	case isReply(err):
		c.refused(err)
	default:
		c.lost(err)
	}
}

// unsent notes that the command never reached a server.
func (c *Command) unsent(err error) {
	c.reply, c.err, c.unreplicated, c.next = nil, err, nil, sendLater
	switch {
	case isLasting(err):
		c.next = done
	case errors.Is(err, errStale), errors.Is(err, errCancelled): // no fault of the server's
		c.next = sendNow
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
	if c.script != nil {
		err = withoutScriptPosition(err)
	}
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

// scriptPosition starts an error that a script caught, before Redis 7.0.
var scriptPosition = regexp.MustCompile(`^@user_script: ?\d+: -?`)

func withoutScriptPosition(err error) error {
	if position := scriptPosition.FindString(err.Error()); position != "" {
		return errorReply(err.Error()[len(position):])
	}
	return err
}

// An errorReply is a [redis.Error].
type errorReply string

func (e errorReply) Error() string { return string(e) }
func (errorReply) RedisError()     {}

func isReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

func isTimeout(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout()
}

// isLasting reports whether a failure to reach a server is not worth another try.
func isLasting(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || errors.Is(err, redis.ErrClosed) || isReply(err) && !isTransient(err)
}

// isTransient reports whether a server turned the command away for a reason that
// time or a failover will end.
func isTransient(err error) bool {
	return redis.IsLoadingError(err) || redis.IsReadOnlyError(err) || redis.IsClusterDownError(err) ||
		redis.IsTryAgainError(err) || redis.IsMasterDownError(err) || redis.IsMaxClientsError(err) ||
		redis.IsNoReplicasError(err) || strings.HasPrefix(err.Error(), "BUSY ")
}

const overflow = "would overflow"

// rejections are in the replies by which Redis says that it changed nothing.
// Any other may be a proxy's word for a lost reply.
var rejections = []string{
	"MOVED ", "ASK ", "CROSSSLOT ", "NOSCRIPT ", "WRONGTYPE ", "OOM ", "MISCONF ", "NOPERM ", "NOAUTH ",
	overflow, "not an integer", "unknown command", "wrong number of arguments", "syntax error",
	"can't run this command", "can't access at least one of the keys", "ACL failure in script", "scripting engine",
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
	case strings.Contains(text, overflow):
		return fmt.Errorf("%w: key %q", driver.ErrOverflow, c.key)
	case strings.HasPrefix(text, "MOVED "):
		return fmt.Errorf("%w: %w (%w)", driver.ErrUnavailable, c.err, ErrOneNode)
	}
	return Unavailable(c.err)
}

// Failure returns the error for a write, or nil if it is safely made.
func (c *Command) Failure() error {
	switch {
	case c.unreplicated != nil:
		return Unconfirmed(c.unreplicated)
	case c.err != nil && c.doubt != nil:
		return Unconfirmed(c.doubt)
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

// Unconfirmed is Unknown for a try that lacks its answer or its replicas. Sent
// again with an id, such a write may yet get a clear answer.
func Unconfirmed(cause error) error { return Unknown(unconfirmed{cause}) }

type unconfirmed struct{ error }

func (u unconfirmed) Unwrap() error { return u.error }

// IsUnconfirmed reports whether err comes from [Unconfirmed].
func IsUnconfirmed(err error) bool {
	_, ok := errors.AsType[unconfirmed](err)
	return ok
}

// IsDenied reports whether Redis refused the login, or a command to that user.
func IsDenied(err error) bool {
	return redis.IsAuthError(err) || redis.IsPermissionError(err) ||
		slices.ContainsFunc(denials, func(prefix string) bool { return redis.HasErrorPrefix(err, prefix) })
}

// denials start the replies of that kind whose code is only ERR.
var denials = []string{"ACL failure in script", "The user executing the script", "invalid password", "AUTH <password> called without"}

// Interrupt returns the error for a write whose caller stops waiting, and keeps
// it from being sent if it has not been.
func (s *SendState) Interrupt(ctx context.Context) error {
	if s.Cancel() {
		return Unavailable(ctx.Err())
	}
	return Unconfirmed(ctx.Err())
}
