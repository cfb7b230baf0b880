package keyspace

import (
	"sync"
	"unique"
	"unsafe"
)

const (
	intHashFields = 2
	// shortKeyBytes makes an intHash one cache line, and wideKeyBytes two.
	shortKeyBytes = 22
	wideKeyBytes  = shortKeyBytes + 64
	// indexBytesPerIntHash is the average cost of a place in a shard's index.
	indexBytesPerIntHash = 24
)

// An intHash is the compact form of a hash that was created by increments of one
// or two fields. It has its own lock, so that while it is in its shard's index
// an increment takes no other. Any other write turns it into a plain hash.
type intHash struct {
	names   unique.Handle[fieldNames]
	mu      sync.Mutex
	numbers [intHashFields]int64

	// Copies for those who come through the index. keyLen is zero while they
	// may not.
	deadline int64
	keyLen   uint8
	wide     bool
	key      [shortKeyBytes]byte
}

// A wideIntHash lets a longer key run on past the end of its intHash.
type wideIntHash struct {
	intHash
	_ [wideKeyBytes - shortKeyBytes]byte
}

func (t *intHash) keyRoom() []byte {
	if t.wide {
		return unsafe.Slice(&t.key[0], wideKeyBytes)
	}
	return t.key[:]
}

type fieldNames struct {
	list [intHashFields]string
	len  int
}

// newIntHash returns nil unless the increments fit in one.
func newIntHash(key string, increments []Increment) *intHash {
	n := len(increments)
	if n == 0 || n > intHashFields || n > 1 && increments[0].Field == increments[1].Field {
		return nil
	}
	var t *intHash
	if len(key) > shortKeyBytes && len(key) <= wideKeyBytes {
		t = &(&wideIntHash{intHash: intHash{wide: true}}).intHash
	} else {
		t = new(intHash)
	}
	names := fieldNames{len: n}
	for i := range increments {
		inc := &increments[i]
		names.list[i], t.numbers[i], inc.Total = inc.Field, inc.By, inc.By
	}
	t.names = unique.Make(names)
	return t
}

// bytes leaves out the names, which intHashes share.
func (t *intHash) bytes() int64 {
	return sizeOf[intHash]() + int64(len(t.keyRoom())-shortKeyBytes) + indexBytesPerIntHash
}

// add makes all the increments, or reports false and makes none.
func (t *intHash) add(increments []Increment) bool {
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
func (t *intHash) addIndexed(k *Keyspace, key string, increments []Increment) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.keyLen == 0 || string(t.keyRoom()[:t.keyLen]) != key {
		return false
	}
	return (t.deadline > k.horizon.Load() || t.deadline > k.now()) && t.add(increments)
}

// addToIntHash is add for a loaded slot, which may hold anything. If it succeeds
// it opens the intHash to the index, so the slot's work must end there.
func (at *slot) addToIntHash(key string, increments []Increment) bool {
	t, _ := valueAs[*intHash](at.record)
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

// claim turns away those who come through the index, if v is an intHash. The lock
// of its shard then guards it, like any other value.
func claim(v value) {
	if t, ok := v.(*intHash); ok {
		t.mu.Lock()
		t.keyLen = 0
		t.mu.Unlock()
	}
}

// expand returns a copy of t as a plain hash.
func (t *intHash) expand() *hash {
	h, names := new(hash), t.names.Value()
	for i, name := range names.list[:names.len] {
		h.put(name, scalar{number: t.numbers[i], form: asNumber})
	}
	return h
}
