package table

import (
	"math/bits"
	"strings"
)

// invalid is the position after what is not JSON, or is nested too deep.
const invalid = -1

// A validator checks JSON, and collects the outermost object's members on the way.
// One pass for both takes half the time of a library's check and [Cell.Members].
type validator struct {
	s       string
	members Object
	escapes int // how many it has passed
}

// at returns zero past the end, which starts no token.
func (v *validator) at(i int) byte {
	if uint(i) < uint(len(v.s)) {
		return v.s[i]
	}
	return 0
}

func (v *validator) skipSpace(i int) int {
	for c := v.at(i); c <= ' ' && (c == ' ' || c == '\t' || c == '\n' || c == '\r'); c = v.at(i) {
		i++
	}
	return i
}

// value, and the methods below, return the position after what starts at i.
func (v *validator) value(i, depth int) int {
	word := "null"
	switch v.at(i) {
	case '"':
		return v.string(i)
	case '{':
		return v.container(i, depth+1, '}')
	case '[':
		return v.container(i, depth+1, ']')
	case 't':
		word = "true"
	case 'f':
		word = "false"
	case 'n':
	default:
		return v.number(i)
	}
	if !strings.HasPrefix(v.s[i:], word) {
		return invalid
	}
	return i + len(word)
}

func (v *validator) container(i, depth int, closer byte) int {
	if depth > MaxDepth {
		return invalid
	}
	if i = v.skipSpace(i + 1); v.at(i) == closer {
		return i + 1
	}
	for {
		if closer == '}' {
			i = v.member(i, depth)
		} else {
			i = v.value(i, depth)
		}
		switch i = v.skipSpace(i); v.at(i) {
		case ',':
			i = v.skipSpace(i + 1)
		case closer:
			return i + 1
		default:
			return invalid
		}
	}
}

func (v *validator) member(start, depth int) int {
	if v.at(start) != '"' {
		return invalid
	}
	escapes := v.escapes
	nameEnd := v.string(start)
	colon := v.skipSpace(nameEnd)
	if v.at(colon) != ':' {
		return invalid
	}
	valueStart := v.skipSpace(colon + 1)
	end := v.value(valueStart, depth)
	if depth == 1 && end != invalid && len(v.members) <= MaxColumns {
		v.members = v.members.add(v.s[start:nameEnd], v.s[valueStart:end], v.escapes > escapes)
	}
	return end
}

func (v *validator) string(i int) int {
	for i = plainEnd(v.s, i+1); v.at(i) == '\\'; i = plainEnd(v.s, i) {
		v.escapes++
		switch c := v.at(i + 1); {
		case c == 'u' && i+6 <= len(v.s) && strings.Trim(v.s[i+2:i+6], "0123456789abcdefABCDEF") == "":
			i += 6
		case strings.IndexByte(`"\/bfnrt`, c) >= 0:
			i += 2
		default:
			return invalid
		}
	}
	if v.at(i) != '"' {
		return invalid
	}
	return i + 1
}

func (v *validator) number(i int) int {
	if v.at(i) == '-' {
		i++
	}
	if v.at(i) == '0' {
		i++
	} else {
		i = v.digits(i)
	}
	if v.at(i) == '.' {
		i = v.digits(i + 1)
	}
	if v.at(i)|0x20 == 'e' {
		if i++; v.at(i) == '+' || v.at(i) == '-' {
			i++
		}
		i = v.digits(i)
	}
	return i
}

func (v *validator) digits(start int) int {
	i := start
	for isDigit(v.at(i)) {
		i++
	}
	if i == start {
		return invalid
	}
	return i
}

// plainEnd returns the position of the first quote, backslash or control character
// from i on, or the length of s. It looks at eight bytes at a time.
func plainEnd(s string, i int) int {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for ; i+8 <= len(s); i += 8 {
		b := s[i : i+8]
		w := uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 | uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
		// A subtraction sets the top bit of the first byte that is less than its part.
		if found := (((w ^ '"'*ones) - ones) | ((w ^ '\\'*ones) - ones) | (w - ' '*ones)) &^ w & tops; found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(s) && s[i] >= ' ' && s[i] != '"' && s[i] != '\\' {
		i++
	}
	return i
}
