package keyspace

import (
	"math/bits"
	"sync/atomic"
)

const (
	groupLen = 7
	// An index is replaced when it has more intHashes a group than this, or a
	// quarter of it.
	maxIntHashesPerGroup = 4
)

// An index finds intHashes without the lock of their shard, which guards only
// changes to it. It is a hint: what it gives may be wrong, and what it lacks is
// found in the shard's table. So it never rehashes. To change size it starts
// again empty, and fills as intHashes are used.
type index struct {
	groups    atomic.Pointer[[]group] // their number is a power of two
	intHashes int                     // in the shard, entered or not
}

// A group is one cache line.
type group struct {
	tags      atomic.Uint64 // a byte of the hash of each intHash's key
	intHashes [groupLen]atomic.Pointer[intHash]
}

// tagOf is never zero, which marks a free place.
func tagOf(hash uint32) uint64 { return uint64(max(hash>>24, 1)) }

func (x *index) group(hash uint32) *group {
	groups := x.groups.Load()
	if groups == nil {
		return nil
	}
	return &(*groups)[int(hash)&(len(*groups)-1)]
}

// place returns where g has tag, or groupLen. It compares all bytes at once,
// because a branch for each would be mispredicted.
func (g *group) place(tag uint64) int {
	const ones = 0x0101010101010101
	differences := g.tags.Load() ^ tag*ones
	zeroBytes := (differences - ones) &^ differences & (ones << 7)
	return min(bits.TrailingZeros64(zeroBytes)/8, groupLen)
}

func (g *group) set(place int, tag uint64, t *intHash) {
	g.intHashes[place].Store(t)
	g.tags.Store(g.tags.Load()&^(0xff<<(8*place)) | tag<<(8*place))
}

// find returns the intHash that the key with this hash probably has, or nil.
func (x *index) find(hash uint32) *intHash {
	if g := x.group(hash); g != nil {
		if place := g.place(tagOf(hash)); place < groupLen {
			return g.intHashes[place].Load()
		}
	}
	return nil
}

// enter adds t, in place of one with the same tag, or of any if the group is full.
func (x *index) enter(hash uint32, t *intHash) {
	if x.groups.Load() == nil {
		x.groups.Store(new(make([]group, 1<<bits.Len(uint(x.intHashes/maxIntHashesPerGroup)))))
	}
	g, tag := x.group(hash), tagOf(hash)
	place := g.place(tag)
	if place == groupLen {
		place = g.place(0)
	}
	if place == groupLen {
		place = int(tag % groupLen)
	}
	g.set(place, tag, t)
}

// gain records that the shard has a new value, which may be an intHash.
func (x *index) gain(v value) {
	if _, ok := v.(*intHash); ok {
		x.count(1)
	}
}

// lose undoes gain. A caller that has found the intHash already does no harm:
// either it has been claimed, or it is due.
func (x *index) lose(hash uint32, v value) {
	t, ok := v.(*intHash)
	if !ok {
		return
	}
	if g := x.group(hash); g != nil {
		if place := g.place(tagOf(hash)); place < groupLen && g.intHashes[place].Load() == t {
			g.set(place, 0, nil)
		}
	}
	x.count(-1)
}

func (x *index) count(change int) {
	x.intHashes += change
	if groups := x.groups.Load(); groups != nil && (x.intHashes > maxIntHashesPerGroup*len(*groups) || x.intHashes < len(*groups)) {
		x.groups.Store(nil)
	}
}
