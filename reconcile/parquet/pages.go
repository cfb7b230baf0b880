package parquet

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

// A pageChecker goes through the pages of a column chunk, one ahead of the library.
type pageChecker struct {
	limits
	chunk    *io.SectionReader
	offset   int64 // of the next page
	codec    format.CompressionCodec
	kind     pq.Kind
	nullBits int // in a definition level, which tells whether a value is null
	unpacker *unpacker
	buffer   []byte
}

func newPageChecker(f *pq.File, group int, leaf pq.LeafColumn, u *unpacker) *pageChecker {
	groups := f.Metadata().RowGroups
	chunk := &groups[group].Columns[leaf.ColumnIndex].MetaData
	start := cmp.Or(chunk.DictionaryPageOffset, chunk.DataPageOffset)
	c := &pageChecker{
		limits:   limitsFor(f.Size(), 0),
		chunk:    io.NewSectionReader(f, start, min(chunk.TotalCompressedSize, f.Size()-start)),
		codec:    groups[0].Columns[leaf.ColumnIndex].MetaData.Codec, // which the library uses for every group
		kind:     leaf.Node.Type().Kind(),
		nullBits: bits.Len(uint(leaf.MaxDefinitionLevel)),
		unpacker: u,
	}
	if c.kind == pq.FixedLenByteArray {
		c.limits = limitsFor(f.Size(), int64(leaf.Node.Type().Length()))
	}
	return c
}

// next checks the next page of data, and any dictionary before it.
func (c *pageChecker) next() error {
	for {
		header, err := c.readHeader()
		if err != nil {
			return err
		}
		values := max(header.DataPageHeader.V.NumValues, header.DataPageHeaderV2.V.NumValues, header.DictionaryPageHeader.V.NumValues)
		size := max(header.CompressedPageSize, header.UncompressedPageSize)
		if err := cmp.Or(c.checkBytes(int64(size)), c.checkValues(int64(values))); err != nil {
			return err
		}
		page, err := c.read(int64(header.CompressedPageSize))
		if err != nil {
			return err
		}
		c.offset += int64(len(page))
		switch isDictionary := header.DictionaryPageHeader.Valid; {
		case header.Type == format.DataPage && !isDictionary:
			return c.checkV1(header, page)
		case header.Type == format.DataPageV2 && !isDictionary:
			return c.checkV2(header, page)
		case header.Type != format.DictionaryPage:
			return fmt.Errorf("a page has the wrong type %d", header.Type)
		}
		dictionary, err := c.unpacker.unpack(c.codec, page, int(header.UncompressedPageSize))
		if err == nil {
			err = c.checkEncoded(header.DictionaryPageHeader.V.Encoding, dictionary, true)
		}
		if err != nil {
			return err
		}
	}
}

// readHeader tries ever more bytes, since a header does not say how long it is. Most
// have a few dozen, but one can quote the least and the greatest value.
func (c *pageChecker) readHeader() (*format.PageHeader, error) {
	left := min(c.chunk.Size()-c.offset, leastPageBytes)
	if left <= 0 {
		return nil, errors.New("a column ends before its last row")
	}
	for size := int64(1024); ; size *= 16 {
		encoded, err := c.read(min(size, left))
		if err != nil {
			return nil, err
		}
		var header format.PageHeader
		length, err := decodeThrift(encoded, &header)
		if err == nil || size >= left {
			c.offset += int64(length)
			return &header, err
		}
	}
}

// read returns what lasts until the next call.
func (c *pageChecker) read(size int64) ([]byte, error) {
	if size < 0 || size > c.chunk.Size()-c.offset {
		return nil, errCutShort
	}
	c.buffer = slices.Grow(c.buffer[:0], int(size))[:size]
	if n, err := c.chunk.ReadAt(c.buffer, c.offset); n < len(c.buffer) {
		return nil, err
	}
	return c.buffer, nil
}

// checkV1 takes a page whose levels are packed along with its values.
func (c *pageChecker) checkV1(header *format.PageHeader, page []byte) error {
	values, err := c.unpacker.unpack(c.codec, page, int(header.UncompressedPageSize))
	if err != nil {
		return err
	}
	if c.nullBits > 0 {
		var levels []byte
		if levels, values, err = cutPrefixed(values); err == nil && header.DataPageHeader.V.DefinitionLevelEncoding == format.RLE {
			err = c.checkRuns(levels, c.nullBits)
		}
		if err != nil {
			return err
		}
	}
	return c.checkEncoded(header.DataPageHeader.V.Encoding, values, false)
}

// checkV2 takes a page whose levels come before what is packed.
func (c *pageChecker) checkV2(header *format.PageHeader, page []byte) (err error) {
	v2 := &header.DataPageHeaderV2.V
	start := int(v2.RepetitionLevelsByteLength)
	end := start + int(v2.DefinitionLevelsByteLength)
	if start < 0 || end < start || end > len(page) {
		return errCutShort
	}
	if c.nullBits > 0 {
		err = c.checkRuns(page[start:end], c.nullBits)
	}
	values := page[end:]
	if isPacked := !v2.IsCompressed.Valid || v2.IsCompressed.V; isPacked && err == nil {
		values, err = c.unpacker.unpack(c.codec, values, int(header.UncompressedPageSize))
	}
	if err != nil {
		return err
	}
	return c.checkEncoded(v2.Encoding, values, false)
}
