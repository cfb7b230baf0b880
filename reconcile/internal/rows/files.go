package rows

import (
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quota/quota/internal/table"
	"github.com/quota/quota/internal/text"
)

// A Decoder reads a regular file if it knows the format, and says whether it did.
type Decoder func(r *Reader, file *os.File, size int64) (bool, error)

// traps are the names that mark a folder whose parts do not add up to a table.
var traps = []struct{ name, meaning string }{
	{"_temporary", "the job that writes it has not finished"},
	{"_delta_log", "it is a Delta table, which keeps old versions of its rows: export it first"},
	{".hoodie", "it is a Hudi table, which keeps old versions of its rows: export it first"},
}

// Files reads files and folders. What decode, if given, does not know is text.
func (r *Reader) Files(paths []string, decode Decoder) error {
	files, err := list(paths)
	if err != nil {
		return err
	}
	for _, path := range files {
		part := *r
		part.opts.Constants = partition(path)
		if err := part.file(path, decode); err != nil {
			return err
		}
	}
	return nil
}

// list refuses a file that is reached twice, and so would count twice.
func list(paths []string) (files []string, err error) {
	type likeness struct{ size, modified int64 }
	seen := map[likeness][]os.FileInfo{}
	for _, path := range paths {
		found, err := parts(path)
		if err != nil {
			return nil, err
		}
		for _, file := range found {
			info, err := os.Stat(file)
			if err != nil {
				return nil, err
			}
			like := likeness{info.Size(), info.ModTime().UnixNano()}
			for _, other := range seen[like] {
				if os.SameFile(info, other) {
					return nil, fmt.Errorf("%s is in the source twice", text.Safe(file))
				}
			}
			seen[like] = append(seen[like], info)
		}
		files = append(files, found...)
	}
	return files, nil
}

// parts returns the data files at or under path.
func parts(path string) ([]string, error) {
	files, err := table.List(path)
	if err != nil || slices.Equal(files, []string{path}) {
		return files, err
	}
	folders := []string{path}
	for _, file := range files {
		folders = append(folders, filepath.Dir(file))
	}
	for _, folder := range slices.Compact(folders) {
		for _, trap := range traps {
			if _, err := os.Stat(filepath.Join(folder, trap.name)); err == nil {
				return nil, fmt.Errorf("%s has %s in it, so %s", text.Safe(folder), trap.name, trap.meaning)
			}
		}
	}
	if len(files) == 0 {
		return nil, fmt.Errorf("%s: the folder has no data files", text.Safe(path))
	}
	return files, nil
}

// partition returns the columns that folders such as day=2026-03-01 stand for.
func partition(path string) map[string]string {
	columns := map[string]string{}
	for folder := range strings.SplitSeq(filepath.ToSlash(filepath.Dir(path)), "/") {
		name, value, ok := strings.Cut(folder, "=")
		if !ok {
			continue
		}
		if plain, err := url.PathUnescape(value); err == nil {
			value = plain
		}
		if value == "__HIVE_DEFAULT_PARTITION__" { // null
			value = ""
		}
		columns[strings.ToLower(name)] = value
	}
	if year, month, day := columns["year"], columns["month"], columns["day"]; year != "" && month != "" && day != "" && len(day) <= 2 {
		columns["day"] = year + "-" + month + "-" + day
	}
	delete(columns, "id") // As an event id, it would make one row of a user's many.
	return columns
}

func (r *Reader) file(path string, decode Decoder) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return r.Stream(path, file)
	}
	if decode != nil {
		if known, err := decode(r, file, info.Size()); known || err != nil {
			return err
		}
	}
	in, err := table.NewReader(path, file, r.opts)
	switch {
	case err == nil:
		return drain(in, r.row)
	case r.opts.Header != nil:
		return err
	}
	return r.headerless(file, info.Size(), err)
}

// Stream reads text.
func (r *Reader) Stream(name string, input io.Reader) error {
	in, err := table.NewReader(name, input, r.opts)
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
		} else if bad, ok := errors.AsType[*table.RowError](err); !ok || bad.Column == "" || !strings.ContainsAny(in.Raw(), "0123456789") {
			continue // It has another width, or is a header after all.
		}
		if _, ok := errors.AsType[*table.RowError](err); ok {
			err = fmt.Errorf("%w; with no header, the columns were taken as %s: name others with --header", err, strings.Join(header, ","))
		}
		return err
	}
	if strings.Contains(noHeader.Error(), "--columns") {
		return fmt.Errorf("%w; if it has no header row, name the columns with --header", noHeader)
	}
	return noHeader
}

// drainGuessed catches the files and the bytes in each other's place.
func (r *Reader) drainGuessed(name string, in *table.Reader, first table.Row) error {
	var odd, all int
	take := func(row table.Row) error {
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
