package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/quota/quota/internal/input/notes"
)

var (
	jsonStart   = regexp.MustCompile(`^\s*(\{\s*("|\}|$)|\[\s*(\{|\]|$)|null\s*$)`)
	objectStart = regexp.MustCompile(`^\s*\{\s*"[^"]*"\s*:`)
	printedKey  = regexp.MustCompile(`\t\{\s*"(before|schema|data|database)"\s*:.*\}\s*$`)
	// documentStart begins JSON whose values do not keep to a line each.
	documentStart = regexp.MustCompile(`^\s*(\[\s*(\{|\]|$)|\{\s*$)`)
)

// A Reader reads the rows of one input. It reads no further ahead than it must,
// so it suits a pipe.
type Reader struct {
	name   string
	opts   Options
	lines  *lines
	unread string // a line, or the rest of one, to read before the next

	line int    // where the current record starts
	raw  string // its text

	// For delimited text.
	separator   byte
	header      string
	mapper      *Mapper
	widths      [3]int   // the header's named cells, all its cells, and the first row's
	syntaxes    []syntax // those that every row so far allows
	cells       []Cell
	splitErr    error
	runningSums runningSums
	lastTime    lastTime

	// For JSON.
	objects    *ObjectMapper
	document   bool
	openArrays int
	object     Object
}

// NewReader reads r as far as its header. name is for messages. Input with
// nothing in it has no rows, and is no error.
func NewReader(name string, r io.Reader, opts Options) (*Reader, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	reader := &Reader{name: name, opts: opts}
	var err error
	if reader.lines, err = openLines(name, r, opts.Encoding); err != nil {
		return nil, reader.fatal(err)
	}
	switch err := reader.nextLine(); {
	case errors.Is(err, io.EOF):
		return reader, nil
	case err != nil:
		return nil, err
	}
	if opts.Format == JSONL || opts.Format == "" && jsonStart.MatchString(reader.raw) {
		reader.objects = NewObjectMapper(opts)
		reader.document = documentStart.MatchString(reader.raw)
		reader.unread = reader.raw
		opts.Notes.Assume(notes.Format, "JSON, %s", reader.lines.packing)
		return reader, nil
	}
	if err := reader.findHeader(); err != nil {
		return nil, err
	}
	reader.explainText()
	return reader, nil
}

// Next returns the next row, which may be one to skip, or io.EOF. After a [*RowError] it can be called
// again; any other error is the end.
func (r *Reader) Next() (row Row, err error) {
	if err = r.Read(&row); err != nil {
		return Row{}, err
	}
	return row, nil
}

// Read is Next without the copying. After an error, row means nothing.
func (r *Reader) Read(row *Row) error {
	if !r.IsJSON() {
		return r.nextRow(row)
	}
	for {
		value, err := r.NextJSON()
		if err != nil {
			return err
		}
		if r.object, err = ParseObject(value, r.object); err != nil {
			return r.located(err)
		}
		if r.object == nil {
			if err := r.objects.Tombstone(); err != nil {
				return r.located(err)
			}
			continue
		}
		// With paths, the image in a change event would pass for a row.
		if *row, err = r.objects.Row(r.object); err != nil || r.objects.namesPaths {
			err = cmp.Or(refuseChange(r.object), err)
		}
		return r.located(err)
	}
}

// IsJSON reports whether the input is JSON.
func (r *Reader) IsJSON() bool { return r.objects != nil }

// NextJSON is Next for a caller that makes its own sense of JSON input. It
// returns the text of a value, unchecked.
func (r *Reader) NextJSON() (string, error) {
	next := r.nextLine
	if r.document {
		next = r.nextInDocument
	}
	if err := next(); err != nil {
		return "", err
	}
	return r.Raw(), nil
}

// Line returns the line on which the last row, good or bad, began.
func (r *Reader) Line() int { return r.line }

// Raw returns the text of the last row, good or bad, without its line ending.
func (r *Reader) Raw() string { return chomp(r.raw) }

// Header returns the text of the header row, if there is one.
func (r *Reader) Header() string { return r.header }

// nextLine starts a record at the next line that is not blank.
func (r *Reader) nextLine() (err error) {
	r.raw, r.unread = r.unread, ""
	for err == nil && isBlank(r.raw) {
		r.raw, err = r.lines.next()
	}
	r.line = r.lines.number
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return r.fatal(err)
}

// isBlank also allows the Ctrl-Z with which DOS tools end a file.
func isBlank(line string) bool {
	if line != "" && line[0] > ' ' && line[0] < utf8.RuneSelf {
		return false
	}
	line = strings.TrimSpace(line)
	return line == "" || line == "\x1a"
}

// continuation returns a further line of an object that has size bytes so far.
func (r *Reader) continuation(size int) (string, error) {
	line, err := r.lines.next()
	switch {
	case errors.Is(err, io.EOF):
		err = errors.New("an object opens here and never closes")
	case err == nil && size+len(line) > MaxRecord:
		err = fmt.Errorf("an object opens here, and %w", errTooLong)
	}
	if err != nil {
		return "", r.fatal(err)
	}
	return line, nil
}

func (r *Reader) located(err error) error {
	if err != nil {
		return Locate(AdviseEncoding(err, r.raw), r.name, r.line)
	}
	return nil
}

func (r *Reader) fatal(err error) error {
	return fmt.Errorf("%s: %w", place(r.name, r.line), err)
}
