package table

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/quota/quota/internal/input/notes"
)

// A Dialect is a tool's way to quote and escape. The zero Dialect is detected.
type Dialect string

// The dialects.
const (
	Standard Dialect = "standard" // RFC 4180, as spreadsheets and COPY ... CSV write it
	Spark    Dialect = "spark"
	MySQL    Dialect = "mysql"    // INTO OUTFILE, with or without quotes, and mysql --batch
	Postgres Dialect = "postgres" // COPY's text format
	Plain    Dialect = "plain"    // no quotes and no escapes
)

// exportHeader is that of quota export, which writes the standard dialect.
const exportHeader = "user,day,files,bytes"

var (
	standard      = syntax{quotes: true}
	spark         = syntax{quotes: true, escapes: inQuotes}
	quotedEscaped = syntax{quotes: true, escapes: everywhere}
	escaped       = syntax{escapes: everywhere}
	plain         = syntax{}

	syntaxWords = map[syntax]string{
		standard:      "a quote in a quoted cell is doubled, and backslashes are text",
		spark:         "a backslash escapes inside quotes, as Spark and MySQL write it",
		quotedEscaped: "backslashes are escapes, as MySQL and PostgreSQL write them",
		escaped:       "quotes are text and backslashes are escapes, as MySQL and PostgreSQL write them",
		plain:         "quotes and backslashes are text",
	}

	errSwallows = errors.New("the lines after it are rows themselves: if quotes are only text, give --dialect plain or mysql, and if the lines are one cell, --dialect standard")
)

// ErrBackslash is the error for a row that the dialects read in different ways.
var ErrBackslash = errors.New("a backslash in the row may be an escape or text: choose with --dialect mysql, postgres, spark or standard")

// candidates returns the syntaxes that a file can have, the likeliest first.
func (d Dialect) candidates(separator byte) []syntax {
	switch {
	case d == Plain, separator == hiveSeparator:
		return []syntax{plain}
	case d == Standard:
		return []syntax{standard}
	case d == Spark:
		return []syntax{spark}
	case d == Postgres:
		return []syntax{escaped}
	case d == MySQL:
		return []syntax{quotedEscaped, escaped}
	case separator == '\t':
		return []syntax{quotedEscaped, standard, spark, escaped, plain}
	case separator == '|':
		return []syntax{standard, spark, quotedEscaped, escaped, plain}
	}
	return []syntax{standard, spark, quotedEscaped}
}

// A reading is the current record in one syntax.
type reading struct {
	syntax
	cells []Cell
	// The record has so many further lines and bytes.
	lines, size int
	err         error
	fatal       bool // since the error may have swallowed rows
}

// splitRecord sets the cells of the record that starts with the current line.
//
// A file's dialect shows only in the rows that have a quote or a backslash. Such
// a row is read in each syntax that is still possible. Those in which it is no
// row drop out, and so do those that disagree with the likeliest about a cell
// that is used.
func (r *Reader) splitRecord() error {
	line := r.Raw()
	hasQuote := r.lines.quoting && strings.IndexByte(line, '"') >= 0
	hasEscape := r.lines.quoting && strings.IndexByte(line, '\\') >= 0 && strings.Count(line, `\`) > strings.Count(line, `\N`)
	first, last := r.syntaxes[0], r.syntaxes[len(r.syntaxes)-1]
	if !hasEscape {
		first.escapes = nowhere
	}
	if len(r.syntaxes) == 1 || !hasEscape && (!hasQuote || first.quotes == last.quotes) {
		if r.cells, r.splitErr = first.split(line, r.separator, r.cells); r.splitErr == nil || !isOpen(r.splitErr) {
			return nil
		}
	}

	readings := make([]reading, len(r.syntaxes))
	for i, s := range r.syntaxes {
		readings[i] = r.readAs(s)
	}
	best := slices.IndexFunc(readings, func(g reading) bool { return g.err == nil })
	if best < 0 {
		// Those that read on in vain drop out, or each bad row would read as far again.
		r.narrow(readings, func(i int) bool { return i == 0 || readings[i].lines == 0 })
		return r.take(readings[0])
	}
	chosen := readings[best]
	disagrees := func(g reading) bool { return g.err == nil && !r.agree(g, chosen) }
	// Both kinds of backslash are common, but in TSV.
	if i := slices.IndexFunc(readings, disagrees); i >= 0 && readings[i].quotes == chosen.quotes && r.separator != '\t' {
		if !r.mayBeExport(chosen) {
			chosen.err = ErrBackslash
			return r.take(chosen)
		}
		r.opts.Notes.Warn("%s: backslashes were taken as text, as quota export writes them. If they are escapes, give --dialect mysql or spark", place(r.name, r.line))
	}
	if r.narrow(readings, func(i int) bool { return readings[i].err == nil && !disagrees(readings[i]) }) && (hasEscape || !chosen.quotes) {
		r.opts.Notes.Assume(notes.Format, "%s (--dialect)", syntaxWords[chosen.syntax])
	}
	return r.take(chosen)
}

// mayBeExport reports whether quota export could have written the record. It quotes
// only where it must.
func (r *Reader) mayBeExport(g reading) bool {
	return r.header == exportHeader && strings.Contains(r.raw, `"`) == strings.ContainsAny(g.cells[0].Text, `",`)
}

func isOpen(err error) bool { return errors.Is(err, errOpenQuote) || errors.Is(err, errOpenEscape) }

// narrow reports whether any syntax dropped out.
func (r *Reader) narrow(readings []reading, keep func(i int) bool) bool {
	r.syntaxes = r.syntaxes[:0]
	for i := range readings {
		if keep(i) {
			r.syntaxes = append(r.syntaxes, readings[i].syntax)
		}
	}
	return len(r.syntaxes) < len(readings)
}

func (r *Reader) take(g reading) error {
	if g.fatal {
		return r.fatal(g.err)
	}
	r.raw += r.lines.take(g.size, g.lines)
	r.cells, r.splitErr = g.cells, g.err
	return nil
}

// agree leaves out the flags of deletes, which read the same with or without
// their escapes.
func (r *Reader) agree(a, b reading) bool {
	return a.size == b.size && !slices.ContainsFunc(r.mapper.uses, func(u Use) bool {
		return u.Role != Deleted && a.cells[u.Position] != b.cells[u.Position]
	})
}

func (r *Reader) readAs(s syntax) reading {
	g := reading{syntax: s}
	if g.cells, g.err = s.split(r.Raw(), r.separator, nil); isOpen(g.err) {
		r.readOn(&g)
	}
	if g.err == nil {
		g.err = r.checkWidth(g.cells)
	}
	// CORP\bob has no backspace in it. The NULs that pad a BINARY are real.
	mayBeText := slices.ContainsFunc(r.syntaxes, func(s syntax) bool { return s.escapes != everywhere })
	if i, found := r.mapper.Position(User); g.err == nil && found && s.escapes == everywhere && mayBeText &&
		strings.Contains(r.raw, `\`) && strings.ContainsFunc(strings.TrimRight(g.cells[i].Text, "\x00"), unicode.IsControl) {
		g.err = ErrBackslash
	}
	return g
}

// readOn looks at the further lines of a record that has a line break in a cell.
func (r *Reader) readOn(g *reading) {
	open := g.err
	alone, _ := plain.split(r.Raw(), r.separator, nil)
	maySwallow := r.opts.Dialect != Standard && r.opts.Dialect != Spark && !strings.HasPrefix(r.header, `"`) && len(alone) >= r.widths[0]
	for g.fatal = true; isOpen(g.err); g.lines++ {
		line, err := r.lines.peek(g.size)
		switch g.size += len(line); {
		case errors.Is(err, io.EOF):
			err = fmt.Errorf("%w opens here and never closes", open)
		case err == nil && len(r.raw)+g.size > MaxRecord:
			err = fmt.Errorf("%w opens here, and %w", open, errTooLong)
		case err == nil && maySwallow && r.isRow(chomp(line), plain):
			err = fmt.Errorf("%w opens here and never closes on its line, and %w", open, errSwallows)
		}
		if err != nil {
			g.err, g.lines = err, g.lines+1
			return
		}
		start := "x"
		if errors.Is(g.err, errOpenQuote) {
			if start = `"`; !strings.Contains(line, `"`) {
				continue
			}
		}
		g.cells, g.err = g.split(start+chomp(line), r.separator, g.cells)
	}
	if g.cells, g.err = g.split(chomp(r.raw+r.lines.peeked(g.size)), r.separator, g.cells); g.err != nil {
		g.err = fmt.Errorf("%w opens here, and on line %d %w", open, r.line+g.lines, g.err)
	}
	g.fatal = g.err != nil
}

// isRow reports whether a line reads as a row by itself.
func (r *Reader) isRow(line string, s syntax) bool {
	cells, err := s.split(line, r.separator, nil)
	if err != nil || len(cells) < r.widths[0] {
		return false
	}
	row := rowReader{Mapper: r.mapper, cells: cells}
	row.fill(new(Row))
	return row.err == nil
}
