package parquet

import (
	"encoding/binary"
	"fmt"
	"math"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/format"
)

// formerDictionary is plain in a dictionary's own page, and RLEDictionary in any other.
const formerDictionary = format.PlainDictionary //nolint:staticcheck // Writers still use it.

// checkEncoded adds up what a page's values decode to, for the encodings in which a few
// bytes can stand for any number.
func (c *pageChecker) checkEncoded(encoding format.Encoding, data []byte, isDictionary bool) error {
	switch {
	case len(data) == 0, encoding == format.Plain, encoding == format.ByteStreamSplit, encoding == formerDictionary && isDictionary:
		return nil
	case encoding == formerDictionary, encoding == format.RLEDictionary:
		return c.checkRuns(data[1:], int(data[0]))
	case encoding == format.RLE && c.kind == pq.Boolean:
		runs, _, err := cutPrefixed(data)
		if err != nil {
			return err
		}
		return c.checkRuns(runs, 1)
	case encoding == format.DeltaBinaryPacked:
		_, err := c.cutDeltas(data)
		return err
	case encoding == format.DeltaLengthByteArray:
		return c.checkLengths(data, 1)
	case encoding == format.DeltaByteArray: // the lengths of shared prefixes, and of the rest
		return c.checkLengths(data, 2)
	}
	return fmt.Errorf("a page has the wrong encoding %d", encoding)
}

// cutPrefixed splits data after the part whose length it starts with.
func cutPrefixed(data []byte) (part, rest []byte, err error) {
	const prefix = 4
	if len(data) < prefix || int64(binary.LittleEndian.Uint32(data)) > int64(len(data)-prefix) {
		return nil, nil, errCutShort
	}
	end := prefix + int(binary.LittleEndian.Uint32(data))
	return data[prefix:end], data[end:], nil
}

// A cursor reads numbers from data. Past its end it reads zeros, and leaves the error to
// the library.
type cursor []byte

// number reads a varint, and caps it so that products of two cannot overflow.
func (c *cursor) number() int64 {
	value, n := binary.Uvarint(*c)
	if n <= 0 {
		n = len(*c)
	}
	c.take(int64(n))
	return int64(min(value, math.MaxUint32))
}

func (c *cursor) take(n int64) []byte {
	taken := (*c)[:min(n, int64(len(*c)))]
	*c = (*c)[len(taken):]
	return taken
}

// checkRuns reads the hybrid of run lengths and bit packing. Each run starts with a
// number whose lowest bit tells which it is.
func (l limits) checkRuns(data cursor, bitWidth int) error {
	var values int64
	for len(data) > 0 && values <= l.values {
		header := data.number()
		switch count, isPacked := header>>1, header&1 == 1; {
		case isPacked: // count is of groups of eight
			values += 8 * count
			data.take(count * int64(bitWidth))
		case count > 0:
			values += count
			data.take(int64(bitWidth+7) / 8)
		}
	}
	return l.checkValues(values)
}

// cutDeltas returns what follows a list of numbers in the delta encoding. That has a
// header with the first number, and then blocks that are split into miniblocks.
func (l limits) cutDeltas(data cursor) (rest []byte, err error) {
	blockSize := data.number()
	miniblocks := data.number()
	values := data.number()
	data.number() // the first value
	if err := l.checkValues(values); err != nil {
		return nil, err
	}
	perMiniblock := blockSize / max(miniblocks, 1)
	for left := values - 1; left > 0 && len(data) > 0; {
		data.number() // the block's least delta
		for _, bitWidth := range data.take(miniblocks) {
			if left > 0 {
				data.take(perMiniblock * int64(bitWidth) / 8)
				left -= perMiniblock
			}
		}
	}
	return data, nil
}

// checkLengths sums so many lists of the lengths of strings.
func (l limits) checkLengths(data []byte, lists int) error {
	var sum int64
	for range lists {
		rest, err := l.cutDeltas(data)
		if err != nil {
			return err
		}
		lengths, err := pq.DeltaBinaryPacked.DecodeInt32(nil, data)
		if err != nil {
			return err
		}
		for _, length := range lengths {
			sum += int64(uint32(length))
		}
		data = rest
	}
	return l.checkBytes(sum)
}
