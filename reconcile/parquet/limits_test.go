package parquet_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	pq "github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
	"github.com/quota/quota/reconcile/parquet"
)

var codecs = []compress.Codec{&pq.Uncompressed, &pq.Snappy, &pq.Gzip, &pq.Zstd, &pq.Brotli, &pq.Lz4Raw}

// A draft is a file with one column, the user, in one page, for a test to spoil.
type draft struct {
	footer format.FileMetaData
	header format.PageHeader
	page   []byte
}

func newDraft() *draft {
	page := []byte("\x03\x00\x00\x00ann")
	return &draft{
		footer: format.FileMetaData{
			Schema: []format.SchemaElement{
				{Name: "totals", NumChildren: thrift.New[int32](1)},
				{Name: "user", Type: thrift.New(format.ByteArray), RepetitionType: thrift.New(format.Required)},
			},
			RowGroups: []format.RowGroup{{NumRows: 1, Columns: []format.ColumnChunk{{
				MetaData: format.ColumnMetaData{Type: format.ByteArray, PathInSchema: []string{"user"}, NumValues: 1, DataPageOffset: 4},
			}}}},
		},
		header: format.PageHeader{UncompressedPageSize: int32(len(page)), DataPageHeader: thrift.New(format.DataPageHeader{NumValues: 1, DefinitionLevelEncoding: format.RLE})},
		page:   page,
	}
}

func (d *draft) chunk() *format.ColumnMetaData { return &d.footer.RowGroups[0].Columns[0].MetaData }

func (d *draft) encodeAs(encoding format.Encoding, parts ...[]byte) {
	d.header.DataPageHeader.V.Encoding, d.page = encoding, slices.Concat(parts...)
	d.header.UncompressedPageSize = int32(len(d.page))
}

func (d *draft) bytes(t testing.TB) []byte {
	d.header.CompressedPageSize = max(d.header.CompressedPageSize, int32(len(d.page)))
	header, err := thrift.Marshal(new(thrift.CompactProtocol), &d.header)
	require.NoError(t, err)
	d.chunk().TotalCompressedSize = int64(len(header)) + int64(d.header.CompressedPageSize)
	footer, err := thrift.Marshal(new(thrift.CompactProtocol), &d.footer)
	require.NoError(t, err)
	return framed(slices.Concat(header, d.page), footer)
}

func framed(pages, footer []byte) []byte {
	return slices.Concat([]byte("PAR1"), pages, footer, binary.LittleEndian.AppendUint32(nil, uint32(len(footer))), []byte("PAR1"))
}

func varints(values ...uint64) (b []byte) {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// oversized returns small files that ask for much memory, by their error.
func oversized(t testing.TB) map[string][][]byte {
	const huge = 1<<31 - 1
	spoil := func(change func(*draft)) []byte {
		d := newDraft()
		change(d)
		return d.bytes(t)
	}
	deltas := func(values ...int32) []byte {
		encoded, err := pq.DeltaBinaryPacked.EncodeInt32(nil, values)
		require.NoError(t, err)
		return encoded
	}
	files := map[string][][]byte{
		"is over the limit of 64.0 MiB": {
			spoil(func(d *draft) { d.header.UncompressedPageSize = huge }),
			spoil(func(d *draft) { d.encodeAs(format.DeltaLengthByteArray, deltas(huge)) }),
			spoil(func(d *draft) {
				d.encodeAs(format.DeltaByteArray, deltas(slices.Repeat([]int32{1 << 20}, 999)...), deltas(1))
			}),
			spoil(func(d *draft) { d.encodeAs(format.DeltaByteArray, deltas(0, 7, 1, 300), deltas(1, huge)) }),
		},
		"values is over the limit of": {
			spoil(func(d *draft) { d.header.DataPageHeader.V.NumValues = huge }),
			spoil(func(d *draft) {
				d.header.Type, d.header.DictionaryPageHeader = format.DictionaryPage, thrift.New(format.DictionaryPageHeader{NumValues: huge})
			}),
			spoil(func(d *draft) { d.encodeAs(format.RLEDictionary, []byte{0}, varints(huge<<1)) }),
			spoil(func(d *draft) { d.encodeAs(format.DeltaLengthByteArray, varints(128, 4, huge, 0)) }),
			spoil(func(d *draft) {
				d.footer.Schema[1].RepetitionType = thrift.New(format.Optional)
				d.encodeAs(format.Plain, []byte{6, 0, 0, 0}, varints(huge<<1, 1))
			}),
			spoil(func(d *draft) {
				d.footer.Schema[1].Type, d.footer.Schema[1].TypeLength = thrift.New(format.FixedLenByteArray), thrift.New[int32](30_000)
				d.header.DataPageHeader.V.NumValues = 100_000
			}),
		},
		"nested deeper": {
			framed(nil, bytes.Repeat([]byte{0xfc}, 1000)),
			spoil(func(d *draft) { d.footer.Schema = append(slices.Repeat(d.footer.Schema[:1], 9000), d.footer.Schema[1]) }),
		},
		"damaged": {
			framed(nil, slices.Concat([]byte{0x29, 0xfc}, varints(huge))), // a list of the schema's elements
			spoil(func(d *draft) { d.header.CompressedPageSize = 50 << 20 }),
			spoil(func(d *draft) { d.chunk().Codec = format.Lz4Raw }),
		},
	}
	for _, codec := range codecs[1:] {
		packed, err := codec.Encode(nil, make([]byte, 1<<20))
		require.NoError(t, err)
		files["unpack"] = append(files["unpack"], spoil(func(d *draft) { d.chunk().Codec, d.page = codec.CompressionCodec(), packed }))
	}
	return files
}

var errEnough = errors.New("enough rows")

// readBounded returns the first users in a file, and how many bytes it took to read them.
func readBounded(t testing.TB, dir string, file []byte) (users []string, allocated uint64, err error) {
	path := filepath.Join(dir, "day=2026-03-01", "p")
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, file, 0o600))
	layout := &reconcile.Layout{}
	if !bytes.Contains(file, []byte("bytes")) {
		layout.Columns = "bytes="
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err = parquet.Files(layout, path).Read(t.Context(), reconcile.Period{Location: time.UTC}, func(r reconcile.Record) error {
		if users = append(users, r.User); len(users) == 1000 {
			return errEnough
		}
		return nil
	})
	runtime.ReadMemStats(&after)
	return users, after.TotalAlloc - before.TotalAlloc, err
}

func TestLimitsAreCheckedBeforeMemoryIsTaken(t *testing.T) {
	users, _, err := readBounded(t, t.TempDir(), newDraft().bytes(t))
	require.NoError(t, err)
	require.Equal(t, []string{"ann"}, users)

	for want, files := range oversized(t) {
		for i, file := range files {
			_, allocated, err := readBounded(t, t.TempDir(), file)
			assert.ErrorContains(t, err, want, "file %d", i)
			assert.Less(t, allocated, uint64(16<<20), "%s: file %d", want, i)
		}
	}
}

// written returns good files in each codec, encoding and version of pages.
func written(t testing.TB, rows int) (files [][]byte) {
	type deltas struct {
		User    string `parquet:"user,delta"`
		Bytes   int64  `parquet:"bytes,delta"`
		Deleted bool   `parquet:"deleted"`
	}
	var (
		plain []total
		delta []deltas
	)
	for i := range rows {
		user := "u" + strings.Repeat("x", i%40)
		plain = append(plain, total{user, 1, new(int64(i))})
		delta = append(delta, deltas{User: user, Bytes: int64(i * i)})
	}
	for _, codec := range codecs {
		for _, version := range []int{1, 2} {
			options := []pq.WriterOption{pq.Compression(codec), pq.DataPageVersion(version)}
			files = append(files, encode(t, plain, options...), encode(t, delta, options...))
		}
	}
	return files
}

func TestWhatWritersProduceIsWithinTheLimits(t *testing.T) {
	for i, file := range written(t, 999) {
		users, _, err := readBounded(t, t.TempDir(), file)
		require.NoError(t, err, "file %d", i)
		assert.Len(t, users, 999)
	}
}

func FuzzFiles(f *testing.F) {
	capMemory(f)
	f.Add(newDraft().bytes(f))
	for _, file := range written(f, 3) {
		f.Add(file)
	}
	for _, files := range oversized(f) {
		for _, file := range files {
			if len(file) < 4096 {
				f.Add(file)
			}
		}
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, file []byte) {
		_, allocated, err := readBounded(t, dir, file)
		require.Less(t, allocated, uint64(1<<30))
		if err != nil {
			require.Equal(t, text.Safe(err.Error()), err.Error())
		}
	})
}
