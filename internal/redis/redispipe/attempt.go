package redispipe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"
)

var (
	errResent = errors.New("the Redis client tried to send a command again that may have run")
	// placeholder is sent for a command whose caller has left.
	placeholder = []any{"ping"}
)

// An attempt is one try of a command, as go-redis sees it.
type attempt struct {
	redis.Cmd
	batch    *batch
	cmds     []*Command // those that it is made for
	left     []*Command // taken out of several, as their callers had left
	sum      int64      // of several increments
	args     []any
	scripted bool

	// The gate stands at gateAt in place of gated. A command that is only a name
	// and a key has none, and counts as sent once its arguments have been read.
	gateAt int
	gated  any
	text   []byte

	sent     bool
	answered bool
	err      error
}

// load keeps args, and puts the gate among them where no hook or router looks for
// a key: after the key, or in place of a script.
func (w *attempt) load(b *batch, args []any) *attempt {
	w.batch, w.args, w.gateAt, w.sent, w.answered, w.err = b, args, 0, false, false, nil
	if len(args) > 2 {
		if w.gateAt = 2; w.scripted {
			w.gateAt = 1
		}
		w.gated, args[w.gateAt] = args[w.gateAt], (*sendGate)(w)
	}
	w.Cmd = *redis.NewCmd(context.Background(), args...)
	return w
}

// NoRetry stops the blind re-send after a lost reply.
func (w *attempt) NoRetry() bool { return true }

// Args leaves out a command whose caller has left. It can be called at any time.
func (w *attempt) Args() []any {
	if w.dropCancelled(1) {
		w.resum()
	}
	if len(w.cmds) == 1 {
		if c := w.cmds[0]; c.isCancelled() || w.gateAt == 0 && !c.sendState.beginSend() {
			return placeholder
		}
	}
	w.sent = w.sent || w.gateAt == 0
	return w.shownArgs()
}

// dropCancelled takes out the commands whose callers have left, as long as it has
// more than keep, and reports whether there were any.
func (w *attempt) dropCancelled(keep int) (dropped bool) {
	for i := len(w.cmds) - 1; i >= 0 && len(w.cmds) > keep && !w.sent; i-- {
		if c := w.cmds[i]; c.isCancelled() {
			w.cmds, w.left, dropped = slices.Delete(w.cmds, i, i+1), append(w.left, c), true
		}
	}
	return dropped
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
	sent = w.sent || w.gateAt > 0 && w.args[w.gateAt] != any((*sendGate)(w))
	switch {
	case sent && err == nil && w.Val() != nil:
		return true, w.Val(), nil
	case sent && errors.Is(err, redis.Nil):
		return true, nil, nil
	}
	return sent && !errors.Is(err, errStale), nil, cmp.Or(err, cause, errNoReply)
}

// record tells its commands what became of them.
func (w *attempt) record(cause error) {
	if len(w.cmds) == 1 {
		w.cmds[0].record(w.outcome(cause))
	} else {
		w.recordSum(w.outcome(cause))
	}
	w.recordLeft()
}

func (w *attempt) recordLeft() {
	for _, c := range w.left {
		c.record(false, nil, nil)
	}
	w.left = nil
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
	g.text = appendArg(g.text[:0], g.gated)
	return g.text, nil
}

func (g *sendGate) String() string { return string(appendArg(nil, g.gated)) }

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
