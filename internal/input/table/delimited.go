package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/text"
)

var separatorWords = map[byte]string{
	',': "CSV", ';': "CSV with semicolons", '\t': "TSV", '|': "text with bars", hiveSeparator: `Hive's text with \x01`,
}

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
		if err := r.refuseJSON(); err != nil {
			return err
		}
		for _, separator := range r.separators() {
			names := cellTexts(r.Raw(), separator)
			err := r.useHeader(names, separator)
			if err == nil {
				r.header = r.Raw()
				return r.checkTitles(titles)
			}
			if score := r.opts.Columns.known(names)<<16 + len(names); score > best {
				closest, best = r.fatal(r.whyNoHeader(names, err)), score
			}
		}
		if len(r.opts.Header) > 0 {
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

// whyNoHeader gives the error for the current line the remedy that suits that line.
func (r *Reader) whyNoHeader(names []string, err error) error {
	missing, lacks := errors.AsType[missingColumn](err)
	isTime := func(name string) bool {
		_, _, err := parseTime(name, DayFirst)
		return err == nil
	}
	switch {
	case isBinary(r.raw):
		return errors.New("it is binary, and no text: give CSV or JSON Lines")
	case lacks && r.opts.Columns.known(names) == 0 && (slices.ContainsFunc(names, isTime) || slices.ContainsFunc(names, isDigits)):
		missing.remedy = "this looks like a row and no header, so name the columns with --header"
		return missing
	case !utf8.ValidString(r.raw):
		return fmt.Errorf("%w; the line %w: %s", err, errEncoding, encodingRemedy)
	}
	return err
}

// refuseJSON explains a line of JSON among those that are no header.
func (r *Reader) refuseJSON() error {
	switch {
	case r.opts.Format != "":
	case objectStart.MatchString(r.raw):
		return r.fatal(errors.New("this is JSON, and the text above it is not: remove that text"))
	case len(r.opts.Header) == 0 && printedKey.MatchString(r.raw):
		return r.fatal(errors.New("this looks like a message that was printed after its key: give --format jsonl"))
	}
	return nil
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
		if r.isRow(t.text, standard) {
			return fmt.Errorf("%s: this row is above the header on line %d: move the header to the top", place(r.name, t.line), r.line)
		}
	}
	return nil
}

// useGivenHeader picks the separator that splits the first row as the given
// header needs, or failing that into the most cells.
func (r *Reader) useGivenHeader() error {
	var separator byte
	most := 0
	for _, candidate := range r.separators() {
		for _, s := range r.opts.Dialect.candidates(candidate) {
			cells, err := s.split(r.Raw(), candidate, nil)
			width := len(cells)
			if err == nil && width == len(r.opts.Header) {
				width = math.MaxInt
			}
			if width > most || separator == 0 {
				separator, most = candidate, width
			}
		}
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
		opts.Decimal = size.Either
	}
	if r.mapper, err = NewMapper(names, opts); err != nil {
		return err
	}
	named := len(names)
	for named > 0 && names[named-1] == "" {
		named--
	}
	r.separator, r.widths, r.syntaxes = separator, [3]int{named, len(names)}, opts.Dialect.candidates(separator)
	if len(r.opts.Header) == 0 && strings.HasPrefix(r.raw, `"`) && r.syntaxes[0].quotes {
		r.syntaxes = slices.DeleteFunc(r.syntaxes, func(s syntax) bool { return !s.quotes })
	}
	return nil
}

func cellTexts(line string, separator byte) []string {
	cells, err := standard.split(line, separator, nil)
	if errors.Is(err, ErrTooWide) {
		cells = append(cells, Cell{})
	}
	texts := make([]string, len(cells))
	for i, c := range cells {
		texts[i] = c.Text
	}
	return texts
}

// nextRow passes over empty rows, and the headers of files that were joined.
func (r *Reader) nextRow(row *Row) error {
	for {
		if err := r.nextLine(); err != nil {
			if errors.Is(err, io.EOF) {
				return cmp.Or(r.checkEnd(), err)
			}
			return err
		}
		if err := r.splitRecord(); err != nil {
			return err
		}
		if r.splitErr != nil || !allEmpty(r.cells) && r.Raw() != r.header {
			return r.located(r.setAsideFooter(row, r.mapCells(row)))
		}
	}
}

func (r *Reader) mapCells(row *Row) error {
	if r.splitErr != nil {
		return r.splitErr
	}
	if err := r.checkWidth(r.cells); err != nil {
		return err
	}
	if r.widths[2] == 0 {
		r.widths[2] = len(r.cells)
	}
	return r.mapper.read(row, r.cells, &r.lastTime)
}

func (r *Reader) explainText() {
	layout := cmp.Or(separatorWords[r.separator], "delimited text")
	if r.opts.Dialect != "" {
		layout += " in the " + string(r.opts.Dialect) + " dialect"
	}
	if r.header == "" {
		layout += " with no header"
	}
	r.opts.Notes.Assume(notes.Format, "%s, %s", layout, r.lines.packing)
}

// checkWidth refuses a row whose cells may have shifted. It allows empty cells
// at the end if the header or the first row has as many.
func (r *Reader) checkWidth(cells []Cell) error {
	named, width := r.widths[0], len(cells)
	fits := width >= named && (width == r.widths[1] || allEmpty(cells[named:]))
	if fits && (r.widths[2] == 0 || slices.Contains(r.widths[:], width)) {
		return nil
	}
	err := fmt.Errorf("the row has %s, and the header has %d", text.Plural(width, "cell"), named)
	if width > named {
		err = fmt.Errorf("%w: a value with %q in it needs quotes", err, r.separator)
	}
	return err
}

func allEmpty(cells []Cell) bool {
	return !slices.ContainsFunc(cells, func(c Cell) bool { return c.Text != "" })
}
