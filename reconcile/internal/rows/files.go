package rows

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/folder"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

// A Decoder reads a regular file if it knows the format, and says whether it did.
type Decoder func(r *Reader, file *os.File, size int64) (bool, error)

// Files reads files and folders. What decode, if given, does not know is text.
func (r *Reader) Files(paths []string, decode Decoder) error {
	files, err := folder.List(paths, r.opts.Notes)
	if err != nil {
		return err
	}
	if err := refuseRepeats(files); err != nil {
		return err
	}
	inputs := make([]input, len(files))
	for i, f := range files {
		one := *r
		one.opts.Constants, one.input = f.Partition, input{name: f.Path, part: f.Task}
		if f.Info.Mode().IsRegular() {
			one.input.written = f.Info.ModTime()
		}
		if len(f.Partition) > 0 {
			one.input.part += fmt.Sprint(f.Partition)
		}
		if err := one.file(f, decode); err != nil {
			return err
		}
		if err := r.run.admit(one.input); err != nil {
			return err
		}
		inputs[i] = one.input
	}
	return refuseMerged(inputs)
}

// refuseRepeats finds a file that is reached twice.
func refuseRepeats(files []folder.File) error {
	type likeness struct{ size, modified int64 }
	seen := map[likeness][]os.FileInfo{}
	for _, f := range files {
		like := likeness{f.Info.Size(), f.Info.ModTime().UnixNano()}
		if slices.ContainsFunc(seen[like], func(other os.FileInfo) bool { return os.SameFile(f.Info, other) }) {
			return fmt.Errorf("%s is in the source twice", text.Safe(f.Path))
		}
		seen[like] = append(seen[like], f.Info)
	}
	return nil
}

func (r *Reader) file(f folder.File, decode Decoder) error {
	file, err := os.Open(f.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	if !f.Info.Mode().IsRegular() {
		return r.text(f.Path, file)
	}
	if decode != nil {
		if known, err := decode(r, file, f.Info.Size()); known || err != nil {
			return err
		}
	}
	r.opts.Reread = func() io.Reader { return io.NewSectionReader(file, 0, f.Info.Size()) }
	in, err := table.NewReader(f.Path, file, r.opts)
	switch {
	case err == nil:
		return drain(in, r.row)
	case len(r.opts.Header) > 0:
		return err
	}
	return r.headerless(file, f.Info.Size(), err)
}

// Stream reads text.
func (r *Reader) Stream(name string, content io.Reader) error {
	r.input = input{name: name}
	if err := r.text(name, content); err != nil {
		return err
	}
	return r.run.admit(r.input)
}

func (r *Reader) text(name string, content io.Reader) error {
	in, err := table.NewReader(name, content, r.opts)
	if err != nil {
		return err
	}
	return drain(in, r.row)
}

func drain(in *table.Reader, take func(table.Row) error) error {
	for {
		row, err := in.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			err = take(row)
		}
		if err != nil {
			return err
		}
	}
}

// headerless reads a file in the order of columns that an export has. If its
// first line is no such row, the error is noHeader.
func (r *Reader) headerless(file *os.File, size int64, noHeader error) error {
	for _, header := range [][]string{{"user", "day", "files", "bytes"}, {"user", "files", "bytes"}} {
		opts := r.opts
		opts.Header = header
		in, err := table.NewReader(file.Name(), io.NewSectionReader(file, 0, size), opts)
		if err != nil {
			continue
		}
		first, err := in.Next()
		if err == nil {
			err = r.drainGuessed(file.Name(), in, first)
		} else if errors.Is(err, table.ErrBackslash) {
			return err
		} else if bad, ok := errors.AsType[*table.RowError](err); !ok || bad.Column == "" || !strings.ContainsAny(in.Raw(), "0123456789") {
			continue // It has another width, or is a header after all.
		}
		if _, ok := errors.AsType[*table.RowError](err); ok {
			err = fmt.Errorf("%w; with no header, the columns were taken as %s: name others with --header", err, strings.Join(header, ","))
		}
		return err
	}
	return noHeader
}

// drainGuessed catches the files and the bytes in each other's place, and a date
// or a time in that of the files.
func (r *Reader) drainGuessed(name string, in *table.Reader, first table.Row) error {
	const leastDate = 1970_01_01
	var odd, all int
	take := func(row table.Row) error {
		if row.Files >= leastDate {
			return table.Locate(fmt.Errorf("%d looks like a date or a time, and no number of files", row.Files), name, in.Line())
		}
		if all++; row.Files > max(row.Bytes, -row.Bytes) && row.Bytes != 0 {
			odd++
		}
		return r.row(row)
	}
	err := take(first)
	if err == nil {
		err = drain(in, take)
	}
	if err == nil && odd > all/2 {
		err = table.Locate(errors.New("most rows have more files than bytes"), name, 0)
	}
	return err
}
