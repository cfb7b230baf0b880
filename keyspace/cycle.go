package keyspace

import (
	"context"
	"time"
)

const (
	cyclePeriod = 100 * time.Millisecond
	cycleBudget = cyclePeriod / 4
	// cycleBatch is how many keys expire under one hold of a lock.
	cycleBatch = 64
	// cycleSlice is how long a cycle works before it rests as long. To yield
	// would not be enough: a caller's thread can be waiting for the same core.
	cycleSlice = 500 * time.Microsecond

	// horizonLead is far more than the time between two cycles. Only a clock that
	// leaps further, as when a machine wakes, makes a key outlive its deadline,
	// and then by one period.
	horizonLead = time.Hour
	// noHorizon makes every key with an expiry consult the clock.
	noHorizon = never - 1
)

// expireUntil runs the active cycle until ctx ends.
func (k *Keyspace) expireUntil(ctx context.Context) {
	defer k.horizon.Store(noHorizon)
	ticker := time.NewTicker(cyclePeriod)
	defer ticker.Stop()
	for next := 0; ; {
		if k.opts.Now == nil { // an injected clock can leap at any time
			k.horizon.Store(k.now() + horizonLead.Milliseconds())
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			next = k.cycle(next)
		}
	}
}

// cycle removes the keys that are due until its budget is spent. It starts at a
// shard, and returns the one at which the next cycle should.
func (k *Keyspace) cycle(first int) (next int) {
	now, began := k.now(), time.Now()
	var spent time.Duration // leaves out its rests
	for i := first; i < first+shardCount; i++ {
		s := &k.shards[i%shardCount]
		for s.expireBatch(now, cycleBatch) > 0 {
			slice := time.Since(began)
			if spent+slice >= cycleBudget-cycleSlice { // one more batch must not overrun it
				return (i + 1) % shardCount
			}
			if slice >= cycleSlice {
				time.Sleep(cycleSlice)
				spent, began = spent+slice, time.Now()
			}
		}
	}
	return first
}

// expireBatch is expireDue for a caller that does not hold the lock.
func (s *shard) expireBatch(now int64, limit int) int {
	if s.soonest.Load() > now {
		return 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.expireDue(now, limit)
}
