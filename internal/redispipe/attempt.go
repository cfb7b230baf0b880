package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/redis/go-redis/v9"
)

// gateAt is the argument that a [sendGate] stands in for: after the name and
// the key, which hooks and routers read, unless the command ends sooner.
const gateAt = 2

var (
	errResent = errors.New("the Redis client tried to send a command again that may have run")
	// placeholder is sent for a command whose caller has left.
	placeholder = []any{"ping"}
)

// An attempt is one try of a command, as go-redis sees it.
type attempt struct {
	redis.Cmd
	batch *batch
	cmds  []*Command // those that it is made for
	args  []any

	guardedAt int
	guarded   any // the argument in whose place the gate stands
	text      []byte

	sent     bool
	answered bool
	err      error
}

// load keeps args, and puts the gate among them.
func (w *attempt) load(b *batch, args []any) *attempt {
	w.batch, w.args, w.sent, w.answered, w.err = b, args, false, false, nil
	if w.guardedAt = min(gateAt, len(args)-1); w.guardedAt > 0 {
		w.guarded, args[w.guardedAt] = args[w.guardedAt], (*sendGate)(w)
	}
	w.Cmd = *redis.NewCmd(context.Background(), args...)
	return w
}

// NoRetry stops the blind re-send after a lost reply.
func (w *attempt) NoRetry() bool { return true }

// Args leaves out a command whose caller has left. It can be called at any time.
func (w *attempt) Args() []any {
	if len(w.cmds) > 0 && w.cmds[0].isCancelled() {
		return placeholder
	}
	return w.shownArgs()
}

// shownArgs replaces the pointers that spare a write its allocations, unless
// only the encoder reads them: a trace would show addresses.
func (w *attempt) shownArgs() []any {
	if !w.batch.encoding {
		for i, arg := range w.args {
			w.args[i] = indirect(arg)
		}
	}
	return w.args
}

func (w *attempt) String() string {
	w.shownArgs()
	return w.Cmd.String()
}

func indirect(arg any) any {
	switch arg := arg.(type) {
	case *string:
		return *arg
	case *int64:
		return *arg
	}
	return arg
}

// SetErr keeps the first word on what was sent. A later failure of the pipeline,
// or a hook, can put another over it.
func (w *attempt) SetErr(err error) {
	if !w.answered {
		w.answered, w.err = true, err
	}
	w.Cmd.SetErr(err)
}

// outcome returns whether the command may have reached a server, and its reply
// or error. cause is the error of the whole pipeline.
func (w *attempt) outcome(cause error) (sent bool, reply any, err error) {
	if err = w.err; !w.answered {
		err = w.Err()
	}
	// If a hook has taken the gate out, nothing says that it was not sent.
	sent = w.sent || w.args[w.guardedAt] != any((*sendGate)(w))
	switch {
	case sent && err == nil && w.Val() != nil:
		return true, w.Val(), nil
	case sent && errors.Is(err, redis.Nil):
		return true, nil, nil
	}
	return sent && !errors.Is(err, errStale), nil, cmp.Or(err, cause, errNoReply)
}

// A sendGate is the argument of an attempt that no client can write without
// calling MarshalBinary. A command that has not passed it was not sent, whoever
// has read its arguments, and one that it refuses cannot be.
type sendGate attempt

// MarshalBinary implements [encoding.BinaryMarshaler].
func (g *sendGate) MarshalBinary() ([]byte, error) {
	if g.sent && g.answered && !changedNothing(g.err) {
		return nil, errResent
	}
	g.batch.begin()
	for _, c := range g.cmds {
		if !c.sendState.beginSend() {
			return nil, errCancelled
		}
	}
	g.sent, g.answered, g.err = true, false, nil
	g.text = appendArg(g.text[:0], g.guarded)
	return g.text, nil
}

func (g *sendGate) String() string { return string(appendArg(nil, g.guarded)) }

func changedNothing(err error) bool {
	return errors.Is(err, errStale) || isReply(err) && (isTransient(err) || isRejection(err.Error()))
}

func appendArg(b []byte, arg any) []byte {
	switch arg := arg.(type) {
	case string:
		return append(b, arg...)
	case *string:
		return append(b, *arg...)
	case []byte:
		return append(b, arg...)
	case *int64:
		return strconv.AppendInt(b, *arg, 10)
	case int:
		return strconv.AppendInt(b, int64(arg), 10)
	}
	return fmt.Append(b, arg)
}
