package ingest

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"os"
	"strings"

	"github.com/quota/quota/internal/input/folder"
	"github.com/quota/quota/internal/text"
)

// A checkedFile is a file as it was when it was read whole.
type checkedFile struct {
	folder.File
	tally
	digest   string
	borrowed string
	plan
	// sums, unless nil, are all that it counts for, so it need not be read again.
	sums *summer
	// spooled, unless nil, is all of its batches, to the same end.
	spooled []spooledBatch
}

// Files counts the files at paths, and those in folders, where a partition such as
// day=2026-03-01 stands for a column. It refuses the output of a job that has not
// finished, and a table format that keeps old files. It reads all files
// before it counts any, so that a bad row changes nothing. If the store cannot
// tell whether some rows counted, it goes on, and returns
// [quota.ErrOutcomeUnknown] at the end.
//
// Rows without an id are known by their positions and the text of their whole
// file. The same file therefore counts once, under any name, and a file that was
// edited or appended to counts in full again. A later run that selects other such
// rows counts only the new ones, or fails with [ErrOtherRows].
func (in *Ingester) Files(ctx context.Context, paths ...string) error {
	if err := in.chooseFinderPatiently(ctx); err != nil {
		return err
	}
	var kept spool
	defer kept.close()
	files, err := in.check(ctx, paths, &kept)
	if err != nil {
		return err
	}
	for _, file := range files {
		if err := in.begin(ctx, file); err != nil {
			return err
		}
	}
	s := in.importer(whenFull)
	err = s.run(ctx, func(ctx context.Context, emit func(*batch) error) error {
		for _, file := range files {
			if err := in.emitFile(ctx, file, &kept, emit); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && s.failed == 0 {
		in.finish(ctx, files)
	}
	return err
}

func (in *Ingester) check(ctx context.Context, paths []string, spool *spool) ([]*checkedFile, error) {
	listed, err := folder.List(paths, in.reading.Notes)
	if err != nil {
		return nil, err
	}
	defer func() { in.decoder.checking = false }()
	var (
		files  []*checkedFile
		bad    badRows
		copies copies
		kept   int // bytes of sums
	)
	for _, f := range listed {
		if !f.Info.Mode().IsRegular() {
			return nil, fmt.Errorf("%s is no regular file, and cannot be read twice", text.Safe(f.Path))
		}
		file := &checkedFile{File: f}
		found, err := in.checkFile(ctx, file, spool, &bad)
		if err == nil && bad.count == 0 {
			err = in.choosePlan(ctx, file, found)
		}
		if err != nil {
			return nil, err
		}
		if file.method != byRow && found.onlySums && kept+found.sums.size <= sumsBytes {
			file.sums, kept = &found.sums, kept+found.sums.size
			file.sums.index, file.sums.ofDay = nil, nil
		}
		if files = append(files, file); file.withoutID > 0 {
			copies.add(file.digest+file.borrowed, f.Path)
		}
	}
	if len(copies.pairs) > 0 {
		in.reading.Notes.Warn("Files with the same rows and no ids count as one: %s", strings.Join(copies.pairs, "; "))
	}
	return files, bad.err("nothing was counted")
}

// A survey is what the check of a file found among its rows without ids.
type survey struct {
	sums     summer
	samples  sampler
	onlySums bool // the sums are whole, and the file has nothing else to count or report
}

func (in *Ingester) checkFile(ctx context.Context, file *checkedFile, spool *spool, bad *badRows) (found *survey, err error) {
	found = &survey{onlySums: true}
	spooling := in.finder != nil && file.Info.Size() >= spooledFrom
	in.decoder.checking = !spooling
	file.digest, err = in.scanFile(ctx, file, "", func(b *batch) error {
		in.checked += b.read
		in.opts.OnProgress(in.checked, in.done)
		file.merge(b.tally)
		if file.borrowed = cmp.Or(file.borrowed, b.borrowed); !in.opts.SkipBad {
			bad.add(b.rejects)
		}
		if in.finder == nil {
			return nil
		}
		if spooling {
			var kept spooledBatch
			kept, spooling = spool.put(b)
			if file.spooled = append(file.spooled, kept); !spooling {
				file.spooled = nil
			}
		}
		found.samples.take(b)
		found.sums.take(b)
		if found.onlySums = found.onlySums && len(b.events)+len(b.rejects) == 0 && !found.sums.full(); found.sums.full() {
			found.sums.reset()
		}
		return nil
	})
	return found, err
}

func (in *Ingester) emitFile(ctx context.Context, file *checkedFile, spool *spool, emit func(*batch) error) error {
	if file.spooled != nil && !spool.failed {
		return spool.replay(ctx, file.spooled, emit)
	}
	if sums := file.sums; sums != nil {
		file.sums = nil
		return cmp.Or(in.emitSums(file, sums, emit), emit(&batch{tally: file.tally}))
	}
	var sums summer
	digest, err := in.scanFile(ctx, file, file.rowPrefix, func(b *batch) error {
		if file.method != byRow {
			sums.take(b)
		}
		if err := emit(b); err != nil || !sums.full() {
			return err
		}
		return in.emitSums(file, &sums, emit)
	})
	switch {
	case err != nil:
		return err
	case digest != file.digest:
		return fmt.Errorf("%s changed while it was being counted: reconcile its days", text.Safe(file.Path))
	}
	return in.emitSums(file, &sums, emit)
}

// scanFile gives rows without an id one that starts with idPrefix, unless that is empty.
func (in *Ingester) scanFile(ctx context.Context, file *checkedFile, idPrefix string, consume func(*batch) error) (digest string, err error) {
	f, err := os.Open(file.Path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	var d *digester
	emit, wait := inBackground(func(b *batch) error {
		if d == nil {
			d = newDigester(b.header)
		}
		for i := range b.records {
			d.add(b.records[i].text)
		}
		return consume(b)
	})
	s := scan{in: in, source: file.Path, file: file, idPrefix: idPrefix, emit: emit}
	s.reread = func() io.Reader { return file.content(ctx, f) }
	err = s.read(file.content(ctx, f))
	if err = cmp.Or(wait(), err); err != nil || d == nil {
		return "", err
	}
	return d.sum(), nil
}

// content leaves out what was appended since the file's size was taken.
func (file *checkedFile) content(ctx context.Context, f *os.File) io.Reader {
	return hookedReader{io.NewSectionReader(f, 0, file.Info.Size()), ctx.Err}
}

// A digester hashes a file's records, which leaves out how they were compressed,
// encoded and ended.
type digester struct {
	hash    hash.Hash
	pending fingerprint
}

func newDigester(header string) *digester {
	return &digester{sha256.New(), fingerprint{}.with(header)}
}

func (d *digester) add(record string) {
	const enough = 16 << 10
	if d.pending = d.pending.with(record); len(d.pending) >= enough {
		d.hash.Write(d.pending)
		d.pending = d.pending[:0]
	}
}

func (d *digester) sum() string {
	d.hash.Write(d.pending)
	return shortID(d.hash.Sum(nil))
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
