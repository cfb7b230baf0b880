package keyspace

import (
	"math"
	"time"
)

// everything is a count of elements that stands for a whole collection.
const everything = math.MaxInt

// valueAs returns the value of r, which is nil if r is.
func valueAs[V value](r *record) (v V, err error) {
	if r == nil {
		return v, nil
	}
	v, ok := r.value.(V)
	if !ok {
		return v, ErrWrongType
	}
	return v, nil
}

// write makes room for key and a value of size bytes, and calls change with
// key's slot locked and loaded. A size of zero needs no room.
func (k *Keyspace) write(key string, ttl time.Duration, size int64, change func(slot) error) error {
	if err := checkTTL(ttl); err != nil {
		return err
	}
	if size > 0 {
		if err := k.makeRoom(keyBytes(key) + size); err != nil {
			return err
		}
	}
	at := k.lock(key)
	defer at.unlock()
	if !at.load(key) && ttl == NoCreate {
		return ErrNoKey
	}
	return change(at)
}

// A collection is a *hash, *set or *list.
type collection[T any] interface {
	*T
	value
	len() int
}

// view calls read with the collection at key, unless that is absent. read
// handles up to count elements.
func view[T any, C collection[T]](k *Keyspace, key string, count int, read func(C)) error {
	at := k.lock(key)
	defer at.unlock()
	at.loadToRead(key)
	if t := intHashIn[C](at.record); t != nil {
		read(value(t.expand()).(C))
		return nil
	}
	c, err := valueAs[C](at.record)
	if c != nil {
		at.run(key, min(count, c.len()), func() { read(c) })
	}
	return err
}

// An edit describes a change to a collection before it is made.
type edit struct {
	count int   // the most elements that it handles
	bytes int64 // the most that they add; zero for a removal
}

// addition describes adding elements, each of which costs overhead besides its
// text.
func addition(elements []string, overhead int64) edit {
	e := edit{count: len(elements)}
	for _, element := range elements {
		e.bytes += overhead + textBytes(element)
	}
	return e
}

// update calls change with the collection at key, or an empty one. It creates
// the key, to expire after ttl, or removes it, as that has elements afterwards
// or none.
func update[T any, C collection[T]](k *Keyspace, key string, ttl time.Duration, e edit, change func(C)) error {
	if e.bytes > 0 {
		e.bytes += sizeOf[T]()
	}
	return k.write(key, ttl, e.bytes, func(at slot) error { return updateAt(at, key, ttl, e.count, change) })
}

// updateAt is update for a loaded slot.
func updateAt[T any, C collection[T]](at slot, key string, ttl time.Duration, count int, change func(C)) error {
	if t := intHashIn[C](at.record); t != nil {
		at.replace(at.position, t.expand())
	}
	c, err := valueAs[C](at.record)
	if err != nil {
		return err
	}
	if c == nil {
		c = new(T)
	}
	if count == everything {
		count = c.len()
	}
	at.run(key, count, func() { change(c) })
	switch existed, empty := at.record != nil, c.len() == 0; {
	case existed && empty:
		at.remove(at.position)
	case existed:
		at.measure(at.position)
	case !empty:
		at.insert(key, at.hash, c, at.deadlineAfter(ttl))
	}
	return nil
}

// intHashIn returns the intHash that r holds, if it holds one and a hash is wanted.
func intHashIn[Wanted value](r *record) (t *intHash) {
	var wanted Wanted
	if _, ok := value(wanted).(*hash); ok {
		t, _ = valueAs[*intHash](r)
	}
	return t
}

// length returns the number of elements at key.
func length[T any, C collection[T]](k *Keyspace, key string) (n int, err error) {
	err = view(k, key, 0, func(c C) { n = c.len() })
	return n, err
}

// countEach calls change for each element, and returns for how many it was true.
func countEach[T any, C collection[T]](k *Keyspace, key string, ttl time.Duration, e edit, elements []string,
	change func(C, string) bool,
) (n int, err error) {
	err = update(k, key, ttl, e, func(c C) {
		for _, element := range elements {
			if change(c, element) {
				n++
			}
		}
	})
	return n, err
}
