package table

import (
	"slices"
	"strings"
)

// mostPaths bounds the values that are taken from inside each object unasked.
const mostPaths = 16

// paths brings values from inside an object up to its top level, so that the rest of
// the package sees only columns. With the path "data.size", {"data":{"size":5}} gains
// the member "data.size". A path does not lead into an array, of which it could take
// only one element.
type paths struct {
	wanted []string
	flat   Object // room that each object reuses
}

// want reports whether name is a path that was not wanted yet.
func (p *paths) want(name string) bool {
	if !strings.Contains(name, ".") || slices.ContainsFunc(p.wanted, func(path string) bool { return strings.EqualFold(path, name) }) {
		return false
	}
	p.wanted = append(p.wanted, name)
	return true
}

// flatten returns what lasts until the next call.
func (p *paths) flatten(o Object) Object {
	if len(p.wanted) == 0 {
		return o
	}
	p.flat = append(p.flat[:0], o...)
	for _, path := range p.wanted {
		if o.Index(path) >= 0 {
			continue
		}
		for i := range o {
			if !o[i].IsObject() || !leadsInto(path, o[i].Name) {
				continue
			}
			if value := valueAt(o[i].Text, path[len(o[i].Name)+1:]); value != "" {
				p.flat = append(p.flat, Member{path, cellOf(value)})
				break
			}
		}
	}
	return p.flat
}

// valueAt returns the text of the value at path in the object that valid JSON starts with,
// or "". It reads no further than it must.
func valueAt(object, path string) (value string) {
	for rest := trimPunctuation(object[1:]); rest[0] != '}'; {
		end := stringEnd(rest, 0)
		name := unquote(rest[:end])
		rest = trimPunctuation(rest[end:])
		if rest[0] == '{' && leadsInto(path, name) {
			if value = valueAt(rest, path[len(name)+1:]); value != "" {
				return value
			}
		}
		if value, rest = cutValue(rest); len(name) == len(path) && sameName(name, path) {
			return value
		}
	}
	return ""
}

// leadsInto reports whether path starts with name and a dot. A name can have dots of its
// own, so a path cannot be split beforehand.
func leadsInto(path, name string) bool {
	return len(name) < len(path) && path[len(name)] == '.' && sameName(path[:len(name)], name)
}

func sameName(a, b string) bool { return a == b || strings.EqualFold(a, b) }

// innerPaths lists the paths of the first values that are one or two objects deep in o.
func innerPaths(o Object) (names []string) {
	const most = 256
	var walk func(members Object, parent string, depth int)
	walk = func(members Object, parent string, depth int) {
		for _, member := range members {
			switch {
			case len(names) == most, len(member.Name) > longestText:
			case member.IsObject() && depth < 2:
				walk(member.Members(nil), parent+member.Name+".", depth+1)
			case member.Kind != nested && depth > 0:
				names = append(names, parent+member.Name)
			}
		}
	}
	walk(o, "", 0)
	return names
}
