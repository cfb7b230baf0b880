package keyspace

import (
	"sync"
	"unique"
	"unsafe"
)

const (
	tallyFields = 2
	// shortKeyBytes makes a tally one cache line, and wideKeyBytes two.
	shortKeyBytes = 22
	wideKeyBytes  = shortKeyBytes + 64
	// indexBytesPerTally is the average cost of a place in a shard's index.
	indexBytesPerTally = 24
)

// A tally is the compact form of a hash that was created by increments of one
// or two fields. It has its own lock, so that while it is in its shard's index
// an increment takes no other. Any other write turns it into a plain hash.
type tally struct {
	names   unique.Handle[fieldNames]
	mu      sync.Mutex
	numbers [tallyFields]int64

	// Copies for those who come through the index. keyLen is zero while they
	// may not.
	deadline int64
	keyLen   uint8
	wide     bool
	key      [shortKeyBytes]byte
}

// A wideTally lets a longer key run on past the end of its tally.
type wideTally struct {
	tally
	_ [wideKeyBytes - shortKeyBytes]byte
}

func (t *tally) keyRoom() []byte {
	if t.wide {
		return unsafe.Slice(&t.key[0], wideKeyBytes)
	}
	return t.key[:]
}

type fieldNames struct {
	list [tallyFields]string
	len  int
}

// newTally returns nil unless the increments fit in one.
func newTally(key string, increments []Increment) *tally {
	n := len(increments)
	if n == 0 || n > tallyFields || n > 1 && increments[0].Field == increments[1].Field {
		return nil
	}
	var t *tally
	if len(key) > shortKeyBytes && len(key) <= wideKeyBytes {
		t = &(&wideTally{tally: tally{wide: true}}).tally
	} else {
		t = new(tally)
	}
	names := fieldNames{len: n}
	for i := range increments {
		inc := &increments[i]
		names.list[i], t.numbers[i], inc.Total = inc.Field, inc.By, inc.By
	}
	t.names = unique.Make(names)
	return t
}

// bytes leaves out the names, which tallies share.
func (t *tally) bytes() int64 {
	return sizeOf[tally]() + int64(len(t.keyRoom())-shortKeyBytes) + indexBytesPerTally
}

// add makes all the increments, or reports false and makes none.
func (t *tally) add(increments []Increment) bool {
	names, sums := t.names.Value(), t.numbers
	for i := range increments {
		inc, field := &increments[i], 0
		for field < names.len && names.list[field] != inc.Field {
			field++
		}
		if field == names.len || overflows(sums[field], inc.By) {
			return false
		}
		sums[field] += inc.By
		inc.Total = sums[field]
	}
	t.numbers = sums
	return true
}

// addIndexed is add for a caller that found t in the index, and so must check
// that it still is the value of key.
func (t *tally) addIndexed(k *Keyspace, key string, increments []Increment) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.keyLen == 0 || string(t.keyRoom()[:t.keyLen]) != key {
		return false
	}
	return (t.deadline > k.horizon.Load() || t.deadline > k.now()) && t.add(increments)
}

// addToTally is add for a loaded slot, which may hold anything. If it succeeds
// it opens the tally to the index, so the slot's work must end there.
func (at *slot) addToTally(key string, increments []Increment) bool {
	t, _ := valueAs[*tally](at.record)
	if t == nil || !t.add(increments) {
		return false
	}
	if len(key) <= len(t.keyRoom()) && !at.owner.tracksUse { // a use is recorded under the shard's lock
		t.mu.Lock()
		t.keyLen, t.deadline = uint8(copy(t.keyRoom(), key)), at.deadline
		t.mu.Unlock()
		at.index.enter(at.hash, t)
	}
	return true
}

// claim turns away those who come through the index, if v is a tally. The lock
// of its shard then guards it, like any other value.
func claim(v value) {
	if t, ok := v.(*tally); ok {
		t.mu.Lock()
		t.keyLen = 0
		t.mu.Unlock()
	}
}

// expand returns a copy of t as a plain hash.
func (t *tally) expand() *hash {
	h, names := new(hash), t.names.Value()
	for i, name := range names.list[:names.len] {
		h.put(name, scalar{number: t.numbers[i], form: asNumber})
	}
	return h
}
