package redispipe

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// A Trait says how a [Command] may be treated. Traits combine with |.
type Trait uint8

const (
	// Once is sent again only if it surely did not run.
	Once Trait = 0
	// Repeatable is sent again after a lost reply too.
	Repeatable Trait = 1 << iota
	// Follows runs again whenever the command before it does, and after it.
	Follows
	// Durable waits for the replicas, if the pipe is set to.
	Durable

	// InSequence can be repeated, and keeps its place after the command before it.
	InSequence = Repeatable | Follows
)

// A Command is a Redis command and what became of it.
type Command struct {
	key       string // picks the node
	args      []any
	sendState *SendState
	script    *Script
	via       *nodeQueue // overrides key, after a redirect or for a scan

	reply        any
	err          error
	doubt        error
	unreplicated error

	traits   Trait
	next     step
	keys     uint8 // how many of args are the script's keys
	uncached bool  // the server lacks the script
	asking   bool
	pinned   bool // to via
}

// NewCommand returns a command that goes to the node of key.
func NewCommand(traits Trait, name, key string, args ...any) *Command {
	c := new(Command)
	c.Load(traits, nil, key, append(append(make([]any, 0, 2+len(args)), name, key), args...))
	return c
}

// Load makes c a new command, and keeps args. With a state, it is sent only
// if that has not been cancelled.
func (c *Command) Load(traits Trait, sendState *SendState, key string, args []any) {
	*c = Command{key: key, args: args, traits: traits, sendState: sendState}
}

// Key returns the key that the command is routed by.
func (c *Command) Key() string { return c.key }

// Reply returns the answer to a command that ran: nil, an int64, a string or a
// slice of those.
func (c *Command) Reply() any { return c.reply }

// Integer reads a reply, and takes a missing value as zero.
func Integer(reply any) (int64, bool) {
	switch reply := reply.(type) {
	case int64:
		return reply, true
	case string:
		n, err := strconv.ParseInt(reply, 10, 64)
		return n, err == nil
	}
	return 0, reply == nil
}

// Err is nil if the last try ran and was answered.
func (c *Command) Err() error { return c.err }

// Doubt is nil unless some try may have run without a proper answer.
func (c *Command) Doubt() error { return c.doubt }

// MayHaveRun is false only for a command that surely changed nothing.
func (c *Command) MayHaveRun() bool { return c.err == nil || c.doubt != nil }

// Unreplicated is nil unless the command ran and too few replicas confirmed it.
func (c *Command) Unreplicated() error { return c.unreplicated }

// FirstFailed returns the first command that did not run or lacks its
// replicas, or nil.
func FirstFailed(cmds []*Command) *Command {
	for _, c := range cmds {
		if c.err != nil || c.next != done {
			return c
		}
	}
	return nil
}

// A SendState decides the race between a write on its way out and a caller who
// gives up on it. The zero value is ready for use.
type SendState struct {
	state      atomic.Int32
	mayHaveRun bool // something may have happened, so it cannot go back to waiting
}

const (
	waiting int32 = iota
	sending
	cancelled
)

var errCancelled = errors.New("the caller stopped waiting")

// Cancel reports whether none of its commands has run, or ever will.
func (s *SendState) Cancel() bool {
	return s.state.CompareAndSwap(waiting, cancelled) || s.state.Load() == cancelled
}

// MarkSent makes a later Cancel fail.
func (s *SendState) MarkSent() {
	s.mayHaveRun = true
	s.beginSend()
}

func (s *SendState) beginSend() bool {
	return s == nil || s.state.Load() == sending || s.state.CompareAndSwap(waiting, sending)
}

func (s *SendState) isCancelled() bool { return s != nil && s.state.Load() == cancelled }

// An attempt is one try of a command, as go-redis sees it. It keeps go-redis from
// sending it again, and watches the calls that go-redis makes on it to learn
// what the command's own error would blur.
type attempt struct {
	redis.Cmd
	sendState *SendState

	sent     bool
	skipped  bool
	answered bool
	err      error
}

func (w *attempt) reset(sendState *SendState, args []any) *attempt {
	w.Cmd = *redis.NewCmd(context.Background(), args...)
	w.sendState, w.sent, w.skipped, w.answered, w.err = sendState, false, false, false, nil
	return w
}

// NoRetry stops the blind re-send after a lost reply.
func (w *attempt) NoRetry() bool { return true }

var placeholder = []any{"ping"}

// Args is called when a connection is ready and the command is written to it,
// which is the last moment to leave it out. A hook that calls it sooner only
// makes the command look sent a little early.
func (w *attempt) Args() []any {
	if w.skipped = !w.sendState.beginSend(); w.skipped {
		return placeholder
	}
	w.sent = true
	return w.Cmd.Args()
}

// SetErr keeps the first word on the command. go-redis goes on to stamp a later
// failure of the pipeline on commands that succeeded.
func (w *attempt) SetErr(err error) {
	if !w.answered {
		w.answered, w.err = true, err
	}
	w.Cmd.SetErr(err)
}
