package redispipe

import (
	"slices"
	"strings"
)

// MaxAmount is the most that an increment may add if it is to be summed. With
// none negative, no sum overflows, and none hides an overflow on its way.
const MaxAmount = 1 << 40

// SumFirst lets the first n commands of r be sent as one with those of another
// request for the same key, which must have the same n commands but for their
// amounts. The last argument of each is its amount, an *int64 from 0 to
// [MaxAmount], and its reply is a total. It holds for one try.
func (r *Request) SumFirst(n int) { r.increments = n }

func (c *Command) amount() int64 { return *c.args[len(c.args)-1].(*int64) }

// sum adds r's increments to those of an earlier request, and returns the
// commands that still need attempts.
func (b *batch) sum(r *Request) []*Command {
	first, ok := b.incrementsAt[r.cmds[0].key]
	if !ok {
		return r.cmds
	}
	for i, c := range r.cmds[:r.increments] {
		w := b.plain[first+i]
		if len(w.cmds) == 1 {
			w.resum()
		}
		w.cmds, w.sum = append(w.cmds, c), w.sum+c.amount()
	}
	return r.cmds[r.increments:]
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
