package table

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/quota/quota/internal/text"
)

const hiveSeparator = '\x01'

var (
	errOpenQuote  = errors.New("a quote is not closed")
	errStrayQuote = errors.New("text follows a closing quote: write a quote inside a quoted cell twice")
)

func (r *Reader) separators() []byte {
	switch {
	case r.opts.Separator != 0:
		return []byte{r.opts.Separator}
	case r.opts.Format == TSV:
		return []byte{'\t'}
	}
	return []byte{hiveSeparator, '\t', ',', ';', '|'}
}

// findHeader takes the first line that names the needed columns, with whatever
// separator it takes. If none does, it explains the line that came closest.
func (r *Reader) findHeader() error {
	var (
		closest error
		titles  []title
	)
	best := -1
	for range maxTitleLines {
		if r.opts.Format == "" && objectStart.MatchString(r.raw) {
			return fmt.Errorf("%s: this is JSON, and the text above it is not: to pass over that, give --format jsonl --skip-bad", place(r.name, r.line))
		}
		for _, separator := range r.separators() {
			names := cellTexts(r.Raw(), separator)
			err := r.useHeader(names, separator)
			if err == nil {
				r.header = r.Raw()
				return r.checkTitles(titles)
			}
			if score := r.opts.Columns.known(names)<<16 + len(names); score > best {
				if !utf8.ValidString(r.raw) {
					err = fmt.Errorf("%w; the line %w", err, errEncoding)
				}
				closest, best = r.fatal(err), score
			}
		}
		if r.opts.Header != nil {
			return r.useGivenHeader()
		}
		if len(r.raw) <= bufferSize {
			titles = append(titles, title{r.line, r.Raw()})
		}
		if err := r.nextLine(); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	return closest
}

// A title is a line above the header.
type title struct {
	line int
	text string
}

// checkTitles refuses a title that reads as a row, as in a file that was sorted
// with its header.
func (r *Reader) checkTitles(titles []title) error {
	for _, t := range titles {
		cells, err := splitCells(t.text, r.separator, nil)
		if err != nil || len(cells) < r.widths[0] {
			continue
		}
		if _, err := r.mapper.Row(cells); err == nil {
			return fmt.Errorf("%s: this row is above the header on line %d: move the header to the top", place(r.name, t.line), r.line)
		}
	}
	return nil
}

// useGivenHeader picks the separator that splits the first row as the given
// header needs, or failing that into the most cells.
func (r *Reader) useGivenHeader() error {
	separators := r.separators()
	width := func(separator byte) int { return len(cellTexts(r.Raw(), separator)) }
	separator := slices.MaxFunc(separators, func(a, b byte) int { return width(a) - width(b) })
	if i := slices.IndexFunc(separators, func(s byte) bool { return width(s) == len(r.opts.Header) }); i >= 0 {
		separator = separators[i]
	}
	if err := r.useHeader(r.opts.Header, separator); err != nil {
		return r.fatal(err)
	}
	r.unread = r.raw
	return nil
}

func (r *Reader) useHeader(names []string, separator byte) (err error) {
	opts := r.opts
	if separator == ';' && opts.Decimal == "" {
		opts.Decimal = eitherMark
	}
	if r.mapper, err = NewMapper(names, opts); err != nil {
		return err
	}
	named := len(names)
	for named > 0 && names[named-1] == "" {
		named--
	}
	r.separator, r.widths = separator, [3]int{named, len(names)}
	return nil
}

func cellTexts(line string, separator byte) []string {
	cells, _ := splitCells(line, separator, nil)
	texts := make([]string, len(cells))
	for i, c := range cells {
		texts[i] = c.Text
	}
	return texts
}

// nextCells passes over empty rows, and the headers of files that were joined.
func (r *Reader) nextCells() ([]Cell, error) {
	for {
		if err := r.nextLine(); err != nil {
			return nil, err
		}
		var err error
		if r.cells, err = splitCells(r.Raw(), r.separator, r.cells); errors.Is(err, errOpenQuote) {
			if err := r.finishQuoted(); err != nil {
				return nil, err
			}
		} else if err != nil {
			return nil, Locate(err, r.name, r.line)
		}
		if !allEmpty(r.cells) && r.Raw() != r.header {
			return r.cells, r.checkWidth()
		}
	}
}

// finishQuoted reads the further lines of a row that has a line break in a
// cell. A fault here is fatal, since a stray quote may have swallowed rows.
func (r *Reader) finishQuoted() error {
	record := []byte(r.raw)
	for err := errOpenQuote; errors.Is(err, errOpenQuote); {
		var line string
		if line, err = r.continuation(len(record), "a quote"); err != nil {
			return err
		}
		record = append(record, line...)
		r.cells, err = splitCells(`"`+chomp(line), r.separator, r.cells)
	}
	r.raw = string(record)
	var err error
	if r.cells, err = splitCells(r.Raw(), r.separator, r.cells); err != nil {
		return r.fatal(fmt.Errorf("a quote opens here, and on line %d %w", r.lines.number, err))
	}
	return nil
}

// checkWidth refuses a row whose cells may have shifted. It allows empty cells
// at the end if the header or the first row has as many.
func (r *Reader) checkWidth() error {
	named, width := r.widths[0], len(r.cells)
	fits := width >= named && (width == r.widths[1] || allEmpty(r.cells[named:]))
	if fits && r.widths[2] == 0 {
		r.widths[2] = width
	}
	if fits && slices.Contains(r.widths[:], width) {
		return nil
	}
	err := fmt.Errorf("the row has %s, and the header has %d", text.Plural(width, "cell"), named)
	if width > named {
		err = fmt.Errorf("%w: a value with %q in it needs quotes", err, r.separator)
	}
	return Locate(err, r.name, r.line)
}

func allEmpty(cells []Cell) bool {
	return !slices.ContainsFunc(cells, func(c Cell) bool { return c.Text != "" })
}

// splitCells reuses the room in cells. Spaces around a cell are dropped, and
// those inside quotes are kept.
func splitCells(line string, separator byte, cells []Cell) ([]Cell, error) {
	cells = cells[:0]
	for more := true; more; {
		field := line
		if end := strings.IndexByte(line, separator); end >= 0 {
			field = line[:end]
		}
		cell := Cell{sheet, strings.TrimSpace(field)}
		switch {
		case cell.Text == `\N`, cell.Text == "NULL" && separator != hiveSeparator:
			cell.Kind = Null
		case separator == hiveSeparator:
			cell = Cell{Exact, field}
		case strings.HasPrefix(cell.Text, `"`):
			var err error
			if cell.Text, line, err = cutQuoted(line[strings.IndexByte(line, '"')+1:]); err != nil {
				return cells, err
			}
			if field, _, _ = strings.Cut(line, string(rune(separator))); strings.TrimSpace(field) != "" {
				return cells, errStrayQuote
			}
		}
		cells = append(cells, cell)
		if more = len(field) < len(line); more {
			line = line[len(field)+1:]
		}
	}
	return cells, nil
}

// cutQuoted splits s, which follows an opening quote, at the closing one.
func cutQuoted(s string) (value, rest string, err error) {
	for end := 0; ; end += 2 {
		i := strings.IndexByte(s[end:], '"')
		if i < 0 {
			return "", "", errOpenQuote
		}
		if end += i; !strings.HasPrefix(s[end+1:], `"`) {
			return strings.ReplaceAll(s[:end], `""`, `"`), s[end+1:], nil
		}
	}
}
