package table

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota"
)

const absent = -1

// ErrTooWide is the error for more than [MaxColumns] columns.
var ErrTooWide = fmt.Errorf("there are more columns than the limit of %d", MaxColumns)

var (
	errEmpty = errors.New("it is empty")
	epochDay = quota.DayOf(time.Unix(0, 0).UTC())
)

// A Mapper turns the cells of a row into a [Row]. It is safe for concurrent use.
type Mapper struct {
	opts      Options
	names     []string // of the input's columns, then of the constants
	width     int      // how many are the input's
	constants []Cell
	position  [roleCount]int
	unit      string // of sizes that have none
}

// NewMapper finds the role of each named column.
func NewMapper(names []string, opts Options) (*Mapper, error) {
	if len(names) > MaxColumns {
		return nil, ErrTooWide
	}
	opts.Location = cmp.Or(opts.Location, time.UTC)
	m := &Mapper{opts: opts, names: slices.Clone(names), width: len(names)}
	for _, name := range slices.Sorted(maps.Keys(opts.Constants)) {
		m.names = append(m.names, name)
		m.constants = append(m.constants, Cell{Exact, opts.Constants[name]})
	}
	for role := range roleCount {
		if err := m.assign(role); err != nil {
			return nil, err
		}
	}
	if name, named := opts.Columns[Bytes]; m.Has(Bytes) || named && name == "" {
		m.position[BytesHigh], m.position[BytesLow] = absent, absent
	} else if !m.Has(BytesHigh) && !m.Has(BytesLow) && m.Has(User) {
		return nil, m.missing(Bytes)
	}
	switch {
	case !m.Has(User):
		return nil, m.missing(User)
	case !m.Has(Time) && !m.Has(Day) && !opts.Timeless:
		return nil, m.missing(Time)
	case m.Has(BytesHigh) && !m.Has(BytesLow):
		return nil, m.missing(BytesLow)
	case m.Has(BytesLow) && !m.Has(BytesHigh):
		return nil, m.missing(BytesHigh)
	case m.Has(Bytes):
		m.unit = unitOf(m.names[m.position[Bytes]])
	}
	return m, nil
}

func (m *Mapper) assign(role Role) error {
	m.position[role] = absent
	if m.overruled(role) {
		return nil
	}
	found, offset := m.opts.Columns.find(role, m.names[:m.width]), 0
	if found == nil {
		found, offset = m.opts.Columns.find(role, m.names[m.width:]), m.width
	}
	switch name := m.opts.Columns[role]; {
	case len(found) > 1:
		return fmt.Errorf("both %s and %s could be the %s column: choose with --columns %[3]s=NAME",
			show(m.names[offset+found[0]]), show(m.names[offset+found[1]]), role)
	case len(found) == 1:
		m.position[role] = offset + found[0]
	case name != "":
		return fmt.Errorf("--columns names %s, which is not among %s", show(name), m.listing())
	}
	return nil
}

// overruled reports whether the options leave no use for a role.
func (m *Mapper) overruled(role Role) bool {
	named := m.opts.Columns
	switch role {
	case Time:
		return m.opts.Timeless || named[Time] == "" && named[Day] != ""
	case Day:
		return m.opts.Timeless
	case Bytes:
		return named[Bytes] == "" && named[BytesHigh] != ""
	default:
		return false
	}
}

func (m *Mapper) missing(role Role) error {
	return fmt.Errorf("no %s column is among %s: name it with --columns %[1]s=NAME", role, m.listing())
}

func (m *Mapper) listing() string {
	const most = 12
	shown := make([]string, min(len(m.names), most))
	for i := range shown {
		shown[i] = show(m.names[i])
	}
	if len(m.names) > most {
		shown = append(shown, "…")
	}
	return "[" + strings.Join(shown, ", ") + "]"
}

// Has reports whether a column or a constant has the role.
func (m *Mapper) Has(role Role) bool { return m.position[role] != absent }

// Uses reports whether Row looks at the cell in a position.
func (m *Mapper) Uses(position int) bool { return slices.Contains(m.position[:], position) }

// Position returns which of the input's columns has the role, if one does.
func (m *Mapper) Position(role Role) (int, bool) {
	return m.position[role], m.Has(role) && m.position[role] < m.width
}

// Row reads a cell for each of the names that m was made with. Its error is a
// [*RowError] with no place yet: see [Locate]. The Row shares its strings with
// the cells.
func (m *Mapper) Row(cells []Cell) (Row, error) {
	r := rowReader{Mapper: m, cells: cells}
	row := Row{Key: quota.Key{User: read(&r, User, parseUser)}, Usage: quota.Usage{Files: 1, Bytes: r.size()}}
	if !m.opts.Timeless {
		row.At = r.time()
		row.Day = quota.DayOf(row.At)
	}
	if !r.cell(Files).isEmpty() || m.opts.NullIsZero && m.Has(Files) {
		row.Files = r.amount(Files, r.count)
	}
	if !r.cell(ID).isEmpty() {
		row.ID = read(&r, ID, parseID)
	}
	if !r.cell(Deleted).isEmpty() {
		row.Deleted = read(&r, Deleted, func(c Cell) (quota.Day, error) { return r.deletion(c, cmp.Or(row.Day, epochDay)) })
	}
	if r.err != nil {
		return Row{}, r.err
	}
	return row, nil
}

func (c Cell) isEmpty() bool { return c.Kind == Null || c.Text == "" }

// A rowReader reads one row's cells and keeps the first error.
type rowReader struct {
	*Mapper
	cells []Cell
	err   *RowError
}

func (r *rowReader) cell(role Role) Cell {
	switch i := r.position[role]; {
	case i == absent:
		return Cell{}
	case i < r.width:
		return r.cells[i]
	default:
		return r.constants[i-r.width]
	}
}

func (r *rowReader) fail(role Role, err error) {
	if r.err == nil {
		r.err = &RowError{Column: r.names[r.position[role]], Err: err}
	}
}

func read[T any](r *rowReader, role Role, parse func(Cell) (T, error)) (value T) {
	var err error
	switch c := r.cell(role); {
	case c.Kind == Null && c.Text != "":
		err = fmt.Errorf("it is %s, which stands for no value", c.Text)
	case c.isEmpty():
		err = errEmpty
	case c.Kind == nested:
		err = fmt.Errorf("%s is not a single value", show(c.Text))
	default:
		value, err = parse(c)
	}
	if err != nil {
		r.fail(role, err)
	}
	return value
}

func (m *Mapper) count(c Cell) (int64, error) { return parseQuantity(c, m.opts.Decimal, nil) }

func (m *Mapper) bytes(c Cell) (int64, error) {
	if m.unit != "" && !strings.ContainsAny(c.Text, "bBkKmMgGtT") {
		c.Text += " " + m.unit
	}
	return parseQuantity(c, m.opts.Decimal, sizeUnits)
}

func (r *rowReader) amount(role Role, parse func(Cell) (int64, error)) int64 {
	if !r.Has(role) || r.opts.NullIsZero && r.cell(role).Kind == Null {
		return 0
	}
	return read(r, role, parse)
}

func (r *rowReader) size() int64 {
	if !r.Has(BytesHigh) {
		return r.amount(Bytes, r.bytes)
	}
	high, low := r.amount(BytesHigh, r.count), r.amount(BytesLow, r.count)
	sum, err := quota.Usage{Bytes: high << 30}.Add(quota.Usage{Bytes: low})
	if err != nil || high > math.MaxInt64>>30 || high < math.MinInt64>>30 {
		r.fail(BytesHigh, fmt.Errorf("%d GiB and %d bytes do not fit in 64 bits", high, low))
	}
	return sum.Bytes
}

// time prefers the time column to the day column, and joins the two where the
// time is only a time of day.
func (r *rowReader) time() time.Time {
	role, day := Time, r.cell(Day)
	if !r.Has(Time) || r.cell(Time).isEmpty() && !day.isEmpty() {
		role = Day
	}
	return read(r, role, func(c Cell) (time.Time, error) {
		if role == Time && !day.isEmpty() && isTimeOfDay(c.Text) {
			c.Text = day.Text + " " + c.Text
		}
		return ParseTime(c.Text, r.opts.Location, r.opts.DateOrder)
	})
}

// deletion reads a flag or a time. Tables that forbid nulls mark a live row
// with a zero, or a time at either end of the calendar.
func (m *Mapper) deletion(c Cell, own quota.Day) (quota.Day, error) {
	s := strings.ToLower(strings.TrimSpace(c.Text))
	switch s {
	case "", "0", "false", "f", "no", "n", "null":
		return quota.Day{}, nil
	case "true", "t", "yes", "y":
		return own, nil
	}
	t, err := ParseTime(c.Text, m.opts.Location, m.opts.DateOrder)
	switch {
	case strings.HasPrefix(s, "0000-00-00"), strings.HasPrefix(s, "0001-01-01"), strings.HasPrefix(s, "9999-"):
		return quota.Day{}, nil
	case err != nil && isDigits(s) && len(s) < len("20260301"):
		return own, nil
	case err != nil || t.Year() <= 1970:
		return quota.Day{}, err
	}
	return quota.DayOf(t), nil
}
