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

	// Room that each object reuses.
	flat   Object
	levels [MaxDepth]Object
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
	p.follow(o, "", 0)
	return p.flat
}

// follow takes the members of the object at parent, which is "" or ends in a dot. A name
// can have dots of its own, so a path is compared with the names, and is not split.
func (p *paths) follow(members Object, parent string, depth int) {
	for i := range members {
		member := &members[i]
		if depth == 0 && member.Kind != nested {
			continue
		}
		var inside string
		end := len(parent) + len(member.Name)
		for _, path := range p.wanted {
			switch {
			case end > len(path), end < len(path) && path[end] != '.':
			case !sameName(path[len(parent):end], member.Name), !sameName(path[:len(parent)], parent):
			case end < len(path):
				inside = path[:end+1]
			case p.flat.Index(path) < 0:
				p.flat = append(p.flat, Member{path, member.Cell})
			}
		}
		if inside != "" && member.IsObject() {
			p.levels[depth] = member.Members(p.levels[depth])
			p.follow(p.levels[depth], inside, depth+1)
		}
	}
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
