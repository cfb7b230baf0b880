package quota

import (
	"sync"
	"time"
)

const mirrorBatch = 1024

// A mirrorQueue is all of a mirror that an ordinary write touches. Callers only
// append to it: with even a map lookup under its lock, they queue up behind one
// another and a hung follower shows in their latency.
type mirrorQueue struct {
	limit int
	ready chan struct{}

	mu      sync.Mutex
	batches []queuedWrites
	waiting int     // writes in batches, or on their way from there
	missed  []Write // those with no room or no follower, on their way to the gap
	outage  error   // why the follower is taken to be down
}

type queuedWrites struct {
	writes []Write
	since  time.Time
}

// add takes the writes that have counted. It returns how many of them are
// missed, and whether enough are by now to be worth a takeMissed.
func (q *mirrorQueue) add(writes []Write, results []Result) (missed int, full bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for i, w := range writes {
		switch {
		case results[i].Err != nil || results[i].Duplicate:
		case q.outage != nil || q.waiting >= q.limit:
			q.missed = append(q.missed, w)
			missed++
		default:
			w.HoldID = ""
			q.push(w)
		}
	}
	return missed, len(q.missed) >= mirrorBatch
}

func (q *mirrorQueue) push(w Write) {
	if len(q.batches) == 0 {
		select {
		case q.ready <- struct{}{}:
		default:
		}
	}
	if len(q.batches) == 0 || len(q.batches[len(q.batches)-1].writes) == mirrorBatch {
		q.batches = append(q.batches, queuedWrites{since: time.Now()})
	}
	last := &q.batches[len(q.batches)-1]
	last.writes = append(last.writes, w)
	q.waiting++
}

// take returns the queued writes, which count as waiting until done.
func (q *mirrorQueue) take() (batches []queuedWrites) {
	q.mu.Lock()
	defer q.mu.Unlock()
	batches, q.batches = q.batches, nil
	return batches
}

func (q *mirrorQueue) done(writes int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting -= writes
}

// takeMissed trades the missed writes for an empty slice.
func (q *mirrorQueue) takeMissed(spare []Write) (missed []Write) {
	q.mu.Lock()
	defer q.mu.Unlock()
	missed, q.missed = q.missed, spare
	return missed
}

func (q *mirrorQueue) len() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.waiting + len(q.missed)
}

func (q *mirrorQueue) setOutage(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.outage = err
}

func (q *mirrorQueue) currentOutage() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.outage
}
