package ingest

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/quota/quota/internal/input/table"
)

// A rereader reads a file's records again without decoding them.
type rereader struct {
	file   *checkedFile
	opened *os.File
	*table.Reader
	number int64 // of the next record
	err    error
}

func (r *rereader) open(ctx context.Context, file *checkedFile, reading table.Options) {
	r.close()
	*r = rereader{file: file}
	reading.Constants, reading.Notes = file.Partition, nil
	if r.opened, r.err = os.Open(file.Path); r.err == nil {
		r.Reader, r.err = table.NewReader(file.Path, file.content(ctx, r.opened), reading)
	}
}

func (r *rereader) close() {
	if r.opened != nil {
		r.opened.Close()
	}
}

// next reports whether there is another record, good or bad.
func (r *rereader) next() bool {
	switch {
	case r.err != nil:
		return false
	case r.IsJSON():
		_, r.err = r.NextJSON()
	default:
		_, r.err = r.Next()
	}
	if isRowError(r.err) {
		r.err = nil
	}
	r.number++
	return r.err == nil
}

// find returns the text of a record, or "" if the file no longer has it. Few events
// fail, so that is cheaper than keeping the text of all. Records are wanted in order.
func (r *rereader) find(file *checkedFile, number int64, reading table.Options) string {
	if r.file != file || number < r.number-1 {
		r.open(context.Background(), file, reading)
	}
	for r.number <= number {
		if !r.next() {
			return ""
		}
	}
	return strings.Clone(r.Raw())
}

// undecodedDigest returns the digest that a file has without [Options.Encoding], and
// its number of records. It is "" for a file that cannot be read so.
func undecodedDigest(ctx context.Context, file *checkedFile, reading table.Options) (digest string, records int64, err error) {
	var r rereader
	defer r.close()
	reading.Encoding, reading.Where = "", nil
	if r.open(ctx, file, reading); r.err != nil {
		return "", 0, ctx.Err()
	}
	d := newDigester(r.Header())
	for ; r.next(); records++ {
		d.add(r.Raw())
	}
	if !errors.Is(r.err, io.EOF) {
		return "", 0, ctx.Err()
	}
	return d.sum(), records, nil
}
