// Package strictjson reads JSON of a known shape, and refuses all that could be taken
// in two ways.
//
// encoding/json would count wrongly in silence. It takes "Files" for "files", the last
// of two fields with one name, and null for zero. It also turns bytes that are not
// UTF-8 into U+FFFD, which makes one user of several.
package strictjson

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// An Error says what is wrong with one value, as in "events[3].bytes must be a string".
type Error struct {
	path, complaint string
}

// Errorf returns an error about the value that is being read. The objects and arrays
// around the value add its place.
func Errorf(format string, args ...any) error {
	return &Error{complaint: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	if e.path == "" {
		return "the body " + e.complaint
	}
	return strings.TrimPrefix(e.path, ".") + " " + e.complaint
}

func within(step string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return &Error{step + e.path, e.complaint}
	}
	return err
}

// A Reader goes through one JSON text. It is of no use after an error.
type Reader struct {
	data []byte
	pos  int
}

// NewReader returns a Reader at the start of data.
func NewReader(data []byte) *Reader { return &Reader{data: data} }

// Fields are the names that an object must have, and may have. There are at most 64.
type Fields struct{ Required, Optional []string }

// find returns one of f's names, with a bit that is its own. The required have the lowest.
func (f *Fields) find(text []byte) (name string, bit uint64) {
	for i, name := range f.Required {
		if name == string(text) {
			return name, 1 << i
		}
	}
	for i, name := range f.Optional {
		if name == string(text) {
			return name, 1 << (len(f.Required) + i)
		}
	}
	return "", 0
}

// Object reads an object. readField is given each name, and must read its value.
func (r *Reader) Object(fields Fields, readField func(name string) error) error {
	if !r.take('{') {
		return Errorf("must be a JSON object")
	}
	var seen uint64
	for !r.take('}') {
		if seen != 0 && !r.take(',') {
			return r.syntaxError()
		}
		text, err := r.text()
		if err != nil || !r.take(':') {
			return r.syntaxError()
		}
		name, bit := fields.find(text)
		switch {
		case bit == 0:
			return Errorf("has the unknown field %.40q; it takes %s", text, strings.Join(slices.Concat(fields.Required, fields.Optional), ", "))
		case seen&bit != 0:
			return Errorf("has the field %q twice", name)
		}
		seen |= bit
		if err := readField(name); err != nil {
			return within("."+name, err)
		}
	}
	for i, name := range fields.Required {
		if seen&(1<<i) == 0 {
			return Errorf("lacks the field %q", name)
		}
	}
	return nil
}

// Array reads an array. readItem must read one value.
func (r *Reader) Array(readItem func() error) error {
	if !r.take('[') {
		return Errorf("must be an array")
	}
	for i := 0; !r.take(']'); i++ {
		if i > 0 && !r.take(',') {
			return r.syntaxError()
		}
		if err := readItem(); err != nil {
			return within(fmt.Sprintf("[%d]", i), err)
		}
	}
	return nil
}

// Int reads a number that is written as digits alone. 1.0 and 1e3 are refused, as they
// have been floats, which lose the last digits of a large number.
func (r *Reader) Int() (int64, error) {
	r.skipSpace()
	start := r.pos
	for r.pos < len(r.data) && isInNumber(r.data[r.pos]) {
		r.pos++
	}
	text := string(r.data[start:r.pos])
	n, err := strconv.ParseInt(text, 10, 64)
	digits := strings.TrimPrefix(text, "-")
	if err != nil || len(digits) > 1 && digits[0] == '0' {
		return 0, Errorf("must be a whole number that fits in 64 bits, with no fraction or exponent")
	}
	return n, nil
}

func isInNumber(c byte) bool {
	return '0' <= c && c <= '9' || c == '-' || c == '.' || c == 'e' || c == 'E'
}

// Text reads a string.
func (r *Reader) Text() (string, error) {
	text, err := r.text()
	return string(text), err
}

// text returns a part of r.data, unless the string has escapes.
func (r *Reader) text() ([]byte, error) {
	if !r.take('"') {
		return nil, Errorf("must be a string")
	}
	start, plain := r.pos, true
	for i := start; i < len(r.data); i++ {
		switch c := r.data[i]; {
		case c == '"':
			r.pos = i + 1
			if plain {
				return r.data[start:i], nil
			}
			return unquote(r.data[start-1 : r.pos])
		case c == '\\':
			plain = false
			i++
		case c < ' ' || c >= utf8.RuneSelf:
			plain = false
		}
	}
	return nil, r.syntaxError()
}

func unquote(quoted []byte) ([]byte, error) {
	var text string
	if json.Unmarshal(quoted, &text) != nil {
		return nil, Errorf("is no valid JSON string")
	}
	// Unmarshal writes U+FFFD for what is no character, such as half a surrogate pair.
	const replacement = string(utf8.RuneError)
	if found := strings.Count(text, replacement); found > 0 {
		written := strings.ToLower(strings.ToValidUTF8(string(quoted), "?"))
		written = strings.ReplaceAll(written, `\\`, "?")
		if found > strings.Count(written, replacement)+strings.Count(written, `\ufffd`) {
			return nil, Errorf("is not valid Unicode")
		}
	}
	return []byte(text), nil
}

// End checks that nothing follows the value that was read.
func (r *Reader) End() error {
	r.skipSpace()
	if r.pos < len(r.data) {
		return r.syntaxError()
	}
	return nil
}

// take reads c if it comes next.
func (r *Reader) take(c byte) bool {
	r.skipSpace()
	if r.pos == len(r.data) || r.data[r.pos] != c {
		return false
	}
	r.pos++
	return true
}

func (r *Reader) skipSpace() {
	for r.pos < len(r.data) && isSpace(r.data[r.pos]) {
		r.pos++
	}
}

func isSpace(c byte) bool { return c <= ' ' && (c == ' ' || c == '\n' || c == '\r' || c == '\t') }

func (r *Reader) syntaxError() error { return Errorf("is not valid JSON, at byte %d", r.pos) }
