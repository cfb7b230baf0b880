package table

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/size"
)

var (
	errTombstone = errors.New("a null among rows is the tombstone of one that was deleted, which cannot be counted: " +
		"if Debezium has flattened the events, remove the ExtractNewRecordState transform, and if not, remove the nulls")

	keyName = regexp.MustCompile(`\b(id|uuid|pk|key)$`)
)

// An ObjectMapper is a [Mapper] for rows that each name their own columns.
//
// Many writers leave out a null. An object may so lack the column that marks a
// delete, and another one where that cannot be a wrong name: see mayOmit.
type ObjectMapper struct {
	opts       Options
	recent     []binding
	cells      []Cell
	paths      paths
	namesPaths bool    // the options do
	last       *Mapper // of the last row
	// What some object has had: a size, and the folded columns of conditions.
	sized  bool
	tested []string
}

// A binding is the Mapper for objects with certain names, or why there is none.
type binding struct {
	names    []string
	mapper   *Mapper // with a further column for each that was left out
	err      error
	lastTime lastTime
}

// NewObjectMapper returns an ObjectMapper.
func NewObjectMapper(opts Options) *ObjectMapper {
	opts.evidence = cmp.Or(opts.evidence, &evidence{})
	m := &ObjectMapper{opts: opts}
	for role := range roleCount {
		m.paths.want(opts.Columns[role])
	}
	for _, c := range opts.Where {
		m.paths.want(c.Column)
	}
	m.namesPaths = len(m.paths.wanted) > 0
	return m
}

// Row is [Mapper.Row] for an object.
func (m *ObjectMapper) Row(o Object) (row Row, err error) {
	b, flat := m.bind(o)
	if b.err != nil {
		if missing, lacks := errors.AsType[missingColumn](b.err); lacks {
			return row, explainMissing(o, missing)
		}
		return row, b.err
	}
	m.last = b.mapper
	if at, _ := b.mapper.Position(Bytes); at >= len(flat) && at < b.mapper.width {
		for i := range o {
			if _, err := size.Parse(o[i].Text); !b.mapper.isUsed(i) && (err == nil || o[i].Kind == nested) {
				return row, errors.New("the object has no size, unless " + show(o[i].Name) + " is: name it with --columns bytes=NAME, or write a null as null")
			}
		}
	}
	err = b.mapper.read(&row, m.cellsOf(flat, b.mapper), &b.lastTime)
	return row, err
}

// Tombstone takes a null in the place of an object. After a row with a key, that is
// all that Debezium leaves of a delete once it has flattened its events.
func (m *ObjectMapper) Tombstone() error {
	if m.last != nil && hasKey(m.last) && !m.opts.UploadsOnly {
		return errTombstone
	}
	return nil
}

// Bind returns the Mapper for an object's names, and the cells to give it,
// which last until the next call.
func (m *ObjectMapper) Bind(o Object) (*Mapper, []Cell, error) {
	b, flat := m.bind(o)
	if b.err != nil {
		return nil, nil, b.err
	}
	return b.mapper, m.cellsOf(flat, b.mapper), nil
}

func (m *ObjectMapper) cellsOf(flat Object, mapper *Mapper) []Cell {
	m.cells = m.cells[:0]
	for i := range flat {
		m.cells = append(m.cells, flat[i].Cell)
	}
	for len(m.cells) < mapper.width {
		m.cells = append(m.cells, Cell{})
	}
	return m.cells
}

// bind also returns the object with the values that its paths lead to.
func (m *ObjectMapper) bind(o Object) (*binding, Object) {
	const remembered = 16
	flat := m.paths.flatten(o)
	for i := range m.recent {
		if flat.HasNames(m.recent[i].names) {
			return &m.recent[i], flat
		}
	}
	b := binding{names: make([]string, len(flat))}
	for i := range flat {
		b.names[i] = strings.Clone(flat[i].Name)
	}
	if b.mapper, b.err = m.newMapper(b.names); b.err == nil {
		if m.wantSuspects(o, b.mapper) {
			return m.bind(o)
		}
		m.learn(b.mapper, len(flat))
	}
	m.recent = slices.Insert(m.recent[:min(len(m.recent), remembered-1)], 0, b)
	return &m.recent[0], flat
}

// wantSuspects reports whether o has a further value inside, such as request.method,
// that has to be watched. A path that could be taken for a role is left alone, as the
// rows were read without it.
func (m *ObjectMapper) wantSuspects(o Object, mapper *Mapper) (found bool) {
	for _, path := range innerPaths(o) {
		if len(m.paths.wanted) >= mostPaths {
			break
		}
		if mapper.suspicion(path) != nil && m.opts.Columns.known([]string{path}) == 0 {
			found = m.paths.want(path) || found
		}
	}
	return found
}

func hasKey(mapper *Mapper) bool {
	for i, name := range mapper.names {
		if i == mapper.position[ID] || !mapper.isUsed(i) && keyName.MatchString(words(name)) {
			return true
		}
	}
	return false
}

func (m *ObjectMapper) newMapper(names []string) (*Mapper, error) {
	for opts := m.opts; ; {
		mapper, err := NewMapper(names, opts)
		missing, lacks := errors.AsType[missingColumn](err)
		switch {
		case lacks && missing.role == Deleted:
			opts.Columns = opts.Columns.Without(Deleted)
		case lacks && m.mayOmit(missing, names):
			names = append(slices.Clip(names), missing.name)
		default:
			return mapper, err
		}
	}
}

// mayOmit allows for the size of a total, for a column that an earlier object had,
// and for one of which a condition asks whether it is null.
func (m *ObjectMapper) mayOmit(missing missingColumn, names []string) bool {
	switch {
	case slices.Contains(names, missing.name):
		return false
	case missing.role == Bytes:
		return !m.opts.Images && (m.sized && m.opts.NullIsZero || m.opts.Columns.find(Files, names, foldAll(names)) != nil)
	case missing.role != absent:
		return false
	case slices.Contains(m.tested, fold(missing.name)):
		return true
	}
	asksForNull := slices.ContainsFunc(m.opts.Where, func(c Condition) bool { return c.Column == missing.name && slices.Contains(c.Values, "") })
	if asksForNull {
		m.opts.Notes.Warn("A row lacks %s, which --where names, and it was taken as null", show(missing.name))
	}
	return asksForNull
}

// learn takes in which columns an object had, and forgets the refusals that this
// may lift.
func (m *ObjectMapper) learn(mapper *Mapper, members int) {
	sized, tested := m.sized, len(m.tested)
	m.sized = m.sized || mapper.Has(Bytes) && mapper.position[Bytes] < members
	for _, t := range mapper.tests {
		if name := fold(t.Column); t.position < members && !slices.Contains(m.tested, name) {
			m.tested = append(m.tested, name)
		}
	}
	if sized != m.sized || tested != len(m.tested) {
		m.recent = slices.DeleteFunc(m.recent, func(b binding) bool { return b.err != nil })
	}
}
