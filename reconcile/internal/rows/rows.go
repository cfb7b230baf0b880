// Package rows turns files, folders of parts and typed columns into the records
// of a reconciliation. It is apart from package reconcile so that package
// parquet can share it.
package rows

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/table"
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
}

// Record converts to and from reconcile.Record.
type Record struct {
	quota.Key
	quota.Usage
	ID string
}

// A Reader passes on the records of its input, and stops at the first bad row.
type Reader struct {
	opts      table.Options
	uploadDay bool
	emit      func(Record) error
}

// NewReader checks the layout, which may be nil.
func NewReader(l *Layout, loc *time.Location, emit func(Record) error) (*Reader, error) {
	l = cmp.Or(l, &Layout{})
	columns, err := table.ParseColumns(l.Columns)
	opts := table.Options{
		Format: table.Format(l.Format), Encoding: l.Encoding, Columns: columns, NullIsZero: true,
		Location: loc, DateOrder: table.DateOrder(l.DateOrder), Decimal: table.Decimal(l.Decimal),
	}
	if len(l.Header) > 0 {
		opts.Header = l.Header
	}
	if err := cmp.Or(err, opts.Validate()); err != nil {
		return nil, fmt.Errorf("%w: %w", quota.ErrInvalid, err)
	}
	return &Reader{opts, l.UploadDay, emit}, nil
}

// row emits an upload and its soft delete, as package ingest counts them.
func (r *Reader) row(row table.Row) error {
	record := Record{row.Key, row.Usage, row.ID}
	err := r.emit(record)
	if err != nil || row.Deleted.IsZero() {
		return err
	}
	if record.Usage, err = (quota.Usage{}).Sub(row.Usage); err != nil {
		return err
	}
	if !r.uploadDay {
		record.Day = row.Deleted
	}
	if record.ID != "" {
		record.ID += "\xff" // No id in a row has that byte.
	}
	return r.emit(record)
}

// A Grid reads rows that arrive as cells.
type Grid struct {
	*table.Mapper
	reader *Reader
	name   string
	rows   int
}

// Grid finds the role of each column. name is for messages.
func (r *Reader) Grid(name string, columns []string) (*Grid, error) {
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
