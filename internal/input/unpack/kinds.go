package unpack

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"compress/zlib"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/zstd"
)

// maxWindow is what the zstd command accepts without a flag.
const maxWindow = 128 << 20

type codec struct {
	name   string
	magics []string
	suffix string
	open   func(*bufio.Reader) (io.Reader, error)
}

var codecs = []*codec{
	{"gzip", []string{"\x1f\x8b"}, ".gz", func(r *bufio.Reader) (io.Reader, error) {
		z, err := gzip.NewReader(r)
		if err == nil {
			z.Multistream(false)
		}
		return z, err
	}},
	// pzstd starts with a frame that is to be skipped.
	{"zstd", []string{"\x28\xb5\x2f\xfd", "\x50\x2a\x4d\x18"}, ".zst", func(r *bufio.Reader) (io.Reader, error) {
		return zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow)) // It starts no goroutine.
	}},
	{"bzip2", strings.Fields("BZh1 BZh2 BZh3 BZh4 BZh5 BZh6 BZh7 BZh8 BZh9"), ".bz2", func(r *bufio.Reader) (io.Reader, error) {
		return bzip2.NewReader(r), nil
	}},
	// Hadoop's default. Its other two headers can also start text, so those need the suffix.
	{"deflate", []string{"x\x9c", "x\xda"}, ".deflate", func(r *bufio.Reader) (io.Reader, error) { return zlib.NewReader(r) }},
}

func codecOf(name string, head []byte) *codec {
	for _, c := range codecs {
		if slices.ContainsFunc(c.magics, func(magic string) bool { return bytes.HasPrefix(head, []byte(magic)) }) ||
			c.name == "deflate" && strings.HasSuffix(name, c.suffix) && bytes.HasPrefix(head, []byte("x")) {
			return c
		}
	}
	return nil
}

func needsOptions(err error) bool {
	return errors.Is(err, zstd.ErrWindowSizeExceeded) || errors.Is(err, zstd.ErrDecoderSizeExceeded) ||
		errors.Is(err, zstd.ErrUnknownDictionary) || errors.Is(err, zlib.ErrDictionary)
}

// foreign lists what is not read. Its patterns match bytes as Latin-1.
var foreign = []struct {
	kind   string
	magic  *regexp.Regexp // nil if there is none
	suffix string
}{
	{"compressed with xz", starts(`\xfd7zX`), ".xz"},
	{"compressed with lzma", nil, ".lzma"},
	{"compressed with lz4", starts(`\x04\x22\x4d\x18|\x02\x21\x4c\x18|LZ4Block`), ".lz4"},
	{"compressed with snappy", starts(`\xff\x06\x00\x00|\x82SNA`), ".snappy"},
	{"compressed with lzo", starts(`\x89LZO`), ".lzo_deflate"},
	{"compressed with brotli", nil, ".br"},
	{"compressed with Unix compress", starts(`\x1f\x9d`), ".Z"},
	{"a ZIP archive or an Excel workbook", starts(`PK\x03\x04`), ".zip"},
	{"an Excel workbook", starts(`\xd0\xcf\x11\xe0`), ".xls"},
	{"a 7z archive", starts(`7z\xbc\xaf`), ".7z"},
	{"a RAR archive", starts(`Rar!\x1a`), ".rar"},
	{"a tar archive", starts(`.{256}\x00ustar`), ".tar"},
	{"a Parquet file, which only reconcile reads, and only from a file of its own", starts(`PAR1`), ".parquet"},
	{"an encrypted Parquet file", starts(`PARE[^ -~]`), ""},
	{"an ORC file", starts(`ORC[^\w ,;|\t]`), ".orc"},
	{"an Avro file", starts(`Obj\x01`), ".avro"},
	{"an Arrow file", starts(`ARROW1\x00|\xff{4}`), ".arrow"},
	{"a Hadoop SequenceFile or RCFile", starts(`SEQ[\x04-\x06]|RCF\x01`), ""},
	{"a SQLite database", starts(`SQLite format 3\x00`), ""},
	{"a binary dump of PostgreSQL", starts(`PGCOPY\n\xff|PGDMP\x01`), ""},
	{"a MySQL binlog", starts(`\xfebin`), ""},
	{"an SQL dump", starts(`(/\*M?!.*?\n|--\n)?-- (MySQL|MariaDB|PostgreSQL database) dump`), ""},
}

func starts(pattern string) *regexp.Regexp { return regexp.MustCompile(`(?s)^(?:` + pattern + `)`) }

func refuseForeign(name string, head []byte) error {
	latin1 := make([]rune, len(head))
	for i, b := range head {
		latin1[i] = rune(b)
	}
	start, suffix, kind := string(latin1), filepath.Ext(name), ""
	named := suffix != "" && slices.ContainsFunc(codecs, func(c *codec) bool { return c.suffix == suffix })
	for _, f := range foreign {
		if f.magic != nil && f.magic.MatchString(start) {
			kind = f.kind
			break
		}
		if suffix != "" && f.suffix == suffix {
			if named = true; isBinary(head) {
				kind = f.kind
			}
		}
	}
	switch {
	case kind != "":
		return fmt.Errorf("it is %s: give CSV or JSON Lines, plain or in gzip, zstd, bzip2 or deflate", kind)
	case named && len(head) < leastHead:
		return fmt.Errorf("it is cut short: a %s file is longer than this even with no rows", suffix)
	}
	return nil
}

// isBinary allows for a head that ends inside a character.
func isBinary(head []byte) bool {
	return bytes.IndexByte(head, 0) >= 0 || len(head)-len(bytes.ToValidUTF8(head, nil)) >= utf8.UTFMax
}
