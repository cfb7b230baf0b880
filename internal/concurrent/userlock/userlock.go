// Package userlock orders the work on each user in bounded memory. Users are
// hashed to a fixed number of stripes, and those of one stripe wait for each
// other. A [Table] gives exclusive access. A [Fence] lets writes run together,
// and holds them back while something needs a quiet moment.
package userlock

import (
	"hash/maphash"
	"slices"
	"sync"
)

const stripes = 4096

var seed = maphash.MakeSeed()

func stripeOf(user string) int { return int(maphash.String(seed, user) % stripes) }

// A Table has an S for each stripe: a mutex, or a struct that embeds one beside
// what it guards. Its zero value is ready for use.
type Table[S any, P interface {
	*S
	sync.Locker
}] [stripes]S

// Of returns the stripe of user.
func (t *Table[S, P]) Of(user string) P { return &t[stripeOf(user)] }

// Lock returns the stripe of user, locked.
func (t *Table[S, P]) Lock(user string) P {
	stripe := t.Of(user)
	stripe.Lock()
	return stripe
}

// LockAll locks the users' stripes, in one order for all callers so that none
// deadlock, and appends them to locked.
func (t *Table[S, P]) LockAll(locked []P, users []string) []P {
	var room [1]int
	order := stripesOf(room[:0], users)
	slices.Sort(order)
	for _, i := range slices.Compact(order) {
		P(&t[i]).Lock()
		locked = append(locked, &t[i])
	}
	return locked
}

// Each calls f for every stripe in turn, under its lock.
func (t *Table[S, P]) Each(f func(P)) {
	for i := range t {
		P(&t[i]).Lock()
		f(&t[i])
		P(&t[i]).Unlock()
	}
}

func stripesOf(into []int, users []string) []int {
	for _, user := range users {
		into = append(into, stripeOf(user))
	}
	return into
}
