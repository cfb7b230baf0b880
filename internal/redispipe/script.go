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
	// maxMerged bounds the time for which one call keeps Redis to itself.
	maxMerged = batchWeight / scriptWeight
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

func (s *Script) mergeable() bool { return s.width > 0 }

func (s *Script) head(args []any, uncached bool, keys int) {
	args[0], args[1], args[2] = "evalsha", s.hash, keys
	if uncached {
		args[0], args[1] = "eval", s.source // which also loads it
	}
}

// ScriptArgs returns buffer, emptied, for a script's keys and then its
// arguments to be appended to.
func ScriptArgs(buffer []any) []any { return append(buffer[:0], nil, nil, nil) }

// LoadScript is Load for a call of s. args comes from [ScriptArgs], and has the
// given number of keys, all in the slot of key.
func (c *Command) LoadScript(traits Trait, sendState *SendState, key string, s *Script, keys int, args []any) {
	c.Load(traits, sendState, key, args)
	c.script, c.keys = s, uint8(keys)
}

func (c *Command) finalArgs() []any {
	if c.script != nil {
		c.script.head(c.args, c.uncached, int(c.keys))
	}
	return c.args
}

// A mergedCall is one call of a script on behalf of several commands.
type mergedCall struct {
	attempt
	script  *Script
	members []*Command
	left    []bool // for each member, whether its caller had left
	args    []any
}

var mergedCalls = sync.Pool{New: func() any { return new(mergedCall) }}

func newMergedCall(s *Script) *mergedCall {
	f := mergedCalls.Get().(*mergedCall)
	f.script, f.args = s, ScriptArgs(f.args)
	s.head(f.args, false, 0)
	f.reset(nil, f.args)
	return f
}

func (f *mergedCall) takes(c *Command) bool {
	return c.script == f.script && len(f.members) < maxMerged
}

// Args joins the members whose callers still wait, at the moment of writing.
func (f *mergedCall) Args() []any {
	if f.sent {
		return f.args
	}
	f.sent = true
	uncached := false
	for _, c := range f.members {
		sending := c.sendState.beginSend()
		if f.left = append(f.left, !sending); sending {
			f.args, uncached = append(f.args, c.args[scriptHead:scriptHead+c.keys]...), uncached || c.uncached
		}
	}
	f.script.head(f.args, uncached, len(f.args)-scriptHead)
	for i, c := range f.members {
		if !f.left[i] {
			f.args = append(f.args, c.args[scriptHead+c.keys:]...)
		}
	}
	return f.args
}

// record gives each member its part of the reply, and recycles f.
func (f *mergedCall) record(p *Pipe, cause error) {
	// One node of a cluster can be used through a plain client.
	crossSlot := f.err != nil && strings.HasPrefix(f.err.Error(), "CROSSSLOT")
	if crossSlot {
		p.merges.Store(false)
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
		if c.record(&f.attempt, reply, cause); crossSlot {
			c.next = sendNow
		}
	}
	f.members, f.left, f.args = emptied(f.members), f.left[:0], emptied(f.args)
	f.reset(nil, nil)
	mergedCalls.Put(f)
}
