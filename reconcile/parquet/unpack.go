package parquet

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/andybalholm/brotli"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/zstd"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"
)

var errLonger = errors.New("it is longer")

// An unpacker decompresses pages into no more room than their headers ask for. The
// library's codecs take ever more, and its LZ4 does so for any damaged page.
type unpacker struct {
	room []byte
	zstd *zstd.Decoder
}

// unpack returns what lasts until the next call.
func (u *unpacker) unpack(codec format.CompressionCodec, packed []byte, size int) ([]byte, error) {
	if codec == format.Uncompressed || len(packed) == 0 {
		return packed, nil
	}
	size = max(size, 0) + 1 // The spare byte shows whether there is more.
	u.room = slices.Grow(u.room[:0], size)
	unpacked, err := u.unpackInto(u.room[:size:size], codec, packed)
	if err == nil && len(unpacked) >= size {
		err = errLonger
	}
	if err != nil {
		return nil, fmt.Errorf("a page does not unpack to the size that it states: %w", err)
	}
	return unpacked, nil
}

func (u *unpacker) unpackInto(room []byte, codec format.CompressionCodec, packed []byte) (_ []byte, err error) {
	var stream io.Reader
	switch codec {
	case format.Snappy:
		if size, _ := snappy.DecodedLen(packed); size > len(room) {
			return nil, errLonger
		}
		return snappy.Decode(room, packed)
	case format.Lz4Raw:
		n, err := lz4.UncompressBlock(packed, room)
		return room[:n], err
	case format.Zstd:
		if u.zstd == nil { // It starts no goroutine, and so needs no Close.
			if u.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true)); err != nil {
				return nil, err
			}
		}
		return u.zstd.DecodeAll(packed, room[:0])
	case format.Gzip:
		if stream, err = gzip.NewReader(bytes.NewReader(packed)); err != nil {
			return nil, err
		}
	default:
		stream = brotli.NewReader(bytes.NewReader(packed))
	}
	n, err := io.ReadFull(stream, room)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) { // The library tells a cut stream from a whole one.
		err = nil
	}
	return room[:n], err
}
