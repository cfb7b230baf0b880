package table

import (
	"errors"
	"fmt"
	"strings"
)

const hiveSeparator = '\x01'

var (
	errOpenQuote  = errors.New("a quote")
	errOpenEscape = errors.New("an escaped line break")
	errStrayQuote = errors.New("text follows a closing quote: write a quote inside a quoted cell twice, or name another --dialect")
)

// A syntax is how a cell holds a separator, a quote or a line break.
type syntax struct {
	quotes  bool
	escapes escapeScope
}

// An escapeScope is where a backslash starts an escape.
type escapeScope uint8

const (
	nowhere  escapeScope = iota
	inQuotes             // and only before a quote or another backslash
	everywhere
)

// split reuses the room in cells. Spaces around a cell are dropped, and those
// inside quotes are kept. It returns errOpenQuote or errOpenEscape if the row goes
// on in the next line.
func (s syntax) split(line string, separator byte, cells []Cell) ([]Cell, error) {
	cells = cells[:0]
	for more := true; more; {
		if len(cells) == MaxColumns {
			return cells, ErrTooWide
		}
		field := line
		if end := strings.IndexByte(line, separator); end >= 0 {
			field = line[:end]
		}
		var err error
		kind, text := sheet, trimSpace(field)
		switch {
		case text == `\N`, text == "NULL" && separator != hiveSeparator:
			kind = Null
		case separator == hiveSeparator:
			kind, text = Exact, field
		case s.quotes && text != "" && text[0] == '"':
			text, line, err = s.cutQuoted(line[strings.IndexByte(line, '"')+1:], separator)
			if field, _, _ = strings.Cut(line, string(rune(separator))); strings.TrimSpace(field) != "" {
				err = errStrayQuote
			}
		case s.escapes == everywhere && strings.IndexByte(field, '\\') >= 0:
			field, text, err = cutEscaped(line, separator)
		}
		if err != nil {
			return cells, err
		}
		cells = append(cells, Cell{kind, text})
		if more = len(field) < len(line); more {
			line = line[len(field)+1:]
		}
	}
	return cells, nil
}

// trimSpace is [strings.TrimSpace], and quicker where there is none.
func trimSpace(s string) string {
	if s != "" && s[0]-'!' <= '~'-'!' && s[len(s)-1]-'!' <= '~'-'!' {
		return s
	}
	return strings.TrimSpace(s)
}

// cutQuoted splits text, which follows an opening quote, at the closing one.
func (s syntax) cutQuoted(text string, separator byte) (value, rest string, err error) {
	marks := `"`
	if s.escapes != nowhere {
		marks = `"\`
	}
	var b strings.Builder
	for {
		i := strings.IndexAny(text, marks)
		switch {
		case i < 0, text[i:] == `\`:
			return "", "", errOpenQuote
		case text[i] == '"' && !strings.HasPrefix(text[i+1:], `"`):
			if b.Len() == 0 {
				return text[:i], text[i+1:], nil
			}
			return b.String() + text[:i], text[i+1:], nil
		}
		b.WriteString(text[:i])
		c := text[i+1]
		if c != '"' && c != '\\' && s.escapes == inQuotes {
			b.WriteByte('\\')
		} else if c, err = unescape(c, separator); err != nil {
			return "", "", err
		}
		b.WriteByte(c)
		text = text[i+2:]
	}
}

// cutEscaped returns the field that line starts with, and what it stands for.
func cutEscaped(line string, separator byte) (field, value string, err error) {
	var b strings.Builder
	i := 0
	for ; i < len(line) && line[i] != separator; i++ {
		c := line[i]
		if c == '\\' {
			if i++; i == len(line) {
				return "", "", errOpenEscape
			}
			if c, err = unescape(line[i], separator); err != nil {
				return "", "", err
			}
		}
		b.WriteByte(c)
	}
	return line[:i], strings.Trim(b.String(), " "), nil
}

// unescape knows what MySQL, PostgreSQL and ClickHouse write after a backslash.
func unescape(c, separator byte) (byte, error) {
	const written, meant = "0bfnrtvZ\\\"'\t\r\n", "\x00\b\f\n\r\t\v\x1a\\\"'\t\r\n"
	if i := strings.IndexByte(written, c); i >= 0 {
		return meant[i], nil
	}
	if c != separator {
		return 0, fmt.Errorf("%s is no escape, though the file was taken to have them: name its --dialect", show(string([]byte{'\\', c})))
	}
	return c, nil
}
