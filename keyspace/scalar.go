package keyspace

import "strconv"

// A scalar is a string, or the value of a hash field. Once it is incremented it
// is kept as a number, so that the next increment allocates nothing.
type scalar struct {
	text   string
	number int64
	form   form
}

type form uint8

const (
	unset form = iota
	asText
	asNumber
)

func textScalar(text string) scalar { return scalar{text: text, form: asText} }

func (s *scalar) bytes() int64 { return sizeOf[scalar]() + textBytes(s.text) }

func (s *scalar) String() string {
	if s.form == asNumber {
		return strconv.FormatInt(s.number, 10)
	}
	return s.text
}

// plus returns s + n, where an unset s is zero.
func (s *scalar) plus(n int64) (scalar, error) {
	old := s.number
	if s.form == asText {
		var err error
		if old, err = strconv.ParseInt(s.text, 10, 64); err != nil || strconv.FormatInt(old, 10) != s.text {
			return scalar{}, ErrNotInteger
		}
	}
	if overflows(old, n) {
		return scalar{}, ErrOverflow
	}
	return scalar{number: old + n, form: asNumber}, nil
}

func overflows(a, b int64) bool { return (a+b > a) != (b > 0) }
