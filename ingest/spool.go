package ingest

import (
	"context"
	"encoding/binary"
	"os"
	"slices"
	"time"
)

const (
	// spooledFrom is the size of a file from which reading it again costs more.
	spooledFrom = 1 << 20
	// spoolBytes is some 15 million events. The temporary folder may be in memory.
	spoolBytes = 1 << 30
)

// A spool keeps in a temporary file the events that were decoded to check files, so
// that those need not be read again. It is only a saving: after a failure it is empty.
type spool struct {
	file   *os.File
	size   int64
	failed bool
	buffer []byte
}

// A spooledBatch is where a batch's events are, and what else the batch had.
type spooledBatch struct {
	batch
	offset int64
	size   int
}

// put reports false for a batch that it does not keep.
func (s *spool) put(b *batch) (spooledBatch, bool) {
	if len(b.rejects) > 0 || b.withoutID > 0 || !s.open() {
		return spooledBatch{}, false
	}
	out := s.buffer[:0]
	for i := range b.events {
		e := &b.events[i]
		for _, n := range [...]int64{int64(e.origin), int64(b.records[e.origin].line), e.At.Unix(), int64(e.At.Nanosecond()), e.Delta.Files, e.Delta.Bytes} {
			out = binary.AppendVarint(out, n)
		}
		for _, text := range [...]string{e.User, e.ID, e.former} {
			out = append(binary.AppendVarint(out, int64(len(text))), text...)
		}
	}
	if s.buffer = out; s.size+int64(len(out)) > spoolBytes {
		return spooledBatch{}, false
	}
	if _, err := s.file.WriteAt(out, s.size); err != nil {
		s.close() // The store may need the room.
		return spooledBatch{}, false
	}
	kept := spooledBatch{batch{tally: b.tally, file: b.file, header: b.header, first: b.first}, s.size, len(out)}
	s.size += int64(len(out))
	return kept, true
}

func (s *spool) open() bool {
	if s.file == nil && !s.failed {
		var err error
		if s.file, err = os.CreateTemp("", "quota-ingest-"); err != nil {
			s.failed = true
		} else {
			_ = os.Remove(s.file.Name()) // Where that works, even a killed process leaves nothing.
		}
	}
	return !s.failed
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	*s = spool{failed: true}
}

// replay emits the batches as they were put, but for the text of their records.
func (s *spool) replay(ctx context.Context, batches []spooledBatch, emit func(*batch) error) error {
	var b batch
	for _, kept := range batches {
		if err := ctx.Err(); err != nil {
			return err
		}
		s.buffer = slices.Grow(s.buffer[:0], kept.size)[:kept.size]
		if _, err := s.file.ReadAt(s.buffer, kept.offset); err != nil {
			return err
		}
		kept.events, kept.records = b.events[:0], slices.Grow(b.records[:0], int(kept.read))[:kept.read]
		b = kept.batch
		for r := (fieldReader{bytes: s.buffer, text: string(s.buffer)}); r.at < len(r.bytes); {
			e := event{origin: int32(r.int())}
			b.records[e.origin] = record{source: b.file.Path, line: int(r.int())}
			e.At, e.Delta.Files, e.Delta.Bytes = time.Unix(r.int(), r.int()), r.int(), r.int()
			e.User, e.ID, e.former = r.string(), r.string(), r.string()
			b.events = append(b.events, e)
		}
		if err := emit(&b); err != nil {
			return err
		}
	}
	return nil
}

// A fieldReader has the same data twice, so that its strings share one allocation.
type fieldReader struct {
	bytes []byte
	text  string
	at    int
}

func (r *fieldReader) int() int64 {
	n, size := binary.Varint(r.bytes[r.at:])
	r.at += size
	return n
}

func (r *fieldReader) string() string {
	size := int(r.int())
	r.at += size
	return r.text[r.at-size : r.at]
}
