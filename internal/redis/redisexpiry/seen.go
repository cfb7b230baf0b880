package redisexpiry

import (
	"hash/maphash"
	"sync/atomic"
	"time"
)

// A slot has part of a key's hash, and the tick in which it was seen.
const (
	tickBits = 12
	tickMask = 1<<tickBits - 1
	tick     = 15 * time.Second
	// seenTicks is how long a key goes without a guard: two minutes at most.
	seenTicks = 8

	// The table grows in steps, to 8 MiB at most. That holds over a million keys.
	firstBuckets = 1 << 6
	growth       = 1 << 3
	maxBuckets   = 1 << 18
)

var (
	seed  = maphash.MakeSeed()
	start = time.Now()
)

// A seenSet has the keys that were lately seen with an expiry. It may forget one
// early, which costs a guard. It may mistake one for another, or for one of 17
// hours ago, which is no worse than a key that was deleted since.
type seenSet struct {
	buckets atomic.Pointer[[]bucket]
	evicted atomic.Int64 // keys that were forgotten early, since the table grew
}

type bucket [8]atomic.Uint32

// A stamp is the hash of a key, and a tick.
type stamp struct {
	index uint32
	slot  uint32 // never zero
}

func stampOf(key string, elapsed time.Duration) stamp {
	hash := maphash.String(seed, key)
	return stamp{uint32(hash), (uint32(hash>>32)|1<<31)&^tickMask | uint32(elapsed/tick)&tickMask}
}

func (s stamp) sameKey(slot uint32) bool { return (s.slot^slot)&^tickMask == 0 }

// age returns the ticks since slot was filled, and the most for an empty one.
func (s stamp) age(slot uint32) uint32 {
	if slot == 0 {
		return tickMask
	}
	return (s.slot - slot) & tickMask
}

func (s stamp) in(buckets []bucket) *bucket { return &buckets[int(s.index)&(len(buckets)-1)] }

func (set *seenSet) has(s stamp) bool {
	buckets := set.buckets.Load()
	if buckets == nil {
		return false
	}
	b := s.in(*buckets)
	for i := range b {
		if slot := b[i].Load(); s.sameKey(slot) && s.age(slot) < seenTicks {
			return true
		}
	}
	return false
}

func (set *seenSet) add(s stamp) {
	buckets := set.buckets.Load()
	if buckets == nil {
		set.grow(nil, firstBuckets)
		buckets = set.buckets.Load()
	}
	b := s.in(*buckets)
	oldest := &b[0]
	for i := range b {
		if slot := b[i].Load(); s.sameKey(slot) {
			b[i].Store(s.slot)
			return
		} else if s.age(slot) > s.age(oldest.Load()) {
			oldest = &b[i]
		}
	}
	// A few full buckets are no reason to grow: a small table stays in the CPU's cache.
	if s.age(oldest.Swap(s.slot)) < seenTicks && len(*buckets) < maxBuckets && set.evicted.Add(1) > int64(len(*buckets)/2) {
		set.grow(buckets, len(*buckets)*growth)
		set.add(s)
	}
}

// grow starts an empty table, as a slot has too little of its hash to be moved.
func (set *seenSet) grow(from *[]bucket, size int) {
	larger := make([]bucket, size)
	set.buckets.CompareAndSwap(from, &larger)
	set.evicted.Store(0)
}
