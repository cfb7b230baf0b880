package redispipe

import (
	"strconv"
	"sync/atomic"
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
	// Identifies has the pipe ask who the server is, unless it knows. See [Command.OnlyOn].
	Identifies

	// InSequence can be repeated, and keeps its place after the command before it.
	InSequence = Repeatable | Follows
)

// A Command is a Redis command and what became of it.
type Command struct {
	key       string // picks the node
	args      []any
	sendState *SendState
	script    *Script
	via       *node // overrides key, as after a redirect
	onlyOn    Origin

	reply        any
	err          error
	unknown      error
	unreplicated error
	origin       Origin
	confirmed    bool // by the replicas

	traits   Trait
	next     step
	keys     uint16 // how many of args are the script's keys
	uncached bool   // the server lacks the script
	asking   bool
	summable uint8 // see AllowSum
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

// isWithdrawn reports whether c must no longer be sent.
func (c *Command) isWithdrawn() bool { return c.sendState.isCancelled() || c.onlyOn.isGone() }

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

// Unknown is nil unless some try may have run without a proper answer.
func (c *Command) Unknown() error { return c.unknown }

// MayHaveRun is false only for a command that surely changed nothing.
func (c *Command) MayHaveRun() bool { return c.err == nil || c.unknown != nil }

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

// Cancel reports whether none of its commands has run, or ever will.
func (s *SendState) Cancel() bool {
	return s.state.CompareAndSwap(waiting, cancelled) || s.state.Load() == cancelled
}

// MarkSent makes a later Cancel fail.
func (s *SendState) MarkSent() {
	s.mayHaveRun = true
	s.beginSend()
}

// beginSend ends the time in which the caller can cancel, and returns false if it has.
// A hidden cluster client calls it from one goroutine for each node. If two of them race,
// the swap of one fails though nobody has cancelled, so the state is read again.
func (s *SendState) beginSend() bool {
	if s != nil && s.state.Load() == waiting {
		s.state.CompareAndSwap(waiting, sending)
	}
	return !s.isCancelled()
}

func (s *SendState) isCancelled() bool { return s != nil && s.state.Load() == cancelled }
