package table

import (
	"strings"

	"github.com/tidwall/gjson"
)

// Members returns the members of an object, or the nameless elements of an
// array, and none for any other cell. It stops at one more than [MaxColumns], and
// reuses the room in o.
//
// The text has passed [ParseObject], so it is only split. gjson would also
// convert every number, and this is where change events spend their time.
func (c Cell) Members(o Object) Object {
	if o = o[:0]; c.Kind != nested {
		return o
	}
	if o == nil {
		o = Object{}
	}
	isObject, hasEscapes := c.IsObject(), strings.IndexByte(c.Text, '\\') >= 0
	for rest := trimPunctuation(c.Text[1:]); len(rest) > 1 && len(o) <= MaxColumns; {
		name, value := `""`, ""
		if isObject {
			name = rest[:stringEnd(rest, 0)]
			rest = trimPunctuation(rest[len(name):])
		}
		value, rest = cutValue(rest)
		o = o.add(name, value, hasEscapes)
	}
	return o
}

// add takes a name and a value as they are written.
func (o Object) add(name, value string, hasEscapes bool) Object {
	switch {
	case hasEscapes:
		return append(o, Member{unquote(name), cellOf(value)})
	case value[0] == '"':
		return append(o, Member{name[1 : len(name)-1], Cell{Exact, value[1 : len(value)-1]}})
	}
	return append(o, Member{name[1 : len(name)-1], cellOf(value)})
}

// Elements steps through an array of any length. The zero value has none.
type Elements struct{ rest string }

// Elements returns those of c, which has none unless it is an array.
func (c Cell) Elements() Elements {
	if c.Kind != nested || c.IsObject() {
		return Elements{}
	}
	return Elements{trimPunctuation(c.Text[1:])}
}

// More reports whether an element is left.
func (e *Elements) More() bool { return len(e.rest) > 1 }

// Next returns an element, or null past the last.
func (e *Elements) Next() Cell {
	if !e.More() {
		return Cell{}
	}
	var value string
	value, e.rest = cutValue(e.rest)
	return cellOf(value)
}

// cutValue returns the value that s starts with, and s from the next one on.
func cutValue(s string) (value, rest string) {
	end := 1
	switch s[0] {
	case '"':
		end = stringEnd(s, 0)
	case '{', '[':
		for depth := 1; depth > 0; end++ {
			switch s[end] {
			case '"':
				end = stringEnd(s, end) - 1
			case '{', '[':
				depth++
			case '}', ']':
				depth--
			}
		}
	default:
		for s[end] > ' ' && s[end] != ',' && s[end] != '}' && s[end] != ']' {
			end++
		}
	}
	return s[:end], trimPunctuation(s[end:])
}

// stringEnd returns the position after the string that opens at start.
func stringEnd(s string, start int) int {
	i := plainEnd(s, start+1)
	for s[i] != '"' {
		i = plainEnd(s, i+2)
	}
	return i + 1
}

func trimPunctuation(s string) string {
	i := 0
	for s[i] <= ' ' || s[i] == ',' || s[i] == ':' {
		i++
	}
	return s[i:]
}

func unquote(quoted string) string {
	if strings.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	return gjson.Parse(quoted).Str
}

func cellOf(value string) Cell {
	switch value[0] {
	case 'n':
		return Cell{}
	case 't', 'f':
		return Cell{Exact, value}
	case '{', '[':
		return Cell{nested, value}
	case '"':
		s := unquote(value)
		if len(s)+2 != len(value) && !strings.Contains(value, "\ufffd") && !strings.Contains(strings.ToLower(value), `\ufffd`) {
			s = strings.ReplaceAll(s, "\ufffd", notText) // It stands for half a surrogate pair.
		}
		return Cell{Exact, s}
	}
	return Cell{Number, value}
}
