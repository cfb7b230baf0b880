package redispipe

import (
	"slices"
	"strings"
)

// MaxAmount is the most that an increment may add if it is to be summed. With
// none negative, no sum overflows, and none hides an overflow on its way.
const MaxAmount = 1 << 40

// AllowSum lets c and the commands after it, n in all, be sent as one with others
// for the same key, which must be the same but for their amounts. They then run in
// the place of those. The last argument of each is its amount, an *int64 from 0 to
// [MaxAmount], and its reply is a total. It holds for one try.
func (c *Command) AllowSum(n uint8) { c.summable = n }

func (c *Command) amount() int64 { return *c.args[len(c.args)-1].(*int64) }

// addIncrements adds commands to the attempts of earlier ones, if there are any.
func (b *batch) addIncrements(q *nodeQueue, cmds []*Command) {
	first, ok := b.incrementsAt[cmds[0].key]
	if !ok {
		first = len(b.plain)
		for _, c := range cmds {
			b.addCommand(q, c)
		}
		if len(b.plain)-first == len(cmds) {
			b.incrementsAt[cmds[0].key] = first
		}
		return
	}
	for i, c := range cmds {
		w := b.plain[first+i]
		if len(w.cmds) == 1 {
			w.resum()
		}
		w.cmds, w.sum = append(w.cmds, c), w.sum+c.amount()
	}
}

func (w *attempt) resum() {
	w.sum = 0
	for _, c := range w.cmds {
		w.sum += c.amount()
	}
	w.args[len(w.args)-1] = &w.sum
}

// recordSum gives each command the total that it would have had in its turn.
func (w *attempt) recordSum(sent bool, reply any, err error) {
	total, isTotal := Integer(reply)
	overflowed := err != nil && strings.Contains(err.Error(), overflow)
	for _, c := range slices.Backward(w.cmds) {
		if isTotal && reply != nil {
			reply, total = total, total-c.amount()
		}
		if c.record(sent, reply, err); overflowed {
			c.next = sendNow // alone, as some may still fit
		}
	}
}
