package goredis

import (
	"crypto/tls"
	"errors"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// A Failure is what an error means for a command that was sent.
type Failure uint8

// After the first two, the command may have run.
const (
	// NoAnswer is a broken or silent connection.
	NoAnswer Failure = iota
	// Unrecognized is a reply that is not known to mean that nothing changed. It can
	// be a proxy's word for a lost reply, or come from the middle of a script.
	Unrecognized

	// Busy ends with time or a failover.
	Busy
	// Full is a server that is out of memory, or cannot write its snapshot.
	Full
	// Moved and Asked are a cluster's redirects, for a slot and for one command.
	Moved
	Asked
	// CrossSlot is for a command with keys of several slots.
	CrossSlot
	// NoScript is for a script that the server does not have.
	NoScript
	// WrongType is for a key of another type.
	WrongType
	// NotInteger is for an increment of a value that is no integer.
	NotInteger
	// Overflow is for an increment whose result does not fit.
	Overflow
	// Rejected is any other reply by which Redis says that it changed nothing.
	Rejected
)

// MayHaveRun reports whether the command can have changed something.
func (f Failure) MayHaveRun() bool { return f <= Unrecognized }

// phrases are in the replies by which Redis says that it changed nothing. A server
// may put more in front, as it does for a command inside a script.
var phrases = []struct {
	text  string
	means Failure
}{
	// These two go on to quote keys, in which any of the others can stand.
	{"NOPERM ", Rejected},
	{"unknown command", Rejected},

	{"MOVED ", Moved},
	{"ASK ", Asked},
	{"CROSSSLOT ", CrossSlot},
	{"NOSCRIPT ", NoScript},
	{"WRONGTYPE ", WrongType},
	{"OOM ", Full},
	{"MISCONF ", Full},
	{"would overflow", Overflow},
	{"not an integer", NotInteger},
	{"NOAUTH ", Rejected},
	{"wrong number of arguments", Rejected},
	{"syntax error", Rejected},
	{"can't run this command", Rejected},
	{"can't access at least one of the keys", Rejected},
	{"ACL failure in script", Rejected},
	{"scripting engine", Rejected},
}

// Classify returns what err, which is not nil, means.
func Classify(err error) Failure {
	const abortedScript = "user_script" // which is not rolled back
	switch {
	case !IsReply(err):
		return NoAnswer
	case isBusy(err):
		return Busy
	case strings.Contains(err.Error(), abortedScript):
		return Unrecognized
	}
	for _, phrase := range phrases {
		if strings.Contains(err.Error(), phrase.text) {
			return phrase.means
		}
	}
	return Unrecognized
}

func isBusy(err error) bool {
	return redis.IsLoadingError(err) || redis.IsReadOnlyError(err) || redis.IsClusterDownError(err) ||
		redis.IsTryAgainError(err) || redis.IsMasterDownError(err) || redis.IsMaxClientsError(err) ||
		redis.IsNoReplicasError(err) || strings.HasPrefix(err.Error(), "BUSY ")
}

// RedirectAddr returns where a reply that is [Moved] or [Asked] points to.
func RedirectAddr(err error) (addr string, ok bool) {
	if addr, moved := redis.IsMovedError(err); moved {
		return addr, true
	}
	return redis.IsAskError(err)
}

// scriptPosition starts an error that a script caught, before Redis 7.0.
var scriptPosition = regexp.MustCompile(`^@user_script: ?\d+: -?`)

// WithoutScriptPosition returns an error that a script has caught and passed on, as
// its command gave it.
func WithoutScriptPosition(err error) error {
	if position := scriptPosition.FindString(err.Error()); position != "" {
		return errorReply(err.Error()[len(position):])
	}
	return err
}

// An errorReply is a [redis.Error].
type errorReply string

func (e errorReply) Error() string { return string(e) }
func (errorReply) RedisError()     {}

// IsReply tells an error that the server sent from a failure to reach it.
func IsReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// IsTimeout reports whether the server was silent.
func IsTimeout(err error) bool {
	failure, ok := errors.AsType[net.Error](err)
	return ok && failure.Timeout()
}

// IsClosed reports whether the client for a server has been closed.
func IsClosed(err error) bool { return errors.Is(err, redis.ErrClosed) }

// IsLasting reports whether a failure to reach a server is not worth another try.
func IsLasting(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || IsClosed(err) || IsReply(err) && !isBusy(err)
}

// denials start the replies for IsDenied whose code is only ERR.
var denials = []string{"ACL failure in script", "The user executing the script", "invalid password", "AUTH <password> called without"}

// IsDenied reports whether Redis refused the login, or a command to that user.
func IsDenied(err error) bool {
	return redis.IsAuthError(err) || redis.IsPermissionError(err) ||
		slices.ContainsFunc(denials, func(prefix string) bool { return redis.HasErrorPrefix(err, prefix) })
}

// IsForbidden reports whether an ACL keeps the command or its key from a user who has logged in.
func IsForbidden(err error) bool { return err != nil && redis.IsPermissionError(err) }
