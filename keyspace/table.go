package keyspace

import (
	"hash/maphash"
	"math/bits"
)

var seed = maphash.MakeSeed()

func hashOf(name string) uint64 { return maphash.String(seed, name) }

const (
	absent = -1 // the position of an item that is not there

	minBucketsPerItem = 2
	maxBucketsPerItem = 4
)

// A table maps names to values. Unlike Go's map it shrinks, picks a random item
// and resumes a scan, because its items lie side by side at positions 0 to
// len-1. Linear hashing resizes it a bucket at a time, so it never pauses.
type table[V any] struct {
	items   vector[item[V]]
	buckets vector[link]
}

type item[V any] struct {
	value V
	name  string
	hash  uint32
	next  link
}

// A link is an item's position plus one. Zero ends a bucket's chain.
type link uint32

func (l link) position() int { return int(l) - 1 }

func (t *table[V]) len() int { return t.items.len }

func (t *table[V]) at(position int) *item[V] { return t.items.at(position) }

func (t *table[V]) bytes() int64 { return t.items.bytes() + t.buckets.bytes() }

func (t *table[V]) bucket(hash uint32) *link {
	mask := uint32(1)<<bits.Len(uint(t.buckets.len-1)) - 1
	if int(hash&mask) >= t.buckets.len { // its bucket has not been split yet
		mask >>= 1
	}
	return t.buckets.at(int(hash & mask))
}

// find returns the position and value of name, or absent and nil.
func (t *table[V]) find(name string, hash uint32) (int, *V) {
	if t.len() == 0 {
		return absent, nil
	}
	for l := *t.bucket(hash); l != 0; {
		it := t.at(l.position())
		if it.hash == hash && it.name == name {
			return l.position(), &it.value
		}
		l = it.next
	}
	return absent, nil
}

// add appends an item whose name is not in the table, and returns its position.
func (t *table[V]) add(name string, hash uint32, value V) int {
	t.items.push(item[V]{value: value, name: name, hash: hash})
	for t.buckets.len < minBucketsPerItem*t.len() {
		t.split()
	}
	t.chain(link(t.len()))
	return t.len() - 1
}

// remove deletes the item at position, and moves the last item there.
func (t *table[V]) remove(position int) {
	*t.linkTo(position) = t.at(position).next
	if last := t.len() - 1; position != last {
		*t.linkTo(last) = link(position + 1)
		*t.at(position) = *t.at(last)
	}
	t.items.pop()
	for t.buckets.len > maxBucketsPerItem*t.len() {
		t.rechain(t.buckets.pop())
	}
}

// scan visits up to count items below cursor, or from the top if that is zero,
// and returns the next cursor. Items only ever move down, so a scan that goes
// down misses none.
func (t *table[V]) scan(cursor uint64, count int, visit func(*item[V])) uint64 {
	top := t.len()
	if cursor != 0 && cursor < uint64(top) {
		top = int(cursor)
	}
	bottom := max(top-count, 0)
	for position := top - 1; position >= bottom; position-- {
		visit(t.at(position))
	}
	return uint64(bottom)
}

func (t *table[V]) linkTo(position int) *link {
	l := t.bucket(t.at(position).hash)
	for l.position() != position {
		l = &t.at(l.position()).next
	}
	return l
}

// split adds a bucket, which takes its share from the one that stood in for it.
func (t *table[V]) split() {
	added := uint(t.buckets.len)
	t.buckets.push(0)
	if added > 0 {
		standIn := t.buckets.at(int(added &^ (1 << (bits.Len(added) - 1))))
		first := *standIn
		*standIn = 0
		t.rechain(first)
	}
}

// rechain puts each item of a detached chain in its bucket.
func (t *table[V]) rechain(l link) {
	for l != 0 {
		next := t.at(l.position()).next
		t.chain(l)
		l = next
	}
}

func (t *table[V]) chain(l link) {
	it := t.at(l.position())
	head := t.bucket(it.hash)
	it.next, *head = *head, l
}
