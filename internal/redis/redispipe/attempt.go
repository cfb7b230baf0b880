package redispipe

import (
	"slices"

	"github.com/quota/quota/internal/redis/goredis"
)

// An attempt is one try of a command, or of several that are sent as one. It is the
// [goredis.Sender] of what goes out.
type attempt struct {
	wire      goredis.Cmd
	args      []any
	cmds      []*Command // those that it is made for
	withdrawn []*Command // taken out of several
	sum       int64      // of several increments
}

// load makes a an attempt of c. Attempts are reused, so it first clears the old arguments.
// Say that an HSET of 250 holds is followed by an HVALS, which overwrites only two of them.
// The others would still point into 250 finished reservations, and keep those in memory.
func (a *attempt) load(c *Command) {
	a.cmds = append(emptied(a.cmds), c)
	a.args = append(emptied(a.args), c.finalArgs()...)
	if c.script != nil {
		a.wire.LoadScript(a, a.args)
	} else {
		a.wire.Load(a, a.args)
	}
}

// Revise leaves out the commands that have been withdrawn.
func (a *attempt) Revise() bool {
	if a.dropWithdrawn(1) {
		a.resum()
	}
	return len(a.cmds) > 1 || !a.cmds[0].isWithdrawn()
}

// BeginSend ends the time in which the commands can be cancelled.
func (a *attempt) BeginSend() bool {
	for _, c := range a.cmds {
		if !c.sendState.beginSend() {
			return false
		}
	}
	return true
}

// dropWithdrawn takes out withdrawn commands as long as it has more than keep, and
// reports whether there were any.
func (a *attempt) dropWithdrawn(keep int) (dropped bool) {
	for i := len(a.cmds) - 1; i >= 0 && len(a.cmds) > keep; i-- {
		if c := a.cmds[i]; c.isWithdrawn() {
			a.cmds = slices.Delete(a.cmds, i, i+1)
			a.withdrawn = append(a.withdrawn, c)
			dropped = true
		}
	}
	return dropped
}

// record tells its commands what became of them, and reports whether they were sent.
func (a *attempt) record(cause error) bool {
	sent, reply, err := a.wire.Outcome(cause)
	if len(a.cmds) == 1 {
		a.cmds[0].record(sent, reply, err)
	} else {
		a.recordSum(sent, reply, err)
	}
	a.recordWithdrawn()
	return sent
}

func (a *attempt) recordWithdrawn() {
	for _, c := range a.withdrawn {
		c.record(false, nil, nil)
	}
	a.withdrawn = nil
}
