package offline

import (
	"slices"
	"sync"
)

// A queue has many producers, and one consumer that removes items only once it
// is done with them.
type queue[T any] struct {
	mu    sync.Mutex
	items []T
}

func (q *queue[T]) push(item T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.items = append(q.items, item)
}

// head returns a copy of up to n items from the front.
func (q *queue[T]) head(n int) []T {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.items[:min(n, len(q.items))])
}

// advance removes n items from the front, and puts back those that are kept.
func (q *queue[T]) advance(n int, kept ...T) {
	q.mu.Lock()
	defer q.mu.Unlock()
	gone := n - len(kept)
	clear(q.items[:gone])
	if q.items = q.items[gone:]; len(q.items) == 0 {
		q.items = nil
	}
	copy(q.items, kept)
}
