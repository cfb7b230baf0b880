package ingest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/folder"
	"github.com/quota/quota/internal/table"
	"github.com/quota/quota/internal/text"
)

const shownRejects = 10

// A checkedFile is a file as it was when it was read whole.
type checkedFile struct {
	folder.File
	digest string
}

// Files counts the files at paths, and those in folders, where a partition such as
// day=2026-03-01 stands for a column. It refuses the output of a job that has not
// finished, and a table format that keeps old files. It reads all files
// before it counts any, so that a bad row changes nothing. If the store cannot
// tell whether some rows counted, it goes on, and returns
// [quota.ErrOutcomeUnknown] at the end.
//
// A row without an id gets one from its position and the text of its whole
// file. The same file therefore counts once, under any name, and a file that was
// edited or appended to counts in full again.
func (in *Ingester) Files(ctx context.Context, paths ...string) error {
	files, err := in.check(ctx, paths)
	if err != nil {
		return err
	}
	return in.run(ctx, func(ctx context.Context, emit func(*batch) error) error {
		for _, file := range files {
			digest, err := in.scanFile(ctx, file, emit)
			if err != nil {
				return err
			}
			if digest != file.digest {
				return fmt.Errorf("%s changed while it was being counted: reconcile its days", text.Safe(file.Path))
			}
		}
		return nil
	})
}

func (in *Ingester) check(ctx context.Context, paths []string) ([]checkedFile, error) {
	listed, err := folder.List(paths, in.reading.Notes)
	if err != nil {
		return nil, err
	}
	in.decoder.checking = true
	defer func() { in.decoder.checking = false }()
	var (
		files  []checkedFile
		bad    badRows
		copies copies
	)
	for _, f := range listed {
		if !f.Info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is no regular file, and cannot be read twice", text.Safe(f.Path))
		}
		file, withoutID, borrowed := checkedFile{File: f}, int64(0), ""
		file.digest, err = in.scanFile(ctx, file, func(b *batch) error {
			in.checked += int64(b.records)
			in.opts.OnProgress(in.checked, in.done)
			if withoutID, borrowed = withoutID+b.withoutID, cmp.Or(borrowed, b.borrowed); !in.opts.SkipBad {
				bad.add(b.rejects)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		if files = append(files, file); withoutID > 0 {
			copies.add(file.digest+borrowed, f.Path)
		}
	}
	if len(copies.pairs) > 0 {
		in.reading.Notes.Warn("Files with the same rows and no ids count as one: %s", strings.Join(copies.pairs, "; "))
	}
	return files, bad.err("nothing was counted")
}

// copies finds the files whose rows get the same ids.
type copies struct {
	first map[string]string // the path for each content
	pairs []string
}

func (c *copies) add(content, path string) {
	switch first, found := c.first[content]; {
	case c.first == nil:
		c.first = map[string]string{content: path}
	case !found:
		c.first[content] = path
	case len(c.pairs) < shownRejects:
		c.pairs = append(c.pairs, text.Safe(first)+" and "+text.Safe(path))
	case len(c.pairs) == shownRejects:
		c.pairs = append(c.pairs, "…")
	}
}

// scanFile leaves out what was appended since the file's size was taken.
func (in *Ingester) scanFile(ctx context.Context, file checkedFile, emit func(*batch) error) (digest string, err error) {
	f, err := os.Open(file.Path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	s := scan{in: in, source: file.Path, partition: file.Partition, idPrefix: file.digest, emit: emit}
	return s.read(hookedReader{io.LimitReader(f, file.Info.Size()), ctx.Err})
}

// Stream counts the rows of r as they come, and holds none back while it waits
// for more. It stops at a bad row, with those before it counted. A row without
// an id counts each time that it is read. name is for messages.
//
// When ctx ends, Stream returns without waiting for a Read of r.
func (in *Ingester) Stream(ctx context.Context, name string, r io.Reader) error {
	return in.run(ctx, func(ctx context.Context, emit func(*batch) error) error {
		piped, pipe := io.Pipe()
		defer piped.Close()
		go func() {
			_, err := io.Copy(pipe, r)
			pipe.CloseWithError(err)
		}()
		defer context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })()

		s := scan{in: in, source: name, stopAtBad: !in.opts.SkipBad, emit: emit}
		_, err := s.read(hookedReader{piped, func() error {
			in.logNotes(slog.LevelWarn, "quota: check the input", in.reading.Notes.Warnings())
			return s.flush()
		}})
		return err
	})
}

// run counts one batch while produce decodes the next.
func (in *Ingester) run(ctx context.Context, produce func(ctx context.Context, emit func(*batch) error) error) error {
	producing, stop := context.WithCancel(ctx)
	defer stop()
	var (
		counting errgroup.Group
		spare    batch
		bad      badRows
	)
	err := produce(producing, func(b *batch) error {
		if err := counting.Wait(); err != nil {
			return err
		}
		*b, spare = spare, *b
		counting.Go(func() error {
			err := in.count(ctx, &spare, in.client.Import, in.opts.RetryFor)
			if err != nil {
				stop()
			}
			bad.add(spare.rejects)
			return err
		})
		return nil
	})
	switch err := cmp.Or(counting.Wait(), err); {
	case err != nil:
		return err
	case bad.unknown > 0:
		return fmt.Errorf("the input was read to its end, but for %s the %w", text.Plural(bad.unknown, "event"), quota.ErrOutcomeUnknown)
	case in.opts.SkipBad:
		return nil
	}
	return bad.err("the others were counted")
}

// A scan is one reading of a file or stream.
type scan struct {
	in        *Ingester
	source    string
	partition map[string]string
	idPrefix  string // for rows without an id; none if empty
	stopAtBad bool
	emit      func(*batch) error
	batch     batch
}

// read returns a digest of the rows' text, which leaves out how they were
// compressed, encoded and ended.
func (s *scan) read(input io.Reader) (digest string, err error) {
	reading := s.in.reading
	reading.Constants = s.partition
	r, err := table.NewReader(s.source, input, reading)
	if err != nil {
		return "", err
	}
	s.in.decoder.usePartition(s.partition)
	defer s.in.decoder.usePartition(nil)
	hash, buf := sha256.New(), fingerprint{}.with(r.Header())
	hash.Write(buf)
	for n := int64(0); err == nil; n++ {
		if err = s.next(r, n); err != nil {
			break
		}
		buf = buf[:0].with(r.Raw())
		hash.Write(buf)
		if s.batch.full() {
			err = s.flush()
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return shortID(hash.Sum(nil)), cmp.Or(s.flush(), err)
}

func (s *scan) next(r *table.Reader, n int64) error {
	var (
		row table.Row
		err error
		id  string
	)
	if r.IsJSON() {
		_, err = r.NextJSON()
	} else {
		row, err = r.Next()
	}
	if _, bad := errors.AsType[*table.RowError](err); err != nil && !bad {
		return err
	}
	if s.idPrefix != "" && row.ID == "" {
		id = s.idPrefix + strconv.FormatInt(n, 36)
	}
	b, d := &s.batch, s.in.decoder
	b.begin(record{s.source, r.Line(), r.Header(), r.Raw()})
	if r.IsJSON() {
		err = d.decode(b, id)
	} else if err == nil {
		err = d.addRow(b, row, id)
	}
	if err == nil {
		return nil
	}
	reject := b.current.reject(err)
	switch {
	case errors.Is(err, errSecondTable):
		return errors.New(reject.String())
	case s.stopAtBad:
		return fmt.Errorf("%w a row, and stopped there: %s", ErrRejected, reject)
	}
	b.rejects = append(b.rejects, reject)
	return nil
}

func (s *scan) flush() error {
	if s.batch.records == 0 {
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
	count, unknown int
	shown          strings.Builder
}

func (b *badRows) add(rejects []Reject) {
	for _, r := range rejects {
		if errors.Is(r.Err, quota.ErrOutcomeUnknown) {
			b.unknown++
		}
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
