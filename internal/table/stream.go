package table

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/internal/unpack"
)

const (
	bufferSize    = 64 << 10
	byteOrderMark = "\ufeff"
	// notText stands for what a decoder could not read. Unlike U+FFFD it is
	// refused in a user, so that two damaged names never become one.
	notText = "\xff"
)

var errTooLong = fmt.Errorf("the row is longer than the limit of %s", text.Size(MaxRecord))

// lines splits decoded text at LF, CRLF or CR.
type lines struct {
	scanner    *bufio.Scanner
	transcoded bool
	number     int
}

func openLines(name string, r io.Reader, encodingName string) (*lines, error) {
	enc, err := lookupEncoding(encodingName)
	if err != nil {
		return nil, err
	}
	content, err := unpack.Open(name, r)
	if err != nil {
		return nil, err
	}
	r = content.Reader
	if enc = markedEncoding(string(content.Head[:min(len(content.Head), 4)]), enc); enc != nil {
		r = enc.NewDecoder().Reader(r)
	}
	scanner := bufio.NewScanner(r)
	scanner.Buffer(make([]byte, bufferSize), MaxRecord+len("\r\n"))
	scanner.Split(splitLine)
	return &lines{scanner: scanner, transcoded: enc != nil}, nil
}

// lookupEncoding returns nil for UTF-8, which needs no decoder.
func lookupEncoding(name string) (encoding.Encoding, error) {
	if name == "" {
		return nil, nil
	}
	switch strings.ToLower(name) {
	case "latin-1":
		name = "latin1"
	case "cp936", "gbk", "gb2312":
		name = "gb18030"
	}
	enc, err := htmlindex.Get(name)
	if err != nil || enc == encoding.Replacement {
		return nil, fmt.Errorf("the encoding %q is unknown: try utf-8, utf-16le, gb18030 or windows-1252", name)
	}
	if enc == unicode.UTF8 {
		return nil, nil
	}
	return enc, nil
}

// markedEncoding returns the encoding that the first bytes prove, or else named.
func markedEncoding(start string, named encoding.Encoding) encoding.Encoding {
	switch {
	case len(start) < 2:
		return named
	case strings.HasPrefix(start, byteOrderMark):
		return nil
	case start == "\xff\xfe\x00\x00", start == "\x00\x00\xfe\xff":
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case start[:2] == "\xff\xfe", start[:2] == "\xfe\xff", named == nil && start[0] != 0 && start[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case named == nil && start[0] == 0 && start[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return named
}

func splitLine(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexByte(data, '\n') + 1
	complete := end > 0
	if !complete {
		end = len(data)
	}
	if cr := bytes.IndexByte(data[:end], '\r'); cr >= 0 && cr+1 < end && data[cr+1] != '\n' {
		end, complete = cr+1, true
	}
	if end == 0 || !complete && !atEOF {
		return 0, nil, nil
	}
	return end, data[:end], nil
}

// next returns a line with its ending, or io.EOF.
func (l *lines) next() (string, error) {
	scanned := l.scanner.Scan()
	line, err := l.scanner.Text(), l.scanner.Err()
	if !scanned && err == nil {
		return "", io.EOF
	}
	l.number++
	switch {
	case errors.Is(err, bufio.ErrTooLong):
		return "", errTooLong
	case !scanned, err != nil && line == chomp(line): // The failed read cut this line short.
		return "", err
	case l.transcoded:
		line = strings.ReplaceAll(line, "\ufffd", notText)
	}
	// Files that were joined have a mark each.
	return strings.TrimPrefix(line, byteOrderMark), nil
}

func chomp(line string) string {
	return strings.TrimSuffix(strings.TrimSuffix(line, "\n"), "\r")
}
