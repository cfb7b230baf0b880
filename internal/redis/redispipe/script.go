package redispipe

import (
	"fmt"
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
	c.script, c.keys = s, uint16(keys)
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
	script *Script
}

var mergedCalls = sync.Pool{New: func() any { return new(mergedCall) }}

func (f *mergedCall) takes(c *Command) bool {
	return c.script == f.script && len(f.cmds) < maxMerged
}

// join makes the call from the arguments of its commands.
func (f *mergedCall) join(b *batch) {
	args, uncached := ScriptArgs(f.args), false
	for _, c := range f.cmds {
		args, uncached = append(args, c.args[scriptHead:scriptHead+c.keys]...), uncached || c.uncached
	}
	f.script.head(args, uncached, len(args)-scriptHead)
	for _, c := range f.cmds {
		args = append(args, c.args[scriptHead+c.keys:]...)
	}
	f.load(b, args)
}

// Args leaves out the commands whose callers have left.
func (f *mergedCall) Args() []any {
	if f.dropCancelled(0) {
		f.join(f.batch)
	}
	return f.shownArgs()
}

// record gives each command its part of the reply, and recycles f.
func (f *mergedCall) record(p *Pipe, cause error) {
	sent, reply, err := f.outcome(cause)
	values, _ := reply.([]any)
	if err == nil && len(values) < len(f.cmds)*f.script.width {
		err = fmt.Errorf("the script's reply is too short: %v", reply)
	}
	// One node of a cluster can be used through a plain client.
	crossSlot := redis.HasErrorPrefix(err, "CROSSSLOT")
	if crossSlot {
		p.merges.Store(false)
	}
	for _, c := range f.cmds {
		var part any
		if err == nil {
			part, values = values[:f.script.width], values[f.script.width:]
		}
		if c.record(sent, part, err); crossSlot {
			c.next = sendNow
		}
	}
	f.recordLeft()
	*f = mergedCall{attempt: attempt{cmds: emptied(f.cmds), args: emptied(f.args)}}
	mergedCalls.Put(f)
}
