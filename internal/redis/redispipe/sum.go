package redispipe

import (
	"slices"

	"github.com/quota/quota/internal/redis/goredis"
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
		a := b.plain[first+i]
		if len(a.cmds) == 1 {
			a.resum()
		}
		a.cmds = append(a.cmds, c)
		a.sum += c.amount()
	}
}

func (a *attempt) resum() {
	a.sum = 0
	for _, c := range a.cmds {
		a.sum += c.amount()
	}
	a.args[len(a.args)-1] = &a.sum
}

// recordSum gives each command the total that it would have had in its turn.
func (a *attempt) recordSum(sent bool, reply any, err error) {
	total, isTotal := Integer(reply)
	for _, c := range slices.Backward(a.cmds) {
		if isTotal && reply != nil {
			reply = total
			total -= c.amount()
		}
		c.record(sent, reply, err)
		if c.Got(goredis.Overflow) {
			c.next = sendNow // alone, as some may still fit
		}
	}
}
