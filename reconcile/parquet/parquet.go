// Package parquet reads Parquet files for package reconcile. It stands apart so
// that only the programs that need the format compile it.
package parquet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"

	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
	"github.com/quota/quota/reconcile/internal/rows"
)

const (
	magic        = "PAR1"
	valuesAtOnce = 1024
)

// Files is [reconcile.Files], and reads Parquet as well. It knows a Parquet file
// by its content, and decodes only the columns that it needs. A field of a group
// has a name like "file.size". layout may be nil.
//
// It refuses a page that would take over 512 MiB, or over both 64 MiB and 500 times the
// size of its file, with each value taken as 8 bytes at the least.
func Files(layout *reconcile.Layout, paths ...string) reconcile.Source {
	return reconcile.Source{Read: func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		r, err := rows.NewReader(ctx, (*rows.Layout)(layout), period.Location, func(r rows.Record) error { return emit(reconcile.Record(r)) })
		if err != nil {
			return err
		}
		return r.Files(paths, decode)
	}}
}

func decode(r *rows.Reader, file *os.File, size int64) (known bool, err error) {
	start := make([]byte, len(magic))
	if n, _ := file.ReadAt(start, 0); string(start[:n]) != magic {
		return false, nil
	}
	var f *pq.File
	if err := decoding(file.Name(), func() (err error) {
		if err := checkFooter(file, size); err != nil {
			return err
		}
		f, err = pq.OpenFile(file, size, pq.SkipPageIndex(true), pq.SkipBloomFilters(true))
		return err
	}); err != nil {
		return true, err
	}

	var names []string
	var leaves []pq.LeafColumn
	for _, path := range f.Schema().Columns() {
		if leaf, _ := f.Schema().Lookup(path...); leaf.MaxRepetitionLevel == 0 { // A list is no cell.
			names, leaves = append(names, strings.Join(path, ".")), append(leaves, leaf)
		}
	}
	grid, err := r.Grid(file.Name(), "Parquet", names)
	if err != nil {
		return true, err
	}
	if err := checkCodecs(f.Metadata(), leaves, grid); err != nil {
		return true, fmt.Errorf("%s: %w", text.Safe(file.Name()), err)
	}
	var u unpacker
	for group := range f.RowGroups() {
		if err := readGroup(file.Name(), f, group, leaves, grid, &u); err != nil {
			return true, err
		}
	}
	return true, nil
}

// checkCodecs names what the library would only fail on.
func checkCodecs(meta *format.FileMetaData, leaves []pq.LeafColumn, grid *rows.Grid) error {
	for _, group := range meta.RowGroups {
		for i, leaf := range leaves {
			if !grid.Uses(i) {
				continue
			}
			switch chunk := &group.Columns[leaf.ColumnIndex]; chunk.MetaData.Codec {
			case format.Uncompressed, format.Snappy, format.Gzip, format.Brotli, format.Zstd, format.Lz4Raw:
				if len(chunk.EncryptedColumnMetadata) > 0 {
					return errors.New("a column that is needed is encrypted")
				}
			default:
				return fmt.Errorf("it is compressed with Hadoop's %s, which is not read: write it with snappy, zstd, gzip or lz4_raw", chunk.MetaData.Codec)
			}
		}
	}
	return nil
}

// decoding runs a step of the library, which panics on some damaged files.
func decoding(name string, step func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
		if errors.As(err, new(overLimit)) {
			err = fmt.Errorf("%s: %w: the file is damaged, or needs to be written with smaller pages", text.Safe(name), err)
		} else if err != nil { // The library quotes names from the file as they are.
			err = fmt.Errorf("%s: the Parquet data is damaged or cut short: %s", text.Safe(name), text.Safe(err.Error()))
		}
	}()
	return step()
}

func readGroup(name string, f *pq.File, index int, leaves []pq.LeafColumn, grid *rows.Grid, u *unpacker) error {
	group := f.RowGroups()[index]
	var columns []*column
	for i, leaf := range leaves {
		if grid.Uses(i) {
			columns = append(columns, &column{
				position: i,
				cell:     converter(leaf.Node.Type()),
				checker:  newPageChecker(f, index, leaf, u),
				pages:    group.ColumnChunks()[leaf.ColumnIndex].Pages(),
			})
		}
	}
	cells := make([]table.Cell, len(leaves))
	next := func() error {
		for _, c := range columns {
			if err := c.next(&cells[c.position]); err != nil {
				return err
			}
		}
		return nil
	}
	defer func() {
		for _, c := range columns {
			c.close()
		}
	}()
	for range group.NumRows() {
		if err := decoding(name, next); err != nil {
			return err
		}
		if err := grid.Row(cells); err != nil {
			return err
		}
	}
	return nil
}

// A column steps through one column of a row group.
type column struct {
	position int // among the cells
	cell     func(pq.Value) table.Cell

	checker *pageChecker
	pages   pq.Pages
	page    pq.Page
	values  pq.ValueReader // of the page; nil once it has ended
	room    [valuesAtOnce]pq.Value
	unread  []pq.Value
}

func (c *column) next(cell *table.Cell) error {
	for len(c.unread) == 0 {
		if err := c.readValues(); err != nil {
			return err
		}
	}
	*cell = table.Cell{}
	if v := c.unread[0]; !v.IsNull() {
		*cell = c.cell(v)
	}
	c.unread = c.unread[1:]
	return nil
}

func (c *column) readValues() (err error) {
	if c.values == nil {
		if err := c.checker.next(); err != nil {
			return err
		}
		pq.Release(c.page)
		if c.page, err = c.pages.ReadPage(); err != nil {
			return err
		}
		c.values = c.page.Values()
	}
	n, err := c.values.ReadValues(c.room[:])
	c.unread = c.room[:n]
	if errors.Is(err, io.EOF) || err == nil && n == 0 {
		c.values = nil
		return nil
	}
	return err
}

func (c *column) close() {
	pq.Release(c.page)
	_ = c.pages.Close() // It only frees buffers.
}
