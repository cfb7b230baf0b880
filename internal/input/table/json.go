package table

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"
)

var errTooDeep = fmt.Errorf("the JSON is nested deeper than the limit of %d levels", MaxDepth)

// An Object is the members of a JSON object, in order.
type Object []Member

// A Member is a name and its value. An object or array is kept as its text.
type Member struct {
	Name string
	Cell
}

// ParseObject checks a JSON value and returns its members, or nil for null. It
// reuses the room in o.
func ParseObject(value string, o Object) (Object, error) {
	if len(value) > MaxRecord {
		return nil, errTooLong
	}
	if o == nil {
		o = Object{}
	}
	v := validator{s: value, members: o[:0]}
	start := v.skipSpace(0)
	switch end := v.value(start, 0); {
	case v.skipSpace(end) != len(value):
		return nil, whyNotJSON(value)
	case value[start] == 'n':
		return nil, nil
	case value[start] != '{':
		return nil, fmt.Errorf("%s is not a JSON object", show(value))
	case len(v.members) > MaxColumns:
		return nil, ErrTooWide
	}
	return v.members, nil
}

func whyNotJSON(value string) error {
	var n nesting
	if n.scan(value); n.deepest > MaxDepth {
		return errTooDeep
	}
	switch {
	case strings.HasPrefix(value, "\x00"):
		return errors.New("it starts with the id of a schema, as a registry's Avro and Protobuf do, and is not JSON: have the producer write plain JSON")
	case isBinary(value):
		return errors.New("it is binary, as Avro and Protobuf are, and is not JSON: have the producer write plain JSON")
	case !utf8.ValidString(value):
		return fmt.Errorf("it is not JSON, and %w", errEncoding)
	}
	if err := json.Unmarshal([]byte(value), new(json.RawMessage)); err != nil {
		return fmt.Errorf("it is not JSON: %w", err)
	}
	return errors.New("it is not JSON")
}

// Get returns the value of a member, which is null if there is none.
func (o Object) Get(name string) Cell {
	if i := o.Index(name); i >= 0 {
		return o[i].Cell
	}
	return Cell{}
}

// Index returns the position of a member, or -1.
func (o Object) Index(name string) int {
	for i := range o {
		// The last bytes tell most names apart without a call.
		if own := o[i].Name; len(own) == len(name) && (own == "" || own[len(own)-1] == name[len(own)-1]) && own == name {
			return i
		}
	}
	return -1
}

// HasNames reports whether o has just these members, in this order.
func (o Object) HasNames(names []string) bool {
	if len(o) != len(names) {
		return false
	}
	for i := range o {
		if o[i].Name != names[i] {
			return false
		}
	}
	return true
}

// IsObject reports whether c holds a JSON object.
func (c Cell) IsObject() bool { return c.Kind == nested && c.Text[0] == '{' }

// nesting follows the brackets of JSON text.
type nesting struct {
	depth, deepest    int
	inString, escaped bool
}

// scan returns the length of s up to the bracket that closes the outermost one,
// or -1.
func (n *nesting) scan(s string) int {
	for i := range len(s) {
		switch c := s[i]; {
		case n.escaped:
			n.escaped = false
		case c == '"':
			n.inString = !n.inString
		case n.inString:
			n.escaped = c == '\\'
		case c == '{' || c == '[':
			n.depth++
			n.deepest = max(n.deepest, n.depth)
		case c == '}' || c == ']':
			if n.depth--; n.depth == 0 {
				return i + 1
			}
		}
	}
	return -1
}

// nextInDocument reads an object wherever its lines break, and passes over the
// punctuation of an array around it.
func (r *Reader) nextInDocument() error {
	var line string
	for line == "" {
		if err := r.nextLine(); errors.Is(err, io.EOF) && r.openArrays > 0 {
			return r.fatal(errors.New("the JSON array never closes, so the input is cut short"))
		} else if err != nil {
			return err
		}
		line = strings.TrimLeft(r.raw, "[], \t\r\n")
		punctuation := r.raw[:len(r.raw)-len(line)]
		r.openArrays += strings.Count(punctuation, "[") - strings.Count(punctuation, "]")
		if r.openArrays < 0 {
			return r.fatal(errors.New("a JSON array closes that never opened, so the input lacks its start"))
		} else if r.openArrays > MaxDepth {
			return r.fatal(errTooDeep)
		}
	}
	if rest, ok := strings.CutPrefix(line, "null"); ok {
		r.raw, r.unread = "null", rest
		return nil
	}
	if line[0] != '{' {
		return r.fatal(fmt.Errorf("%s is not a JSON object", show(chomp(line))))
	}
	var (
		n     nesting
		value []byte
	)
	for {
		if end := n.scan(line); end >= 0 {
			r.raw, r.unread = string(append(value, line[:end]...)), line[end:]
			return nil
		}
		value = append(append(value, chomp(line)...), ' ')
		var err error
		if line, err = r.continuation(len(value)); err != nil {
			return err
		}
	}
}
