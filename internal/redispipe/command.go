package redispipe

import (
	"context"
	"errors"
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
)

// A Command is a Redis command and what became of it.
type Command struct {
	key    string // picks the node
	args   []any
	ticket *Ticket
	script *Script
	via    *lane // overrides key, after a redirect or for a scan

	reply        any
	err          error
	doubt        error
	unreplicated error

	traits Trait
	next   step
	keys   uint8 // how many of args are the script's keys
	cold   bool  // the server lacks the script
	asking bool
	pinned bool // to via
}

// NewCommand returns a command that goes to the node of key.
func NewCommand(traits Trait, name, key string, args ...any) *Command {
	c := new(Command)
	c.Load(traits, nil, key, append(append(make([]any, 0, 2+len(args)), name, key), args...))
	return c
}

// Load makes c a new command, and keeps args. With a ticket, it is sent only
// if that has not been withdrawn.
func (c *Command) Load(traits Trait, ticket *Ticket, key string, args []any) {
	*c = Command{key: key, args: args, traits: traits, ticket: ticket}
}

// Key returns the key that the command is routed by.
func (c *Command) Key() string { return c.key }

// Reply returns the answer to a command that ran: nil, an int64, a string or a
// slice of those.
func (c *Command) Reply() any { return c.reply }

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

// A Ticket decides the race between a write on its way out and a caller who
// gives up on it. The zero value is ready for use.
type Ticket struct {
	state atomic.Int32
	spent bool // something may have happened, so it cannot go back to waiting
}

const (
	waiting int32 = iota
	boarded
	withdrawn
)

var errWithdrawn = errors.New("the caller stopped waiting")

// Withdraw reports whether none of the ticket's commands has run, or ever will.
func (t *Ticket) Withdraw() bool {
	return t.state.CompareAndSwap(waiting, withdrawn) || t.state.Load() == withdrawn
}

// Spend makes a later Withdraw fail.
func (t *Ticket) Spend() {
	t.spent = true
	t.board()
}

func (t *Ticket) board() bool {
	return t == nil || t.state.Load() == boarded || t.state.CompareAndSwap(waiting, boarded)
}

func (t *Ticket) isWithdrawn() bool { return t != nil && t.state.Load() == withdrawn }

// A wire is one try of a command, as go-redis sees it. It keeps go-redis from
// sending it again, and watches the calls that go-redis makes on it to learn
// what the command's own error would blur.
type wire struct {
	redis.Cmd
	ticket *Ticket

	sent     bool
	skipped  bool
	answered bool
	err      error
}

func (w *wire) reset(ticket *Ticket, args []any) *wire {
	w.Cmd = *redis.NewCmd(context.Background(), args...)
	w.ticket, w.sent, w.skipped, w.answered, w.err = ticket, false, false, false, nil
	return w
}

// NoRetry stops the blind re-send after a lost reply.
func (w *wire) NoRetry() bool { return true }

var placeholder = []any{"ping"}

// Args is called when a connection is ready and the command is written to it,
// which is the last moment to leave it out. A hook that calls it sooner only
// makes the command look sent a little early.
func (w *wire) Args() []any {
	if w.skipped = !w.ticket.board(); w.skipped {
		return placeholder
	}
	w.sent = true
	return w.Cmd.Args()
}

// SetErr keeps the first word on the command. go-redis goes on to stamp a later
// failure of the pipeline on commands that succeeded.
func (w *wire) SetErr(err error) {
	if !w.answered {
		w.answered, w.err = true, err
	}
	w.Cmd.SetErr(err)
}
