package keyspace

import (
	"cmp"
	"slices"
	"time"
)

// A hash keeps two fields in itself, so that a pair of counters is one small
// allocation.
type hash struct {
	inline [2]field
	rest   *table[scalar]
	text   int64 // bytes of names and values
}

type field struct {
	name  string
	value scalar // unset in a free place
}

var fieldBytes = sizeOf[item[scalar]]() + minBucketsPerItem*sizeOf[link]()

func (h *hash) len() (n int) {
	for i := range h.inline {
		if h.inline[i].value.form != unset {
			n++
		}
	}
	if h.rest != nil {
		n += h.rest.len()
	}
	return n
}

func (h *hash) bytes() int64 {
	if h.rest == nil {
		return sizeOf[hash]() + h.text
	}
	return sizeOf[hash]() + h.text + sizeOf[table[scalar]]() + h.rest.bytes()
}

// find returns the value of a field or nil, and its position if it is in rest.
func (h *hash) find(name string) (int, *scalar) {
	for i := range h.inline {
		if f := &h.inline[i]; f.name == name && f.value.form != unset {
			return absent, &f.value
		}
	}
	if h.rest == nil {
		return absent, nil
	}
	return h.rest.find(name, uint32(hashOf(name)))
}

// put reports whether the field is new.
func (h *hash) put(name string, value scalar) bool {
	h.text += textBytes(value.text)
	if _, old := h.find(name); old != nil {
		h.text -= textBytes(old.text)
		*old = value
		return false
	}
	h.text += textBytes(name)
	for i := range h.inline {
		if f := &h.inline[i]; f.value.form == unset {
			*f = field{name, value}
			return true
		}
	}
	if h.rest == nil {
		h.rest = new(table[scalar])
	}
	h.rest.add(name, uint32(hashOf(name)), value)
	return true
}

func (h *hash) remove(name string) bool {
	position, old := h.find(name)
	if old == nil {
		return false
	}
	h.text -= textBytes(name) + textBytes(old.text)
	if position != absent {
		h.rest.remove(position)
	}
	for i := range h.inline {
		if f := &h.inline[i]; f.name == name {
			*f = field{}
		}
	}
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

// HScan returns about count fields, with a cursor like that of [Keyspace.Scan].
func (k *Keyspace) HScan(key string, cursor uint64, count int) (fields map[string]string, next uint64, err error) {
	count = scanCount(count)
	err = view(k, key, count, func(h *hash) {
		fields = map[string]string{}
		if h.rest != nil {
			next = h.rest.scan(cursor, count, func(it *item[scalar]) { fields[it.name] = it.value.String() })
		}
		for _, f := range h.inline {
			if cursor == 0 && f.value.form != unset {
				fields[f.name] = f.value.String()
			}
		}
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

// HIncrByAll is HIncrBy for several fields, which all change or none. When they
// have all been incremented before, it allocates nothing and needs no room.
func (k *Keyspace) HIncrByAll(key string, increments []Increment, ttl time.Duration) error {
	if done, err := k.incrementInPlace(key, increments, ttl); done {
		return err
	}
	e := edit{count: len(increments)}
	for _, inc := range increments {
		e.bytes += fieldBytes + textBytes(inc.Field)
	}
	var refused error
	err := update(k, key, ttl, e, func(h *hash) { refused = h.increment(increments) })
	return cmp.Or(err, refused)
}

// incrementInPlace is the fast path. If it is not done, it has changed nothing.
func (k *Keyspace) incrementInPlace(key string, increments []Increment, ttl time.Duration) (done bool, err error) {
	if ttl <= 0 && ttl != NoCreate || len(increments) > maxLockedWork {
		return false, nil
	}
	at := k.lock(key)
	defer at.unlock()
	if !at.load(key) {
		return ttl == NoCreate, ErrNoKey
	}
	h, ok := at.value.(*hash)
	if !ok {
		return true, ErrWrongType
	}
	for i := range increments {
		inc := &increments[i]
		_, s := h.find(inc.Field)
		if s == nil || s.form != asNumber || overflows(s.number, inc.By) {
			for _, made := range increments[:i] {
				_, s := h.find(made.Field)
				s.number -= made.By
			}
			return false, nil
		}
		s.number += inc.By
		inc.Total = s.number
	}
	return true, nil
}

func (h *hash) increment(increments []Increment) error {
	before := make([]scalar, 0, len(h.inline))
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
