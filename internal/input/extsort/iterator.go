package extsort

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/quota/quota"
)

// An Iterator merges the sorted runs of a [Sorter], and works until that is
// closed.
type Iterator[T any] struct {
	codec   Codec[T]
	runs    []*run // those with a record left, the least record last
	opened  int
	user    string
	decoder Decoder
	err     error
}

type run struct {
	record
	order int
	in    *bufio.Reader
	buf   []byte
}

// Next returns the next record, or false at the end and after an error.
func (it *Iterator[T]) Next() (v T, ok bool) {
	if len(it.runs) == 0 || it.err != nil {
		return v, false
	}
	least := it.runs[len(it.runs)-1]
	it.runs = it.runs[:len(it.runs)-1]
	if it.user != string(least.user) {
		it.user = string(least.user)
	}
	it.decoder.buf = least.rest
	v = it.codec.Decode(&it.decoder, quota.Key{User: it.user, Day: dayAt(least.day)})
	it.advance(least)
	return v, true
}

// Err returns the error that ended the records early, if one did.
func (it *Iterator[T]) Err() error { return it.err }

func (it *Iterator[T]) open(r io.Reader) {
	it.opened++
	it.advance(&run{order: it.opened, in: bufio.NewReaderSize(r, runBuffer)})
}

// advance reads the next record of r, and puts r in its place among the runs.
func (it *Iterator[T]) advance(r *run) {
	size, err := binary.ReadUvarint(r.in)
	if errors.Is(err, io.EOF) {
		return
	}
	if err == nil {
		r.buf = slices.Grow(r.buf[:0], int(size))[:size]
		_, err = io.ReadFull(r.in, r.buf)
	}
	if err != nil {
		it.err = fmt.Errorf("reading a temporary file: %w", err)
		return
	}
	r.record = split(r.buf)
	at, _ := slices.BinarySearchFunc(it.runs, r, func(a, b *run) int {
		return cmp.Or(b.compare(a.record), cmp.Compare(b.order, a.order))
	})
	it.runs = slices.Insert(it.runs, at, r)
}
