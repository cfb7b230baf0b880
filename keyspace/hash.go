package keyspace

import (
	"cmp"
	"slices"
	"time"
)

type hash struct {
	fields table[scalar]
	text   int64 // bytes of names and values
}

var fieldBytes = sizeOf[item[scalar]]() + minBucketsPerItem*sizeOf[link]()

func (h *hash) len() int { return h.fields.len() }

func (h *hash) bytes() int64 { return sizeOf[hash]() + h.fields.bytes() + h.text }

func (h *hash) find(name string) (int, *scalar) { return h.fields.find(name, uint32(hashOf(name))) }

// put reports whether the field is new.
func (h *hash) put(name string, value scalar) bool {
	h.text += textBytes(value.text)
	if _, old := h.find(name); old != nil {
		h.text -= textBytes(old.text)
		*old = value
		return false
	}
	h.text += textBytes(name)
	h.fields.add(name, uint32(hashOf(name)), value)
	return true
}

func (h *hash) remove(name string) bool {
	position, old := h.find(name)
	if old == nil {
		return false
	}
	h.text -= textBytes(name) + textBytes(old.text)
	h.fields.remove(position)
	return true
}

// HSet sets fields, keeps the key's expiry and returns how many are new. If it
// creates the key, that expires after ttl.
func (k *Keyspace) HSet(key string, fields map[string]string, ttl time.Duration) (added int, err error) {
	e := edit{count: len(fields)}
	for name, value := range fields {
		e.bytes += fieldBytes + textBytes(name) + textBytes(value)
	}
	err = update(k, key, ttl, e, func(h *hash) {
		for name, value := range fields {
			if h.put(name, textScalar(value)) {
				added++
			}
		}
	})
	return added, err
}

// HGet returns the value of a field, and whether there is one.
func (k *Keyspace) HGet(key, field string) (value string, found bool, err error) {
	err = view(k, key, 1, func(h *hash) {
		if _, s := h.find(field); s != nil {
			value, found = s.String(), true
		}
	})
	return value, found, err
}

// HGetAll returns all fields, and nil if the key is absent.
func (k *Keyspace) HGetAll(key string) (map[string]string, error) {
	fields, _, err := k.HScan(key, 0, everything)
	return fields, err
}

// HScan returns up to count fields, with a cursor like that of [Keyspace.Scan].
func (k *Keyspace) HScan(key string, cursor uint64, count int) (fields map[string]string, next uint64, err error) {
	count = scanCount(count)
	err = view(k, key, count, func(h *hash) {
		fields = make(map[string]string, min(count, h.len()))
		next = h.fields.scan(cursor, count, func(it *item[scalar]) { fields[it.name] = it.value.String() })
	})
	return fields, next, err
}

// HLen returns the number of fields.
func (k *Keyspace) HLen(key string) (int, error) { return length[hash](k, key) }

// HDel removes fields and returns how many there were. The key goes with its
// last field.
func (k *Keyspace) HDel(key string, fields ...string) (int, error) {
	return countEach(k, key, Forever, edit{count: len(fields)}, fields, (*hash).remove)
}

// HIncrBy adds n to the integer in a field, keeps the key's expiry and returns
// the sum. If it creates the key, that expires after ttl.
func (k *Keyspace) HIncrBy(key, field string, n int64, ttl time.Duration) (int64, error) {
	increments := []Increment{{Field: field, By: n}}
	if err := k.HIncrByAll(key, increments, ttl); err != nil {
		return 0, err
	}
	return increments[0].Total, nil
}

// An Increment is a change to one field of a hash.
type Increment struct {
	Field string
	By    int64
	Total int64 // set by a call that succeeds
}

// HIncrByAll is HIncrBy for several fields, which all change or none.
//
// A hash that is created with one or two fields this way, and only ever has
// those incremented, is the fastest kind of key: its increments share no lock
// with other keys, allocate nothing, and need no room under the memory limit.
func (k *Keyspace) HIncrByAll(key string, increments []Increment, ttl time.Duration) error {
	if err := checkTTL(ttl); err != nil {
		return err
	}
	at := k.slotOf(key)
	if t := at.index.find(at.hash); t != nil && t.addIndexed(k, key, increments) {
		return nil
	}
	if done, err := k.incrementWithoutRoom(key, increments, ttl); done {
		return err
	}
	e := edit{count: len(increments), bytes: sizeOf[hash]()}
	for _, inc := range increments {
		e.bytes += fieldBytes + textBytes(inc.Field)
	}
	return k.write(key, ttl, e.bytes, func(at slot) error {
		if at.addToIntHash(key, increments) { // another caller has just created it
			return nil
		}
		if at.record == nil {
			if t := newIntHash(key, increments); t != nil {
				at.insert(key, at.hash, t, at.deadlineAfter(ttl))
				return nil
			}
		}
		var refused error
		err := updateAt(at, key, ttl, e.count, func(h *hash) { refused = h.increment(increments) })
		return cmp.Or(err, refused)
	})
}

func (k *Keyspace) incrementWithoutRoom(key string, increments []Increment, ttl time.Duration) (done bool, err error) {
	at := k.lock(key)
	defer at.unlock()
	if !at.load(key) && ttl == NoCreate {
		return true, ErrNoKey
	}
	return at.addToIntHash(key, increments), nil
}

func (h *hash) increment(increments []Increment) error {
	before := make([]scalar, 0, intHashFields)
	for i, inc := range increments {
		var old scalar
		if _, s := h.find(inc.Field); s != nil {
			old = *s
		}
		sum, err := old.plus(inc.By)
		if err != nil {
			h.restore(increments, before)
			return err
		}
		before = append(before, old)
		h.put(inc.Field, sum)
		increments[i].Total = sum.number
	}
	return nil
}

// restore undoes the first increments, given the values before each.
func (h *hash) restore(increments []Increment, before []scalar) {
	for i, old := range slices.Backward(before) {
		if old.form == unset {
			h.remove(increments[i].Field)
		} else {
			h.put(increments[i].Field, old)
		}
	}
}
