package redispipe

import (
	"fmt"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

const (
	// scriptWeight is how many plain commands a script counts as in a batch.
	scriptWeight = 3
	// maxFused bounds the time for which one call keeps Redis to itself.
	maxFused = batchWeight / scriptWeight
	// scriptHead is the length of "EVALSHA hash numkeys".
	scriptHead = 3
)

// A Script is Lua source. If its reply is an array that starts with an error,
// the call counts as refused with that error.
type Script struct {
	source, hash any // boxed once
	width        int
}

// NewScript returns a script. A positive width allows several calls to be made
// as one: given their keys in a row and their arguments in a row, the script
// must return width values for each call.
func NewScript(source string, width int) *Script {
	return &Script{source: source, hash: redis.NewScript(source).Hash(), width: width}
}

func (s *Script) fusable() bool { return s.width > 0 }

func (s *Script) head(args []any, cold bool, keys int) {
	args[0], args[1], args[2] = "evalsha", s.hash, keys
	if cold {
		args[0], args[1] = "eval", s.source // which also loads it
	}
}

// ScriptArgs returns buffer, emptied, for a script's keys and then its
// arguments to be appended to.
func ScriptArgs(buffer []any) []any { return append(buffer[:0], nil, nil, nil) }

// LoadScript is Load for a call of s. args comes from [ScriptArgs], and has the
// given number of keys, all in the slot of key.
func (c *Command) LoadScript(traits Trait, ticket *Ticket, key string, s *Script, keys int, args []any) {
	c.Load(traits, ticket, key, args)
	c.script, c.keys = s, uint8(keys)
}

func (c *Command) wireArgs() []any {
	if c.script != nil {
		c.script.head(c.args, c.cold, int(c.keys))
	}
	return c.args
}

// A fusion is one call of a script on behalf of several commands.
type fusion struct {
	wire
	script  *Script
	members []*Command
	left    []bool // for each member, whether its caller had left
	args    []any
}

var fusions = sync.Pool{New: func() any { return new(fusion) }}

func newFusion(s *Script) *fusion {
	f := fusions.Get().(*fusion)
	f.script, f.args = s, ScriptArgs(f.args)
	s.head(f.args, false, 0)
	f.reset(nil, f.args)
	return f
}

func (f *fusion) takes(c *Command) bool { return c.script == f.script && len(f.members) < maxFused }

// Args joins the members whose callers still wait, at the moment of writing.
func (f *fusion) Args() []any {
	if f.sent {
		return f.args
	}
	f.sent = true
	cold := false
	for _, c := range f.members {
		boarded := c.ticket.board()
		if f.left = append(f.left, !boarded); boarded {
			f.args, cold = append(f.args, c.args[scriptHead:scriptHead+c.keys]...), cold || c.cold
		}
	}
	f.script.head(f.args, cold, len(f.args)-scriptHead)
	for i, c := range f.members {
		if !f.left[i] {
			f.args = append(f.args, c.args[scriptHead+c.keys:]...)
		}
	}
	return f.args
}

// record gives each member its part of the reply, and recycles f.
func (f *fusion) record(p *Pipe, cause error) {
	// One node of a cluster can be used through a plain client.
	crossSlot := f.err != nil && strings.HasPrefix(f.err.Error(), "CROSSSLOT")
	if crossSlot {
		p.fuses.Store(false)
	}
	values, _ := f.Val().([]any)
	for i, c := range f.members {
		var reply []any
		if f.skipped = f.sent && f.left[i]; !f.skipped && f.answered && f.err == nil {
			if len(values) < f.script.width {
				f.err = fmt.Errorf("the script's reply is too short: %v", f.Val())
			} else {
				reply, values = values[:f.script.width], values[f.script.width:]
			}
		}
		if c.record(&f.wire, reply, cause); crossSlot {
			c.next = sendNow
		}
	}
	f.members, f.left, f.args = emptied(f.members), f.left[:0], emptied(f.args)
	f.reset(nil, nil)
	fusions.Put(f)
}
