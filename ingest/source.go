package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"

	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

const shownRejects = 10

// Stream counts the rows of r as they come, and holds none back while it waits
// for more. It stops at a bad row, with those before it counted. A row without
// an id counts each time that it is read. name is for messages.
//
// When ctx ends, Stream returns without waiting for a Read of r.
func (in *Ingester) Stream(ctx context.Context, name string, r io.Reader) error {
	if err := in.chooseFinderPatiently(ctx); err != nil {
		return err
	}
	return in.importer(streamed).run(ctx, func(ctx context.Context, emit func(*batch) error) error {
		piped, pipe := io.Pipe()
		defer piped.Close()
		go func() {
			_, err := io.Copy(pipe, r)
			pipe.CloseWithError(err)
		}()
		defer context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })()

		s := scan{in: in, source: name, stopAtBad: !in.opts.SkipBad, emit: emit}
		return s.read(hookedReader{piped, func() error {
			in.logNotes(slog.LevelWarn, "quota: check the input", in.reading.Notes.Warnings())
			return s.flush()
		}})
	})
}

// A scan is one reading of a file or stream.
type scan struct {
	in        *Ingester
	source    string
	file      *checkedFile     // nil for a stream
	reread    func() io.Reader // nil for a stream
	idPrefix  string           // for rows without an id; none if empty
	stopAtBad bool
	emit      func(*batch) error
	batch     batch
	row       table.Row // room for each
	header    string
	number    int64 // of the next record
}

func (s *scan) read(input io.Reader) error {
	reading := s.in.reading
	if s.file != nil {
		reading.Constants, reading.Reread = s.file.Partition, s.reread
	}
	r, err := table.NewReader(s.source, input, reading)
	if err != nil {
		return err
	}
	s.header = r.Header()
	s.in.decoder.beginInput(reading)
	defer s.in.decoder.beginInput(s.in.reading)
	if r.IsJSON() && s.file != nil {
		err = prefetch(r, s.source, s.takeJSON)
	}
	for err == nil {
		err = s.next(r)
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return cmp.Or(s.flush(), err)
}

func (s *scan) next(r *table.Reader) error {
	if r.IsJSON() {
		text, err := r.NextJSON()
		if err != nil {
			return err
		}
		return s.takeJSON(s.in.decoder.parse(record{s.source, r.Line(), text}))
	}
	err := r.Read(&s.row)
	if err != nil && !isRowError(err) {
		return err
	}
	if id := s.begin(record{s.source, r.Line(), r.Raw()}); err == nil {
		err = s.in.decoder.addRow(&s.batch, &s.row, id)
	}
	return s.end(err)
}

func (s *scan) takeJSON(p *parsed) error {
	id := s.begin(p.record)
	return s.end(table.AdviseEncoding(s.in.decoder.decode(&s.batch, p, id), p.text))
}

// begin returns the id for a record that has none.
func (s *scan) begin(r record) (id string) {
	if b := &s.batch; b.read == 0 {
		b.file, b.header, b.first = s.file, s.header, s.number
	}
	if s.idPrefix != "" {
		id = rowID(s.idPrefix, s.number)
	}
	s.batch.begin(r)
	s.number++
	return id
}

// end takes the fault in the current record, if it has one.
func (s *scan) end(fault error) error {
	if fault != nil {
		if err := s.reject(fault); err != nil {
			return err
		}
	}
	if s.batch.full() {
		return s.flush()
	}
	return nil
}

func (s *scan) reject(err error) error {
	b := &s.batch
	reject := b.reject(err)
	switch {
	case errors.Is(err, errSecondTable), errors.Is(err, table.ErrContradiction):
		return errors.New(reject.String())
	case s.stopAtBad:
		return fmt.Errorf("%w a row, and stopped there: %s", ErrRejected, reject)
	}
	b.rejects = append(b.rejects, reject)
	return nil
}

func isRowError(err error) bool {
	_, is := errors.AsType[*table.RowError](err)
	return is
}

func (s *scan) flush() error {
	if s.batch.read == 0 {
		return nil
	}
	defer s.batch.reset()
	return s.emit(&s.batch)
}

// A hookedReader calls before ahead of each Read.
type hookedReader struct {
	io.Reader
	before func() error
}

func (r hookedReader) Read(p []byte) (int, error) {
	if err := r.before(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}

// badRows gathers rejects for an error.
type badRows struct {
	count int
	shown strings.Builder
}

func (b *badRows) add(rejects []Reject) {
	for _, r := range rejects {
		if b.count++; b.count <= shownRejects {
			b.shown.WriteString("\n  " + r.String())
		} else if b.count == shownRejects+1 {
			b.shown.WriteString("\n  …")
		}
	}
}

func (b *badRows) err(consequence string) error {
	if b.count == 0 {
		return nil
	}
	return fmt.Errorf("%w %s, and %s:%s", ErrRejected, text.Plural(b.count, "row"), consequence, &b.shown)
}
