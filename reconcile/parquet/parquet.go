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
	for _, group := range f.RowGroups() {
		if err := readGroup(file.Name(), group, leaves, grid); err != nil {
			return true, err
		}
	}
	return true, nil
}

// checkCodecs names what the library would only fail on.
func checkCodecs(meta *format.FileMetaData, leaves []pq.LeafColumn, grid *rows.Grid) error {
	for _, group := range meta.RowGroups {
		for _, use := range grid.Used() {
			i := leaves[use.Position].ColumnIndex
			if i >= len(group.Columns) {
				continue
			}
			switch chunk := &group.Columns[i]; chunk.MetaData.Codec {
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
		if err != nil {
			err = fmt.Errorf("%s: the Parquet data is damaged or cut short: %w", text.Safe(name), err)
		}
	}()
	return step()
}

func readGroup(name string, group pq.RowGroup, leaves []pq.LeafColumn, grid *rows.Grid) error {
	var columns []*column
	for i, leaf := range leaves {
		if grid.Uses(i) {
			columns = append(columns, &column{position: i, index: leaf.ColumnIndex, cell: converter(leaf.Node.Type())})
		}
	}
	cells := make([]table.Cell, len(leaves))
	next := func() error {
		for _, c := range columns {
			if err := c.next(group, &cells[c.position]); err != nil {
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
	index    int // in the file
	cell     func(pq.Value) table.Cell

	reader pq.ColumnChunkValueReader
	room   [valuesAtOnce]pq.Value
	unread []pq.Value
}

func (c *column) next(group pq.RowGroup, cell *table.Cell) error {
	if c.reader == nil {
		c.reader = pq.NewColumnChunkValueReader(group.ColumnChunks()[c.index])
	}
	for len(c.unread) == 0 {
		n, err := c.reader.ReadValues(c.room[:])
		switch end := errors.Is(err, io.EOF); {
		case end && n == 0:
			return errors.New("a column ends before its last row")
		case !end && err != nil:
			return err
		}
		c.unread = c.room[:n]
	}
	*cell = table.Cell{}
	if v := c.unread[0]; !v.IsNull() {
		*cell = c.cell(v)
	}
	c.unread = c.unread[1:]
	return nil
}

func (c *column) close() {
	if c.reader != nil {
		_ = c.reader.Close() // It only frees buffers.
	}
}
