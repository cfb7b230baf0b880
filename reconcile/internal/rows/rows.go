// Package rows turns files, folders of parts and typed columns into the records
// of a reconciliation. It is apart from package reconcile so that package
// parquet can share it.
package rows

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

// Layout converts to and from reconcile.Layout.
type Layout struct {
	Columns   string
	Header    []string
	Format    string
	Encoding  string
	DateOrder string
	Decimal   string
	UploadDay bool

	Dialect        string
	Where          []string
	SourceLocation *time.Location
	UploadsOnly    bool

	UserPattern string
	Ignore      []string
}

// Record converts to and from reconcile.Record.
type Record struct {
	quota.Key
	quota.Usage
	ID string
}

// A Reader passes on the records of its input, and stops at the first bad row.
type Reader struct {
	opts  table.Options
	emit  func(Record) error
	run   *Run
	input input // the one being read
}

// NewReader checks the layout, which may be nil.
func NewReader(ctx context.Context, l *Layout, loc *time.Location, emit func(Record) error) (*Reader, error) {
	l = cmp.Or(l, &Layout{})
	run := runOf(ctx)
	columns, badColumns := table.ParseColumns(l.Columns)
	where, badWhere := table.ParseConditions(l.Where)
	pattern, badPattern := table.ParseUserPattern(l.UserPattern)
	opts := table.Options{
		Format: table.Format(l.Format), Encoding: l.Encoding, Dialect: table.Dialect(l.Dialect),
		Columns: columns, Where: where, NullIsZero: true, UploadsOnly: l.UploadsOnly && !run.Totals, UploadDay: l.UploadDay, Timeless: run.Totals,
		Location: loc, SourceLocation: l.SourceLocation, DateOrder: table.DateOrder(l.DateOrder), Decimal: size.Mark(l.Decimal),
		Header: l.Header, UserPattern: pattern, Ignore: l.Ignore, Notes: &run.Notes,
	}
	if err := cmp.Or(badColumns, badWhere, badPattern, opts.Validate()); err != nil {
		return nil, fmt.Errorf("%w: %w", quota.ErrInvalid, err)
	}
	return &Reader{opts: opts, emit: emit, run: run}, nil
}

// row emits an upload and its soft delete, as package ingest counts them.
func (r *Reader) row(row table.Row) error {
	if row.Skip != 0 {
		if row.Skip != table.Footer {
			r.input.skipped++
		}
		return nil
	}
	if r.run.Totals {
		row.Day = quota.TotalDay()
	}
	r.input.digest.add(row)
	record := Record{row.Key, row.Usage, row.ID}
	err := r.emit(record)
	if err != nil || row.Deleted.IsZero() {
		return err
	}
	if record.Usage, err = (quota.Usage{}).Sub(row.Usage); err != nil {
		return err
	}
	if !r.opts.UploadDay {
		record.Day = row.Deleted
	}
	if record.ID != "" {
		record.ID += "\xff" // No id in a row has that byte.
	}
	return r.emit(record)
}

// Result reads one result of a query. Those of two shards may well be equal.
func (r *Reader) Result(read func() error) error {
	// The session gives times in its own zone, whatever their columns are called.
	r.opts.SourceLocation = cmp.Or(r.opts.SourceLocation, r.opts.Location)
	r.input = input{part: r.run.nextResult()}
	r.input.name = "the query's " + r.input.part
	if err := read(); err != nil {
		return err
	}
	return r.run.admit(r.input)
}

// A Grid reads rows that arrive as cells.
type Grid struct {
	*table.Mapper
	reader *Reader
	name   string
	rows   int
}

// Grid finds the role of each column. name is for messages, and format for the notes.
func (r *Reader) Grid(name, format string, columns []string) (*Grid, error) {
	r.opts.Notes.Assume(notes.Format, "%s", format)
	mapper, err := table.NewMapper(columns, r.opts)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", text.Safe(name), err)
	}
	return &Grid{Mapper: mapper, reader: r, name: name}, nil
}

// Row takes the next row.
func (g *Grid) Row(cells []table.Cell) error {
	g.rows++
	row, err := g.Mapper.Row(cells)
	if err != nil {
		return fmt.Errorf("%s: row %d: %w", text.Safe(g.name), g.rows, err)
	}
	return g.reader.row(row)
}

// Time returns the cell for an instant, or else for what a wall clock showed.
func Time(t time.Time, instant bool) table.Cell {
	if instant {
		return table.Cell{Kind: table.Exact, Text: t.UTC().Format(time.RFC3339)}
	}
	return table.Cell{Kind: table.Exact, Text: t.Format(time.DateTime)}
}

// Float returns the cell for a floating-point number of 32 or 64 bits. One that
// may have lost digits is refused as a size, a count or an id.
func Float(f float64, bits int) table.Cell {
	exact := float64(1 << 53)
	if bits == 32 {
		exact = 1 << 24
	}
	if math.Abs(f) >= exact {
		return table.Cell{Kind: table.Number, Text: fmt.Sprintf("about %.3e, a rounded float", f)}
	}
	return table.Cell{Kind: table.Number, Text: strconv.FormatFloat(f, 'f', -1, 64)}
}
