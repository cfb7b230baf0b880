package goredis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// ErrWithdrawn is the error of a command that its [Sender] has kept from being sent.
var ErrWithdrawn = errors.New("the caller stopped waiting")

var (
	errResent  = errors.New("the Redis client tried to send a command again that may have run")
	errNoReply = errors.New("a hook of the Redis client kept the reply")
)

// placeholder is sent for a command that is no longer wanted.
var placeholder = []any{"ping"}

// A Pipeline is commands that go to one server together. It can be used again
// after Reset.
type Pipeline struct {
	// OnBegin, unless nil, is called as the first command is written to a connection.
	OnBegin func()

	cmds   []redis.Cmder
	target *redis.Client // set while it is on its way to a server that is not hidden
	// encoding is set while no hook of the user's reads the arguments.
	encoding bool
	// A hidden cluster client writes with one goroutine for each node. The first calls
	// OnBegin, and beginning makes the others wait until that has returned.
	beginning sync.Once
	begun     atomic.Bool
}

// Add appends c, which must be loaded before the pipeline is sent.
func (p *Pipeline) Add(c *Cmd) {
	c.pipeline = p
	p.cmds = append(p.cmds, c)
}

// Begun reports whether the pipeline got a connection to be written to.
func (p *Pipeline) Begun() bool { return p.begun.Load() }

// Reset empties the pipeline.
func (p *Pipeline) Reset() {
	clear(p.cmds)
	p.cmds = p.cmds[:0]
	p.target = nil
	p.beginning = sync.Once{}
	p.begun.Store(false)
}

func (p *Pipeline) begin() {
	p.beginning.Do(func() {
		p.begun.Store(true)
		if p.OnBegin != nil {
			p.OnBegin()
		}
	})
}

// A Sender has the last word on whether its [Cmd] goes out.
type Sender interface {
	// Revise reports whether the command is still wanted, and may change it. It is
	// called whenever the arguments are read, last of all once there is a connection.
	Revise() (wanted bool)
	// BeginSend is called just before the command is written. If it returns false,
	// the rest of the pipeline is not sent either.
	BeginSend() bool
}

// A Cmd is one try of a command, as go-redis sees it.
//
// It knows whether it was sent, whatever kind of client it goes through. One of its
// arguments is a gate, which can be encoded only by a call back to the Cmd.
type Cmd struct {
	redis.Cmd
	pipeline *Pipeline
	sender   Sender // may be nil
	args     []any

	// The gate stands at gateAt in place of gated. A command that is only a name
	// and a key has none, and counts as sent once its arguments have been read.
	gateAt int
	gated  any
	text   []byte

	sent     bool
	answered bool
	err      error
}

// Load makes c a new command, and keeps args. They can be pointers to strings and
// integers, which spares allocations. sender may be nil.
func (c *Cmd) Load(sender Sender, args []any) {
	const afterKey = 2
	c.load(sender, args, afterKey)
}

// LoadScript is Load for EVAL and EVALSHA.
func (c *Cmd) LoadScript(sender Sender, args []any) {
	const inPlaceOfScript = 1
	c.load(sender, args, inPlaceOfScript)
}

// load puts the gate at a position where no hook or router looks for a key.
func (c *Cmd) load(sender Sender, args []any, gateAt int) {
	c.sender = sender
	c.args = args
	c.gateAt = 0
	c.sent = false
	c.answered = false
	c.err = nil
	if len(args) > 2 {
		c.gateAt = gateAt
		c.gated = args[gateAt]
		args[gateAt] = (*sendGate)(c)
	}
	c.Cmd = *redis.NewCmd(context.Background(), args...)
}

// NoRetry stops the blind re-send after a lost reply.
func (c *Cmd) NoRetry() bool { return true }

// Args is called by hooks at any time, and by go-redis as it writes the command.
func (c *Cmd) Args() []any {
	if !c.sent && c.sender != nil && !c.sender.Revise() {
		return placeholder
	}
	if c.gateAt == 0 {
		if c.sender != nil && !c.sender.BeginSend() {
			return placeholder
		}
		c.sent = true
	}
	return c.shownArgs()
}

// shownArgs replaces pointers by their values, unless only the encoder reads them:
// a trace would show addresses.
func (c *Cmd) shownArgs() []any {
	if !c.pipeline.encoding {
		for i, arg := range c.args {
			c.args[i] = indirect(arg)
		}
	}
	return c.args
}

func (c *Cmd) String() string {
	c.shownArgs()
	return c.Cmd.String()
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
func (c *Cmd) SetErr(err error) {
	if !c.answered {
		c.answered = true
		c.err = err
	}
	c.Cmd.SetErr(err)
}

// Outcome returns whether the command may have reached a server, and its reply or
// error. cause is the error of the whole pipeline.
func (c *Cmd) Outcome(cause error) (sent bool, reply any, err error) {
	err = c.err
	if !c.answered {
		err = c.Err()
	}
	if c.gateAt == 0 && c.pipeline.target == nil && isRedirect(err) {
		err = c.errAfterRedirect()
	}
	// If a hook has taken the gate out, nothing says that it was not sent.
	sent = c.sent || c.gateAt > 0 && c.args[c.gateAt] != any((*sendGate)(c))
	switch {
	case sent && err == nil && c.Val() != nil:
		return true, c.Val(), nil
	case sent && errors.Is(err, redis.Nil):
		return true, nil, nil
	}
	return sent && !errors.Is(err, ErrStale), nil, cmp.Or(err, cause, errNoReply)
}

// errAfterRedirect returns the error of a command without a gate, such as DEL key, that got
// a redirect through a hidden cluster client. That client follows the redirect by itself,
// and only a gate would tell us so:
//
//  1. The first node answers MOVED, and the client sends the DEL to the second.
//  2. If the second node's reply arrives, go-redis puts it in place of the MOVED.
//  3. If that reply is lost, the MOVED can stay, though the DEL has run.
//
// So a redirect that is still there counts as a lost reply. The error has only its text,
// since [Classify] would take a wrapped redirect to mean that nothing ran.
func (c *Cmd) errAfterRedirect() error {
	if err := c.Err(); isRedirect(err) {
		return errors.New("no reply came after " + err.Error())
	}
	return c.Err()
}

func isRedirect(err error) bool {
	_, is := RedirectAddr(err)
	return is
}

// A sendGate is the argument of a Cmd that no client can write without calling
// MarshalBinary. A command that has not passed it was not sent, whoever has read
// its arguments, and one that it refuses cannot be.
type sendGate Cmd

// MarshalBinary implements [encoding.BinaryMarshaler].
func (g *sendGate) MarshalBinary() ([]byte, error) {
	if g.sent && g.answered && !changedNothing(g.err) {
		return nil, errResent
	}
	g.pipeline.begin()
	if g.sender != nil && !g.sender.BeginSend() {
		return nil, ErrWithdrawn
	}
	g.sent = true
	g.answered = false
	g.err = nil
	// When a connection breaks, go-redis fails only the commands that have no error yet.
	// One that kept the MOVED of its last try would seem not to have run.
	(*Cmd)(g).Cmd.SetErr(nil)
	g.text = appendArg(g.text[:0], g.gated)
	return g.text, nil
}

func (g *sendGate) String() string { return string(appendArg(nil, g.gated)) }

func changedNothing(err error) bool {
	return err != nil && (errors.Is(err, ErrStale) || !Classify(err).MayHaveRun())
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
