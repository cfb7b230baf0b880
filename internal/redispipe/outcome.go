package redispipe

import (
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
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
func (c *Command) record(w *wire, reply any, cause error) {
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
		c.err = errWithdrawn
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
	if untrusted || errors.Is(err, redis.ErrClosed) || isReply(err) && !isPassing(err) {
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
	case isPassing(err):
		c.next = sendLater
	case strings.HasPrefix(text, "NOSCRIPT") && !c.cold:
		c.cold, c.next = true, sendNow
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

// isPassing reports whether a server turned the command away for a reason that
// time or a failover will end.
func isPassing(err error) bool {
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
