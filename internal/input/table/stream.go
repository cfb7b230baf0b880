package table

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/quota/quota/internal/input/unpack"
	"github.com/quota/quota/internal/text"
)

const (
	bufferSize    = 64 << 10
	byteOrderMark = "\ufeff"
	// notText stands for what a decoder could not read. Unlike U+FFFD it is
	// refused in a user, so that two damaged names never become one.
	notText = "\xff"

	encodingRemedy = "name the encoding, as in --encoding gb18030 or --encoding windows-1252"
)

var errTooLong = fmt.Errorf("the row is longer than the limit of %s", text.Size(MaxRecord))

// lines splits decoded text at LF, CRLF or CR.
type lines struct {
	scanner    *bufio.Scanner
	transcoded bool
	packing    string // the encoding and codec, for the notes
	block      string // whole lines that were read, and not yet scanned
	quoting    bool   // whether any block has had a quote or a backslash
	hasCR      bool   // whether this block has one
	ahead      []byte // lines that were looked at, and not yet taken
	err        error  // that ended the scan
	number     int    // of the last line that was taken
	unended    bool   // whether the last one scanned has no line ending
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
	scanner.Split(splitBlock)
	l := &lines{scanner: scanner, transcoded: enc != nil, packing: "UTF-8"}
	if enc != nil {
		l.packing, _, _ = strings.Cut(fmt.Sprint(enc), " (")
	}
	if content.Codec != "" {
		l.packing += ", " + content.Codec
	}
	return l, nil
}

// AdviseEncoding adds the remedy to the error for a record of a file or stream that is
// not UTF-8. Messages, Parquet and databases take no --encoding, so they get no such advice.
func AdviseEncoding(err error, record string) error {
	if !errors.Is(err, errEncoding) || utf8.ValidString(record) {
		return err
	}
	advised := Locate(err, "", 0)
	advised.Err = fmt.Errorf("%w: %s", advised.Err, encodingRemedy)
	return advised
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

// splitBlock gives all the whole lines in data, so that they share an allocation.
func splitBlock(data []byte, atEOF bool) (advance int, block []byte, err error) {
	end := afterLast(data, '\n')
	if end == 0 && len(data) > 0 { // A CR at the very end may yet get its LF.
		end = afterLast(data[:len(data)-1], '\r')
	}
	if end == 0 && atEOF {
		end = len(data)
	}
	if end == 0 {
		return 0, nil, nil
	}
	return end, data[:end], nil
}

// afterLast returns zero if data has no c. That is so for each read of a long line, and
// the search from the front finds it out many times quicker.
func afterLast(data []byte, c byte) int {
	if bytes.IndexByte(data, c) < 0 {
		return 0
	}
	return bytes.LastIndexByte(data, c) + 1
}

// lineLength returns that of the first line of s, with its ending.
func lineLength(s string, mayHaveCR bool) int {
	if !mayHaveCR {
		return cmp.Or(strings.IndexByte(s, '\n')+1, len(s))
	}
	const short = 256 // A look for LF through all of s would be in vain where lines end in CR.
	for start := 0; start < len(s); start += short {
		part := s[start:min(start+short, len(s))]
		end := strings.IndexByte(part, '\n')
		if end >= 0 {
			part = part[:end]
		}
		if cr := strings.IndexByte(part, '\r'); cr >= 0 && !strings.HasPrefix(s[start+cr:], "\r\n") {
			end = cr
		}
		if end >= 0 {
			return start + end + 1
		}
	}
	return len(s)
}

// next takes a line with its ending, or returns io.EOF.
func (l *lines) next() (string, error) {
	if len(l.ahead) > 0 {
		line, _ := l.peek(0)
		return l.take(len(line), 1), nil
	}
	line, err := l.scan()
	if err == nil || !errors.Is(err, io.EOF) {
		l.number++
	}
	return line, err
}

// peek returns the line that starts so many bytes ahead, where an earlier one ended.
func (l *lines) peek(offset int) (string, error) {
	if offset == len(l.ahead) {
		line, err := l.scan()
		l.ahead = append(l.ahead, line...)
		return line, err
	}
	rest := l.ahead[offset:]
	if end := bytes.IndexAny(rest, "\r\n"); end >= 0 {
		rest = rest[:min(end+2, len(rest))]
	}
	line := string(rest)
	return line[:lineLength(line, true)], nil
}

func (l *lines) peeked(size int) string { return string(l.ahead[:size]) }

// take takes some lines that were peeked at.
func (l *lines) take(size, count int) string {
	taken := l.peeked(size)
	l.ahead, l.number = l.ahead[size:], l.number+count
	return taken
}

func (l *lines) scan() (string, error) {
	if l.err != nil {
		return "", l.err
	}
	if l.block == "" {
		if l.err = l.readBlock(); l.err != nil {
			return "", l.err
		}
	}
	line := l.block[:lineLength(l.block, l.hasCR)]
	l.block = l.block[len(line):]
	if line[0] == byteOrderMark[0] { // Files that were joined have a mark each.
		line = strings.TrimPrefix(line, byteOrderMark)
	}
	return line, nil
}

func (l *lines) readBlock() error {
	scanned := l.scanner.Scan()
	block, err := l.scanner.Text(), l.scanner.Err()
	switch {
	case errors.Is(err, bufio.ErrTooLong):
		return errTooLong
	case !scanned, err != nil && block == chomp(block): // The failed read cut this line short.
		return cmp.Or(err, io.EOF)
	case l.transcoded:
		block = strings.ReplaceAll(block, "\ufffd", notText)
	}
	l.unended = block == chomp(block) && !isBlank(block) // Such a block is one line.
	l.block, l.hasCR = block, strings.IndexByte(block, '\r') >= 0
	l.quoting = l.quoting || strings.IndexByte(block, '"') >= 0 || strings.IndexByte(block, '\\') >= 0
	return nil
}

func chomp(line string) string {
	end := len(line)
	if end > 0 && line[end-1] == '\n' {
		end--
	}
	if end > 0 && line[end-1] == '\r' {
		end--
	}
	return line[:end]
}
