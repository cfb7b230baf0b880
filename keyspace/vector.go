package keyspace

import (
	"slices"
	"unsafe"
)

// pageLen is one short of a power of two, which leaves room in a page's size
// class for the header that the allocator adds.
const pageLen = 127

// A vector is a slice in pages, so that growing never copies more than a page
// of elements and shrinking gives memory back.
type vector[T any] struct {
	pages [][]T // only the first can be shorter than pageLen
	len   int
}

// at returns a pointer that is good until the next push or pop.
func (v *vector[T]) at(i int) *T { return &v.pages[uint(i)/pageLen][uint(i)%pageLen] }

func (v *vector[T]) cap() int {
	if len(v.pages) == 1 {
		return len(v.pages[0])
	}
	return len(v.pages) * pageLen
}

func (v *vector[T]) push(x T) {
	switch {
	case v.len < v.cap():
	case v.len == 0:
		v.pages = [][]T{make([]T, 1)}
	case v.len < pageLen:
		first := make([]T, 2*v.len+1)
		copy(first, v.pages[0])
		v.pages[0] = first
	default:
		v.pages = append(v.pages, make([]T, pageLen))
	}
	*v.at(v.len) = x
	v.len++
}

func (v *vector[T]) pop() T {
	var zero T
	v.len--
	x := *v.at(v.len)
	*v.at(v.len) = zero
	switch {
	case v.len == 0:
		v.pages = nil
	case v.cap()-v.len > pageLen+pageLen/2: // the half page keeps a push from undoing this at once
		last := len(v.pages) - 1
		v.pages[last] = nil
		if v.pages = v.pages[:last]; last < cap(v.pages)/4 {
			v.pages = slices.Clone(v.pages)
		}
	}
	return x
}

func (v *vector[T]) bytes() int64 {
	return int64(v.cap())*sizeOf[T]() + int64(cap(v.pages))*sizeOf[[]T]()
}

func sizeOf[T any]() int64 {
	var x T
	return int64(unsafe.Sizeof(x))
}

// textBytes approximates what the allocator sets aside for s.
func textBytes(s string) int64 {
	n := int64(len(s))
	switch {
	case n <= 24:
		return (n + 7) &^ 7
	case n <= 256:
		return (n + 15) &^ 15
	}
	return n + n/16
}
