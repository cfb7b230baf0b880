package table

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quota/quota"
)

var (
	errEmpty = errors.New("it is empty")
	epochDay = quota.DayOf(time.Unix(0, 0).UTC())
)

// A Mapper turns the cells of a row into a [Row]. It serves one input, and one
// goroutine, since it judges a row by those before it.
type Mapper struct {
	layout
	noted finding
	zones []columnZone // by position
}

// A finding is something that a Mapper notes the first time that it meets it.
type finding uint32

const (
	anyRow finding = 1 << iota
	nullSize
	paddedUser
	markersDiffer
	placeholderUser
	nobodysKey
	escapedKey
	sizelessKey
	nearMiss
)

func (m *Mapper) first(f finding) bool {
	isNew := m.noted&f == 0
	m.noted |= f
	return isNew
}

// NewMapper finds the role of each named column.
func NewMapper(names []string, opts Options) (*Mapper, error) {
	opts.Location = cmp.Or(opts.Location, time.UTC)
	opts.evidence = cmp.Or(opts.evidence, &evidence{})
	m := &Mapper{}
	if err := m.decide(names, opts); err != nil {
		return nil, err
	}
	return m, nil
}

// Row reads a cell for each of the names that m was made with. Its error is a
// [*RowError] with no place yet: see [Locate]. The Row shares its strings with
// the cells.
func (m *Mapper) Row(cells []Cell) (row Row, err error) {
	err = m.read(&row, cells, nil)
	return row, err
}

// read is Row for a caller that has room for one, and may have a lastTime.
func (m *Mapper) read(row *Row, cells []Cell, last *lastTime) error {
	if m.first(anyRow) {
		m.explain()
	}
	*row = Row{}
	var r rowReader // A literal would be built and then copied, which shows in the time of a row.
	r.Mapper, r.cells, r.last = m, cells, last
	if !r.meetsConditions() {
		row.Skip = Filtered
		return nil
	}
	r.fill(row)
	if isUpload := row.Files > 0 && row.Skip == 0 && row.Deleted.IsZero(); isUpload && r.err == nil {
		r.checkUnused(row)
	}
	if r.err != nil {
		*row = Row{}
		return r.err
	}
	return nil
}

func (c Cell) isEmpty() bool { return c.Kind == Null || c.Text == "" }

// A rowReader reads one row's cells and keeps the first error.
type rowReader struct {
	*Mapper
	cells []Cell
	last  *lastTime // or nil
	err   *RowError
}

// A lastTime spares parsing a time again. In a log, many rows in a row have the same.
type lastTime struct {
	time, date Cell
	at         time.Time
	day        quota.Day
}

// ErrNetted is for a row with more files and fewer bytes, or the reverse, where only uploads count.
var ErrNetted = errors.New("the row nets uploads against deletes, so --uploads-only cannot part them")

func (r *rowReader) fill(row *Row) {
	if r.opts.Images {
		if row.Deleted = r.deleted(epochDay); !row.Deleted.IsZero() || r.cell(User).isEmpty() {
			row.Skip = Vacant
			return
		}
	}
	if r.isDeleteMarker() {
		row.Skip = DeleteMarker
		return
	}
	if row.User = r.user(); row.User == "" && r.err == nil {
		row.Skip = Filtered
		return
	}
	row.Usage, row.Borrowed = r.usage(), r.borrowed
	if !r.opts.Timeless {
		r.fillTime(row)
	}
	if r.Has(ID) && !r.cell(ID).isEmpty() {
		row.ID = read(r, ID, parseID)
	}
	if r.Has(Deleted) && !r.opts.Images {
		row.Deleted = r.deleted(cmp.Or(row.Day, epochDay))
	}
	if r.opts.UploadsOnly && (row.Files < 0 || row.Bytes < 0) {
		if row.Skip = Removal; row.Files > 0 || row.Bytes > 0 {
			r.fail(Files, ErrNetted)
		}
	}
}

func (r *rowReader) fillTime(row *Row) {
	timeCell, dayCell := r.cell(Time), r.cell(Day)
	if last := r.last; last != nil && !last.day.IsZero() && last.time == timeCell && last.date == dayCell {
		row.At, row.Day = last.at, last.day
		return
	}
	row.At = r.time()
	if row.Day = quota.DayOf(row.At); r.last != nil && r.err == nil && !r.Has(month) {
		*r.last = lastTime{timeCell, dayCell, row.At, row.Day}
	}
}

func (r *rowReader) at(position int) Cell {
	switch {
	case position == absent:
		return Cell{}
	case position < r.width:
		return r.cells[position]
	default:
		return r.constants[position-r.width]
	}
}

func (r *rowReader) cell(role Role) Cell { return r.at(r.position[role]) }

func (r *rowReader) failAt(position int, err error) {
	if r.err == nil {
		r.err = &RowError{Column: r.names[position], Err: err}
	}
}

func (r *rowReader) fail(role Role, err error) { r.failAt(r.position[role], err) }

func read[T any](r *rowReader, role Role, parse func(Cell) (T, error)) (value T) {
	var err error
	switch c := r.cell(role); {
	case c.Kind == Null && c.Text != "":
		err = fmt.Errorf("it is %s, which stands for no value%s", c.Text, r.adviceOnEmpty(role))
	case c.isEmpty():
		err = fmt.Errorf("%w%s", errEmpty, r.adviceOnEmpty(role))
	case c.IsObject():
		err = fmt.Errorf("%s is not a single value: name one inside it with --columns %s", show(c.Text), r.argument(role.String()+"=", r.position[role], ".NAME"))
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

func (r *rowReader) adviceOnEmpty(role Role) string {
	switch role {
	case User:
		return ": to leave out such rows, give --where '" + bare(r.names[r.position[role]]) + "!='"
	case Files, Bytes, BytesHigh, BytesLow:
		return ": if that is a null which stands for zero, export it as COALESCE(..., 0)"
	default:
		return ""
	}
}

func (r *rowReader) user() string {
	parse := parseUser
	if r.opts.UserPattern != nil {
		parse = r.userInKey
	}
	user := read(r, User, parse)
	switch {
	case strings.HasSuffix(user, " ") && r.first(paddedUser):
		r.opts.Notes.Warn("The user %s ends in a space, which was kept. If it is the padding of a CHAR column, export it trimmed", show(user))
	case isPlaceholder(user) && r.first(placeholderUser):
		r.opts.Notes.Warn("The user %s was counted as it is. If that stands for no user, leave such rows out with --where %s",
			show(user), r.argument("", r.position[User], "!="+user))
	}
	return user
}

// day returns the text of the day, which can be spread over three columns.
func (r *rowReader) day() string {
	day := r.cell(Day)
	if day.isEmpty() {
		return ""
	}
	if len(day.Text) > len("31") || !r.Has(month) {
		return day.Text
	}
	return strings.TrimPrefix(r.cell(year).Text+"-"+r.cell(month).Text+"-"+day.Text, "-")
}

// time prefers the time column to the day column, and joins the two where the
// time is only a time of day.
func (r *rowReader) time() time.Time {
	role, day := Time, r.day()
	if !r.Has(Time) || r.cell(Time).isEmpty() && day != "" {
		role = Day
	}
	return read(r, role, func(c Cell) (time.Time, error) {
		s := trimSpace(c.Text)
		switch {
		case role == Day:
			s = trimSpace(day)
		case day != "" && isTimeOfDay(s):
			s = day + " " + s
		}
		written, form, err := parseTime(s, r.opts.DateOrder)
		if date, isDate := epochDate(c); role == Day && isDate {
			written, form, err = date, dateOnly, nil
		}
		if role == Day && err == nil {
			if form, err = r.formOfDay(written, form); form == dateOnly {
				written = written.UTC()
			}
		}
		t := written
		if err == nil {
			t, err = r.resolveAt(r.position[role], written, form)
		}
		if err != nil {
			return t, fmt.Errorf("%s %w", show(s), err)
		}
		if r.rivalDay && day != "" && !strings.HasPrefix(s, day) {
			err = r.checkDay(day, written, t)
		}
		return t, err
	})
}

// checkDay refuses a day that is not the date of the row's time in any zone that
// the run knows of.
func (r *rowReader) checkDay(day string, written, t time.Time) error {
	if date, _, err := parseTime(day, r.opts.DateOrder); err == nil {
		if d := quota.DayOf(date); d != quota.DayOf(written) && d != quota.DayOf(t) && d != quota.DayOf(t.UTC()) {
			return fmt.Errorf("it is on %s, and the row's day is %s: choose with --columns day=%s or --columns time=%s",
				quota.DayOf(t), d, bare(r.names[r.position[Day]]), bare(r.names[r.position[Time]]))
		}
	}
	return nil
}
