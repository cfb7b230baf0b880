package keyspace

import (
	"slices"
	"time"
)

// An end is the left or the right one of a list.
type end int

const (
	left end = iota
	right
)

func (e end) other() end { return 1 - e }

// A list is a chain of short slices, so that no push copies more than one.
type list struct {
	ends [2]*chunk
	n    int
	held int64 // bytes of chunks and text
}

// A chunk is never empty.
type chunk struct {
	elements []string
	toward   [2]*chunk
}

func (c *chunk) bytes() int64 { return sizeOf[chunk]() + int64(cap(c.elements))*sizeOf[string]() }

func (l *list) len() int { return l.n }

func (l *list) bytes() int64 { return sizeOf[list]() + l.held }

func (l *list) push(e end, element string) {
	c := l.ends[e]
	if c == nil || len(c.elements) == pageLen {
		c = l.extend(e)
	}
	l.held -= c.bytes()
	if e == left {
		c.elements = slices.Insert(c.elements, 0, element)
	} else {
		c.elements = append(c.elements, element)
	}
	l.held += c.bytes() + textBytes(element)
	l.n++
}

func (l *list) extend(e end) *chunk {
	c, inner := new(chunk), l.ends[e]
	if c.toward[e.other()] = inner; inner == nil {
		l.ends[e.other()] = c
	} else {
		inner.toward[e] = c
	}
	l.ends[e] = c
	l.held += c.bytes()
	return c
}

func (l *list) pop(e end) string {
	c, i := l.ends[e], 0
	if e == right {
		i = len(c.elements) - 1
	}
	element := c.elements[i]
	c.elements = slices.Delete(c.elements, i, i+1)
	l.held -= textBytes(element)
	l.n--
	if len(c.elements) == 0 {
		inner := c.toward[e.other()]
		if l.ends[e] = inner; inner == nil {
			l.ends[e.other()] = nil
		} else {
			inner.toward[e] = nil
		}
		l.held -= c.bytes()
	}
	return element
}

// span turns the inclusive indexes of Redis into the bounds of a slice.
func (l *list) span(start, stop int) (from, to int) {
	if start < 0 {
		start += l.n
	}
	if stop < 0 {
		stop += l.n
	}
	from = min(max(start, 0), l.n)
	return from, max(min(stop, l.n-1)+1, from)
}

// slice copies elements, and walks to them from the nearer end.
func (l *list) slice(from, to int) []string {
	c, first := l.ends[left], 0 // first is the index of c's first element
	if from > l.n/2 {
		c = l.ends[right]
		for first = l.n - len(c.elements); first > from; first -= len(c.elements) {
			c = c.toward[left]
		}
	}
	elements := make([]string, 0, to-from)
	for ; first < to; first, c = first+len(c.elements), c.toward[right] {
		if n := len(c.elements); first+n > from {
			elements = append(elements, c.elements[max(from-first, 0):min(to-first, n)]...)
		}
	}
	return elements
}

// LPush adds each element in turn at the left, keeps the key's expiry and
// returns the new length. If it creates the key, that expires after ttl.
func (k *Keyspace) LPush(key string, elements []string, ttl time.Duration) (int, error) {
	return k.push(key, left, elements, ttl)
}

// RPush is LPush at the right.
func (k *Keyspace) RPush(key string, elements []string, ttl time.Duration) (int, error) {
	return k.push(key, right, elements, ttl)
}

func (k *Keyspace) push(key string, e end, elements []string, ttl time.Duration) (n int, err error) {
	err = update(k, key, ttl, addition(elements, sizeOf[string]()), func(l *list) {
		for _, element := range elements {
			l.push(e, element)
		}
		n = l.n
	})
	return n, err
}

// LPop removes the leftmost element, and reports whether there was one. The key
// goes with its last element.
func (k *Keyspace) LPop(key string) (string, bool, error) { return k.pop(key, left) }

// RPop is LPop at the right.
func (k *Keyspace) RPop(key string) (string, bool, error) { return k.pop(key, right) }

func (k *Keyspace) pop(key string, e end) (element string, found bool, err error) {
	err = update(k, key, Forever, edit{count: 1}, func(l *list) {
		if found = l.n > 0; found {
			element = l.pop(e)
		}
	})
	return element, found, err
}

// LLen returns the number of elements.
func (k *Keyspace) LLen(key string) (int, error) { return length[list](k, key) }

// LRange returns the elements from start to stop, both included. A negative
// index counts from the right, where -1 is the last.
func (k *Keyspace) LRange(key string, start, stop int) (elements []string, err error) {
	err = view(k, key, everything, func(l *list) { elements = l.slice(l.span(start, stop)) })
	return elements, err
}

// LTrim keeps only the elements that LRange would return.
func (k *Keyspace) LTrim(key string, start, stop int) error {
	return update(k, key, Forever, edit{count: everything}, func(l *list) {
		from, to := l.span(start, stop)
		for l.n > to {
			l.pop(right)
		}
		for range from {
			l.pop(left)
		}
	})
}
