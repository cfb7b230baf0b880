package table

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/text"
)

// ParseUserPattern checks a regular expression for [Options.UserPattern]. It returns nil
// for an empty one.
func ParseUserPattern(expression string) (*regexp.Regexp, error) {
	if expression == "" {
		return nil, nil
	}
	pattern, err := regexp.Compile(expression)
	switch {
	case err != nil:
		return nil, fmt.Errorf("the user pattern: %s", text.Safe(err.Error()))
	case pattern.NumSubexp() == 0:
		return nil, fmt.Errorf("the user pattern %s has no group: put the user's part in parentheses, as in ^([^/]+)/", show(expression))
	}
	return pattern, nil
}

// userInKey returns the user in a key such as "alice/a.pdf", or "" if the pattern says
// that the key is nobody's.
func (m *Mapper) userInKey(key Cell) (string, error) {
	match := m.opts.UserPattern.FindStringSubmatch(key.Text)
	switch {
	case match == nil:
		return "", fmt.Errorf("%s does not match --user-pattern: to leave out such rows, end the pattern with |$", show(key.Text))
	case match[1] == "":
		if m.first(nobodysKey) {
			m.opts.Notes.Assume(notes.Rows, "those in which --user-pattern finds no user, such as %s, are left out", show(key.Text))
		}
		return "", nil
	}
	user := match[1]
	// Inventories and access logs write ann@example.org as ann%40example.org.
	if decoded, err := url.PathUnescape(user); err == nil && decoded != user {
		if m.first(escapedKey) {
			m.opts.Notes.Assume(notes.Rows, "keys are escaped as in a URL, so %s is the user %s", show(user), show(decoded))
		}
		user = decoded
	}
	return parseUser(Cell{Exact, user})
}

// isDeleteMarker reports whether a row is the entry with which a bucket that keeps
// versions hides an object. It has a key and no size.
func (r *rowReader) isDeleteMarker() bool {
	if r.Has(deleteMarker) {
		set, _ := parseFlag(strings.TrimSpace(r.cell(deleteMarker).Text))
		return set
	}
	listsObjects := r.opts.UserPattern != nil && !r.Has(Files) && !r.opts.Images
	if !listsObjects || !r.Has(Bytes) || !r.cell(Bytes).isEmpty() {
		return false
	}
	if r.first(sizelessKey) {
		r.opts.Notes.Assume(notes.Rows, "a key without a size is a delete marker, and no file")
	}
	return true
}
