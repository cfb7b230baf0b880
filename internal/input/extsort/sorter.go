// Package extsort sorts more records than fit in memory, by user and then day.
package extsort

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/quota/quota"
)

const (
	defaultMemory = 8 << 20
	slotBytes     = 24
	runBuffer     = 16 << 10
)

// Compare is the order of a [Sorter].
func Compare(a, b quota.Key) int {
	return cmp.Or(strings.Compare(a.User, b.User), a.Day.Compare(b.Day))
}

// Options configure a [Sorter]. The zero value works.
type Options struct {
	// Dir holds the temporary file. Default [os.TempDir].
	Dir string
	// Memory is how many bytes of records are held before they are spilled.
	// Default 8 MiB. Reading back takes 16 KiB for each spill.
	Memory int
}

// A Sorter collects records and returns them in the order of their keys. Those
// with equal keys keep the order in which they came. It is not safe for
// concurrent use.
type Sorter[T any] struct {
	codec Codec[T]
	opts  Options

	// The records in memory hold no pointers, and so cost the collector nothing.
	arena   []byte
	slots   []slot
	encoder Encoder

	file     *os.File
	unlinked bool
	runEnds  []int64 // where in file each sorted run ends
}

// A slot locates a record, and settles most comparisons without reading it.
type slot struct {
	high, low  uint64 // the first 16 bytes of the user
	start, end uint32
}

// New returns an empty Sorter, which must be closed. opts may be nil.
func New[T any](codec Codec[T], opts *Options) *Sorter[T] {
	s := &Sorter[T]{codec: codec}
	if opts != nil {
		s.opts = *opts
	}
	s.opts.Memory = min(cmp.Or(s.opts.Memory, defaultMemory), 1<<30)
	return s
}

// Add takes a record. It must not be called after Sorted.
func (s *Sorter[T]) Add(v T) error {
	s.encoder.buf = s.encoder.buf[:0]
	key := s.codec.Encode(&s.encoder, v)
	var prefix [16]byte
	copy(prefix[:], key.User)
	start := len(s.arena)
	s.arena = append(appendKey(s.arena, key), s.encoder.buf...)
	s.slots = append(s.slots, slot{
		binary.BigEndian.Uint64(prefix[:8]), binary.BigEndian.Uint64(prefix[8:]), uint32(start), uint32(len(s.arena)),
	})
	if len(s.arena)+len(s.slots)*slotBytes < s.opts.Memory {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("spilling to a temporary file: %w", err)
	}
	return nil
}

// writeRun sorts the records in memory and moves them to w, each after its
// length.
func (s *Sorter[T]) writeRun(w io.Writer) error {
	slices.SortFunc(s.slots, func(a, b slot) int {
		if a.high != b.high {
			return cmp.Compare(a.high, b.high)
		}
		if a.low != b.low {
			return cmp.Compare(a.low, b.low)
		}
		return cmp.Or(split(s.arena[a.start:]).compare(split(s.arena[b.start:])), cmp.Compare(a.start, b.start))
	})
	out := bufio.NewWriterSize(w, 4*runBuffer)
	for _, at := range s.slots {
		record := binary.AppendUvarint(out.AvailableBuffer(), uint64(at.end-at.start))
		if _, err := out.Write(append(record, s.arena[at.start:at.end]...)); err != nil {
			return err
		}
	}
	s.arena, s.slots = s.arena[:0], s.slots[:0]
	return out.Flush()
}

func (s *Sorter[T]) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.opts.Dir, "quota-sort-"); err != nil {
			return err
		}
		// Where an open file can be removed, even a killed process leaves nothing.
		s.unlinked = os.Remove(s.file.Name()) == nil
	}
	if err := s.writeRun(s.file); err != nil {
		return err
	}
	end, err := s.file.Seek(0, io.SeekCurrent)
	s.runEnds = append(s.runEnds, end)
	return err
}

// Sorted returns the records in order. Each call starts from the first.
func (s *Sorter[T]) Sorted() *Iterator[T] {
	it := &Iterator[T]{codec: s.codec}
	if len(s.slots) > 0 {
		var last bytes.Buffer
		it.err = s.writeRun(&last)
		s.arena, s.slots = last.Bytes(), nil
	}
	var start int64
	for _, end := range s.runEnds {
		it.open(io.NewSectionReader(s.file, start, end-start))
		start = end
	}
	it.open(bytes.NewReader(s.arena))
	return it
}

// Close frees the records and removes the temporary file. It is safe to repeat.
func (s *Sorter[T]) Close() (err error) {
	if s.file != nil {
		err = s.file.Close()
		if !s.unlinked {
			err = errors.Join(err, os.Remove(s.file.Name()))
		}
	}
	*s = Sorter[T]{}
	return err
}
