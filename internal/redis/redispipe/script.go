package redispipe

import (
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"sync"

	"github.com/quota/quota/internal/redis/goredis"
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
	hash := sha1.Sum([]byte(source)) // by which Redis knows a script
	return &Script{source: source, hash: hex.EncodeToString(hash[:]), width: width}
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
	c.script = s
	c.keys = uint16(keys)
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

func (m *mergedCall) takes(c *Command) bool {
	return c.script == m.script && len(m.cmds) < maxMerged
}

// join makes the call from the arguments of its commands.
func (m *mergedCall) join() {
	args, uncached := ScriptArgs(m.args), false
	for _, c := range m.cmds {
		args = append(args, c.args[scriptHead:scriptHead+c.keys]...)
		uncached = uncached || c.uncached
	}
	m.script.head(args, uncached, len(args)-scriptHead)
	for _, c := range m.cmds {
		args = append(args, c.args[scriptHead+c.keys:]...)
	}
	m.args = args
	m.wire.LoadScript(m, args)
}

// Revise leaves out the commands that have been withdrawn.
func (m *mergedCall) Revise() bool {
	if m.dropWithdrawn(0) {
		m.join()
	}
	return true
}

// record gives each command its part of the reply, and recycles m.
func (m *mergedCall) record(p *Pipe, cause error) {
	sent, reply, err := m.wire.Outcome(cause)
	values, _ := reply.([]any)
	if err == nil && len(values) < len(m.cmds)*m.script.width {
		err = fmt.Errorf("the script's reply is too short: %v", reply)
	}
	for _, c := range m.cmds {
		var part any
		if err == nil {
			part = values[:m.script.width]
			values = values[m.script.width:]
		}
		c.record(sent, part, err)
		if c.Got(goredis.CrossSlot) { // One node of a cluster can be used through a plain client.
			p.merges.Store(false)
			c.next = sendNow
		}
	}
	m.recordWithdrawn()
	*m = mergedCall{attempt: attempt{cmds: emptied(m.cmds), args: emptied(m.args)}}
	mergedCalls.Put(m)
}
