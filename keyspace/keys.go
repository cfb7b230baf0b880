package keyspace

// A Type is what a key holds.
type Type string

// The types, as Redis names them.
const (
	None   Type = "none" // the key does not exist
	String Type = "string"
	Hash   Type = "hash"
	Set    Type = "set"
	List   Type = "list"
)

// Type returns what key holds.
func (k *Keyspace) Type(key string) Type {
	at := k.lock(key)
	defer at.unlock()
	if !at.peek(key) {
		return None
	}
	switch at.value.(type) {
	case *hash, *intHash:
		return Hash
	case *set:
		return Set
	case *list:
		return List
	}
	return String
}

// Exists reports whether key exists.
func (k *Keyspace) Exists(key string) bool { return k.Type(key) != None }

// Del removes key and reports whether it existed. It takes the same time
// whatever the key holds: the garbage collector frees the value.
func (k *Keyspace) Del(key string) bool {
	at := k.lock(key)
	defer at.unlock()
	if !at.peek(key) {
		return false
	}
	at.remove(at.position)
	return true
}

// Rename moves a value and its expiry, or lack of one, to another key, and
// discards what that key had.
func (k *Keyspace) Rename(from, to string) error {
	source, target := k.lockBoth(from, to)
	defer source.unlock()
	if target.shard != source.shard {
		defer target.unlock()
	}
	// Increments that come through the index must stop before the clock is read
	// for the source. Otherwise the source is found alive, its deadline passes,
	// the target takes an increment, and a key that is gone overwrites it.
	target.peek(to)
	if !source.load(from) {
		return ErrNoKey
	}
	moved := *source.record
	source.remove(source.position)
	if target.peek(to) { // the removal may have moved it
		target.remove(target.position)
	}
	target.insert(to, target.hash, moved.value, moved.deadline)
	return nil
}

// lockBoth locks the shards of two keys, once if they are the same. It never
// waits for one while it holds the other, so it cannot deadlock.
func (k *Keyspace) lockBoth(a, b string) (slot, slot) {
	for first, second := a, b; ; first, second = second, first {
		held, other := k.lock(first), k.slotOf(second)
		if same := other.shard == held.shard; same || other.mu.TryLock() {
			if !other.isBusy(second) {
				return k.slotOf(a), k.slotOf(b)
			}
			if !same {
				other.unlock()
			}
		}
		held.unlock()
	}
}
