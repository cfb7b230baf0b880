// Package queue has a bounded first-in, first-out queue for many producers and
// one consumer. An item counts against the bound until the consumer is done
// with it, so a slow consumer holds no more than the queue may.
package queue

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
)

// keptRoom is the most that an empty queue keeps, so that a busy one makes no
// garbage and a burst's memory is given back.
const keptRoom = 2048

// A Queue is empty and ready for use as its zero value.
type Queue[T any] struct {
	size  atomic.Int64 // includes the places that are reserved
	mu    sync.Mutex
	items []T
}

// Len counts the items, and those that are about to be pushed.
func (q *Queue[T]) Len() int { return int(q.size.Load()) }

// Push adds an item whatever the length.
func (q *Queue[T]) Push(item T) { _, _ = q.Offer(math.MaxInt, item, nil) }

// Offer adds an item if there are fewer than limit. Unless it is nil, prepare is
// called once there is room, and keeps the item out by failing.
func (q *Queue[T]) Offer(limit int, item T, prepare func() error) (fits bool, err error) {
	for !fits {
		size := q.size.Load()
		if size >= int64(limit) {
			return false, nil
		}
		fits = q.size.CompareAndSwap(size, size+1)
	}
	if prepare != nil {
		if err := prepare(); err != nil {
			q.size.Add(-1)
			return true, err
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, item)
	return true, nil
}

// Head returns up to n items from the front. They are valid until Advance.
func (q *Queue[T]) Head(n int) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clip(q.items[:min(n, len(q.items))])
}

// Advance removes n items from the front, and puts back those that are kept.
func (q *Queue[T]) Advance(n int, kept ...T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	gone := n - len(kept)
	clear(q.items[:gone])
	switch {
	case gone < len(q.items):
		q.items = q.items[gone:]
	case cap(q.items) <= keptRoom:
		q.items = q.items[:0]
	default:
		q.items = nil
	}
	copy(q.items, kept)
	q.size.Add(int64(-gone))
}
