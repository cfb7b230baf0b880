package keyspace

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

// A Policy picks the keys that go when a write does not fit under
// [Options.MaxMemory]. Under every policy, keys that are due go first.
type Policy string

// The policies, with the names that Redis gives them. The volatile ones take
// only keys that have an expiry.
const (
	NoEviction     Policy = "noeviction"      // none: the write fails
	VolatileLRU    Policy = "volatile-lru"    // the least recently used
	VolatileTTL    Policy = "volatile-ttl"    // the soonest to expire
	VolatileRandom Policy = "volatile-random" // any
	AllKeysLRU     Policy = "allkeys-lru"     // the least recently used
	AllKeysRandom  Policy = "allkeys-random"  // any
)

const (
	// The LRU policies evict the oldest of about lruSamples keys.
	lruSamples      = 16
	samplesPerShard = 4
)

func (p Policy) validate() error {
	policies := []Policy{NoEviction, VolatileLRU, VolatileTTL, VolatileRandom, AllKeysLRU, AllKeysRandom}
	if !slices.Contains(policies, p) {
		return fmt.Errorf("%w: the policy %q is none of %q", ErrInvalid, p, policies)
	}
	return nil
}

// makeRoom frees memory until need more bytes fit, so each write pays for its
// own size and no more. The caller holds no lock.
func (k *Keyspace) makeRoom(need int64) error {
	limit := k.opts.MaxMemory
	if limit == 0 {
		return nil
	}
	for k.used.Load()+need > limit {
		if need <= limit && (k.expireOne() || k.evictOne()) {
			continue
		}
		if used := k.used.Load(); used+need > limit { // unless another caller freed the last keys
			return fmt.Errorf("%w: %d of %d bytes are in use, the write needs up to %d, and the policy is %s",
				ErrOutOfMemory, used, limit, need, k.opts.Policy)
		}
	}
	return nil
}

func (k *Keyspace) expireOne() bool {
	now := k.now()
	for i := range k.shards {
		if k.shards[i].expireBatch(now, 1) > 0 {
			return true
		}
	}
	return false
}

// A victim is a key that could be evicted. The lowest rank goes first.
type victim struct {
	key  string
	rank uint64
}

// evictOne reports whether the policy found a key to evict.
func (k *Keyspace) evictOne() bool {
	wanted, each := lruSamples, samplesPerShard
	switch k.opts.Policy {
	case NoEviction:
		return false
	case VolatileTTL:
		wanted, each = shardCount, 1
	case VolatileRandom, AllKeysRandom:
		wanted, each = 1, 1
	}
	best, seen := victim{rank: math.MaxUint64}, 0
	first := rand.IntN(shardCount)
	for i := first; i < first+shardCount && seen < wanted; i++ {
		s := &k.shards[i%shardCount]
		if k.opts.Policy != VolatileTTL || deadlineRank(s.soonest.Load()) < best.rank {
			seen += s.nominate(each, &best)
		}
	}
	if seen == 0 {
		return false
	}

	at := k.lock(best.key)
	defer at.unlock()
	if at.peek(best.key) && k.rank(at.record) == best.rank && (at.deadline != never || !k.opts.Policy.volatile()) {
		at.drop(at.position, Evicted)
	}
	return true
}

func (p Policy) volatile() bool { return p != AllKeysLRU && p != AllKeysRandom }

func (k *Keyspace) rank(r *record) uint64 {
	if k.opts.Policy == VolatileTTL {
		return deadlineRank(r.deadline)
	}
	return r.lastUse
}

// deadlineRank keeps the order of deadlines, those before 1970 included.
func deadlineRank(deadline int64) uint64 { return uint64(deadline) + 1<<63 }

// nominate looks at up to count keys, puts any that ranks lower in best, and
// returns how many it saw.
func (s *shard) nominate(count int, best *victim) (seen int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	policy, population := s.owner.opts.Policy, s.keys.len()
	if policy.volatile() {
		population = s.timers.len
	}
	for i := 0; i < population && seen < count; i++ {
		position := i // the soonest timer, or all of a few keys
		if policy != VolatileTTL && population > count {
			position = rand.IntN(population)
		}
		if policy.volatile() {
			position = s.timers.at(position).position
		}
		if it := s.keys.at(position); !s.isBusy(it.name) {
			if rank := s.owner.rank(&it.value); rank < best.rank {
				*best = victim{it.name, rank}
			}
			seen++
		}
	}
	return seen
}
