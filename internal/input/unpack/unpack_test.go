package unpack

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/klauspost/compress/zstd"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const rows = "user,day,bytes\nann,2026-03-01,5\n"

func pack(t *testing.T, codec, content string) string {
	var (
		packed bytes.Buffer
		w      io.WriteCloser
		err    error
	)
	switch codec {
	case "gzip":
		w = gzip.NewWriter(&packed)
	case "deflate":
		w = zlib.NewWriter(&packed)
	case "fast deflate":
		w, err = zlib.NewWriterLevel(&packed, zlib.BestSpeed)
	case "zstd":
		w, err = zstd.NewWriter(&packed)
	case "bzip2": // Go has no writer for it.
		require.Equal(t, rows, content)
		return "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\xd0\x73\x9a\x7a\x00\x00\x0e\xd9\x80\x00\x10\x00\x06\x7b\x00\x36\x01\x1e\x20\x20\x00\x31\x4c\x98\x99" +
			"\x06\x46\x11\x34\x00\x7a\x4f\x53\x21\xcf\x71\x1e\xe0\xd8\x50\x15\x16\x80\xd1\x19\xd8\xba\x41\xd5\x63\xe2\xee\x48\xa7\x0a\x12\x1a\x0e\x73\x4f\x40"
	}
	require.NoError(t, err)
	_, err = io.WriteString(w, content)
	require.NoError(t, errors.Join(err, w.Close()))
	return packed.String()
}

func read(name string, r io.Reader) (string, error) {
	text, err := Open(name, r)
	if err != nil {
		return "", err
	}
	content, err := io.ReadAll(text)
	return string(content), err
}

func TestCodecs(t *testing.T) {
	for _, codec := range []string{"gzip", "zstd", "bzip2", "deflate"} {
		packed := pack(t, codec, rows)
		got, err := read("f", iotest.OneByteReader(strings.NewReader(packed+packed)))
		require.NoError(t, err, codec)
		assert.Equal(t, rows+rows, got, "files that were joined")

		for size := leastHead; size < len(packed); size++ {
			_, err = read("f", strings.NewReader(packed[:size]))
			assert.ErrorContains(t, err, "the "+codec+" data is damaged or cut short", size)
		}

		broken := errors.New("the disk failed")
		_, err = read("f", io.MultiReader(strings.NewReader(packed[:20]), iotest.ErrReader(broken)))
		assert.Equal(t, broken, err, "is no damage")
	}
}

func TestOddButValidFiles(t *testing.T) {
	for name, content := range map[string]string{
		"padded.gz":      pack(t, "gzip", rows) + strings.Repeat("\x00", 512),
		"pzstd":          "\x50\x2a\x4d\x18\x04\x00\x00\x00size" + pack(t, "zstd", rows),
		"fast.deflate":   pack(t, "fast deflate", rows),
		"unpacked.gz":    rows,
		"renamed.snappy": rows,
	} {
		got, err := read(name, strings.NewReader(content))
		require.NoError(t, err, name)
		assert.Equal(t, rows, got, name)
	}
	for _, content := range []string{"", "a", "ORCID,day,bytes\n", "PARENT,day,bytes\n", "x\x012026-03-01\x015\n"} {
		got, err := read("f", strings.NewReader(content))
		require.NoError(t, err, content)
		assert.Equal(t, content, got)
	}
}

func TestWhatIsNotReadIsNamed(t *testing.T) {
	for _, c := range []struct{ name, content, want string }{
		{"f", "\xfd7zXZ\x00", "xz"},
		{"f", "\x04\x22\x4d\x18\x64", "lz4"},
		{"part-0.csv.lz4", "\x00\x00\x00\x20\x00\x00\x00\x22", "lz4"},
		{"part-0.csv.snappy", "\x00\x00\x00\x20\x00\x00\x00\x22", "snappy"},
		{"part-0.snappy", "ORC\x11\x00", "ORC"},
		{"f", "SEQ\x06\x19org", "SequenceFile"},
		{"f", "-- MySQL dump 10.13\n", "SQL dump"},
		{"f.tgz", pack(t, "gzip", "a.csv"+strings.Repeat("\x00", 252)+"ustar"), "inside its gzip, it is a tar archive"},
		{"f", pack(t, "zstd", pack(t, "gzip", rows)), "gzip inside zstd"},
		{"f", "\x28\xb5\x2f\xfd\x00\xa8\x01\x00\x00", "a window over 128 MiB"},
		{"f.gz", "", "cut short"},
		{"f.parquet", "PA", "cut short"},
		{"f", strings.Repeat(pack(t, "zstd", strings.Repeat(" ", 1<<20)), 100), "expands more than the limit"},
	} {
		_, err := read(c.name, strings.NewReader(c.content))
		assert.ErrorContains(t, err, c.want)
	}
}
