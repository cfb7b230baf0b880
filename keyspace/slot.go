package keyspace

import "strings"

// maxLockedWork is the most elements that a call handles under the lock of a
// shard.
const maxLockedWork = 256

// A slot is the place of one key, in a shard that the caller has locked. It
// leaves out the key itself, which can then stay on the caller's stack.
type slot struct {
	*shard
	*record  // nil if the key is absent
	position int
	hash     uint32
	timed    bool
	time     int64
}

// now reads the clock once, so that a call sees one instant.
func (at *slot) now() int64 {
	if !at.timed {
		at.time, at.timed = at.owner.now(), true
	}
	return at.time
}

func (k *Keyspace) slotOf(key string) slot {
	hash := hashOf(key)
	return slot{shard: &k.shards[hash>>(64-shardBits)], hash: uint32(hash)}
}

// lock returns the slot of key, locked and not yet loaded.
func (k *Keyspace) lock(key string) slot {
	at := k.slotOf(key)
	at.mu.Lock()
	for at.isBusy(key) {
		at.released.Wait()
	}
	return at
}

func (at *slot) unlock() { at.mu.Unlock() }

// peek looks key up, expires it if it is due, and reports whether it exists.
func (at *slot) peek(key string) bool {
	if at.position, at.record = at.keys.find(key, at.hash); at.record == nil {
		return false
	}
	claim(at.value)
	if at.deadline <= at.owner.horizon.Load() && at.deadline <= at.now() {
		at.drop(at.position, Expired)
		at.position, at.record = absent, nil
	}
	return at.record != nil
}

// load is peek for a call that counts as a use of the key.
func (at *slot) load(key string) bool {
	if !at.peek(key) {
		return false
	}
	if at.owner.tracksUse {
		at.lastUse = at.owner.tick()
	}
	return true
}

// loadToRead is load for a call that counts as a hit or a miss.
func (at *slot) loadToRead(key string) {
	if at.load(key) {
		at.hits++
	} else {
		at.misses++
	}
}

// run calls work, which handles size elements of the value of key. If they are
// many it lets go of the shard meanwhile, and only calls for that key wait.
func (at *slot) run(key string, size int, work func()) {
	if size <= maxLockedWork {
		work()
		return
	}
	at.busy[strings.Clone(key)] = true
	at.mu.Unlock()
	defer func() {
		at.mu.Lock()
		delete(at.busy, key)
		at.released.Broadcast()
		at.position, at.record = at.keys.find(key, at.hash)
	}()
	work()
}
