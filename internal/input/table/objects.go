package table

import (
	"errors"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/size"
)

// An ObjectMapper is a [Mapper] for rows that each name their own columns.
//
// Many writers leave out a null. An object may so lack the column that marks a
// delete, and another one where that cannot be a wrong name: see mayOmit.
type ObjectMapper struct {
	opts   Options
	recent []binding
	cells  []Cell
	// What some object has had: a size, and the folded columns of conditions.
	sized  bool
	tested []string
}

// A binding is the Mapper for objects with certain names, or why there is none.
type binding struct {
	names  []string
	mapper *Mapper // with a further column for each that was left out
	err    error
}

// NewObjectMapper returns an ObjectMapper.
func NewObjectMapper(opts Options) *ObjectMapper { return &ObjectMapper{opts: opts} }

// Row is [Mapper.Row] for an object.
func (m *ObjectMapper) Row(o Object) (Row, error) {
	mapper, cells, err := m.Bind(o)
	if err != nil {
		return Row{}, err
	}
	if at, _ := mapper.Position(Bytes); at >= len(o) && at < mapper.width {
		for i := range o {
			if _, err := size.Parse(o[i].Text); !mapper.Uses(i) && (err == nil || o[i].Kind == nested) {
				return Row{}, errors.New("the object has no size, unless " + show(o[i].Name) + " is: name it with --columns bytes=NAME, or write a null as null")
			}
		}
	}
	return mapper.Row(cells)
}

// Bind returns the Mapper for an object's names, and the cells to give it,
// which last until the next call.
func (m *ObjectMapper) Bind(o Object) (*Mapper, []Cell, error) {
	b := m.binding(o)
	if b.err != nil {
		return nil, nil, b.err
	}
	m.cells = m.cells[:0]
	for i := range o {
		m.cells = append(m.cells, o[i].Cell)
	}
	for len(m.cells) < b.mapper.width {
		m.cells = append(m.cells, Cell{})
	}
	return b.mapper, m.cells, nil
}

func (m *ObjectMapper) binding(o Object) *binding {
	const remembered = 16
	for i := range m.recent {
		if o.HasNames(m.recent[i].names) {
			return &m.recent[i]
		}
	}
	b := binding{names: make([]string, len(o))}
	for i := range o {
		b.names[i] = strings.Clone(o[i].Name)
	}
	if b.mapper, b.err = m.newMapper(b.names); b.err == nil {
		m.learn(b.mapper, len(o))
	}
	m.recent = slices.Insert(m.recent[:min(len(m.recent), remembered-1)], 0, b)
	return &m.recent[0]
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
