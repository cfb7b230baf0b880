// Package tablequery writes the query that sums a table of files as a consumer counts its
// changes. It finds the columns with the mapper that ingest has for a change's rows.
package tablequery

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/reconcile"
)

// ErrUndatedDeletes is for a table that only flags its deletes, if they count on their own day.
var ErrUndatedDeletes = errors.New("the table does not say when a row was deleted")

// A Query is for [reconcile.Query].
type Query struct {
	SQL    string
	Layout reconcile.Layout
}

// Write returns the query for a table, which is named as [SCHEMA.]TABLE. Of the layout it
// takes the rules by which changes are counted.
func Write(ctx context.Context, db reconcile.Querier, dialect *Dialect, name string, rules reconcile.Layout, now time.Time) (Query, error) {
	return (&writer{Dialect: dialect, rules: rules, now: now}).write(ctx, db, name)
}

// WriteTotals is Write for the running totals, which are the sums of the rows that are not deleted.
func WriteTotals(ctx context.Context, db reconcile.Querier, dialect *Dialect, name string, rules reconcile.Layout, now time.Time) (Query, error) {
	rules.UploadsOnly = false
	return (&writer{Dialect: dialect, rules: rules, now: now, totals: true}).write(ctx, db, name)
}

func (w *writer) write(ctx context.Context, db reconcile.Querier, name string) (Query, error) {
	parts := strings.Split(name, ".")
	for i, part := range parts {
		parts[i] = w.identifier(part)
	}
	w.table = strings.Join(parts, ".")
	if err := w.readColumns(ctx, db); err != nil {
		return Query{}, err
	}
	if err := w.findRoles(); err != nil {
		return Query{}, err
	}
	if w.totals {
		return w.totalsQuery()
	}
	return w.query()
}

type writer struct {
	*Dialect
	rules  reconcile.Layout
	now    time.Time
	totals bool

	table      string
	columns    []column
	mapper     *table.Mapper
	conditions []table.Condition
	// zone, unless nil, is that of the table's times, where it need not be the run's.
	zone *time.Location
}

func (w *writer) readColumns(ctx context.Context, db reconcile.Querier) error {
	rows, err := db.QueryContext(ctx, "SELECT * FROM "+w.table+" WHERE 1 = 0")
	if err != nil {
		return err
	}
	defer rows.Close()
	types, err := rows.ColumnTypes()
	for _, t := range types {
		w.columns = append(w.columns, column{t.Name(), w.identifier(t.Name()), strings.ToUpper(t.DatabaseTypeName())})
	}
	return errors.Join(err, rows.Err())
}

func (w *writer) findRoles() error {
	named, err := table.ParseColumns(w.rules.Columns)
	if err != nil {
		return err
	}
	if w.conditions, err = table.ParseConditions(w.rules.Where); err != nil {
		return err
	}
	names := make([]string, len(w.columns))
	for i, c := range w.columns {
		names[i] = c.name
	}
	w.mapper, err = table.NewMapper(names, table.Options{
		Columns: named.OfImages(), Where: w.conditions, Ignore: w.rules.Ignore, UploadsOnly: w.rules.UploadsOnly, Images: true, Timeless: w.totals, Notes: &notes.Notes{},
	})
	return err
}

func (w *writer) column(role table.Role) (column, bool) {
	position, found := w.mapper.Position(role)
	if !found {
		return column{}, false
	}
	return w.columns[position], true
}

func (w *writer) query() (Query, error) {
	created, found := w.column(table.Time)
	if !found {
		created, _ = w.column(table.Day)
	}
	if created.kind != "DATE" {
		w.zone = w.rules.SourceLocation
	}
	if w.zone == nil && created.kind != "DATE" {
		w.zone = table.ZoneIn(created.name)
	}
	uploaded, err := w.time(created)
	if err != nil {
		return Query{}, err
	}
	deleted, live, err := w.deletes()
	if err != nil {
		return Query{}, err
	}

	var sql string
	switch {
	case len(live) == 0 || w.rules.UploadDay:
		sql = w.sum("", uploaded, live...)
	case deleted == "":
		return Query{}, ErrUndatedDeletes
	default:
		sql = w.sum("", uploaded) + "\nUNION ALL\n" + w.sum("-", deleted)
	}
	return Query{sql, reconcile.Layout{Columns: "bytes=" + w.sizeName(), UserPattern: w.rules.UserPattern, SourceLocation: w.zone}}, nil
}

func (w *writer) totalsQuery() (Query, error) {
	_, live, err := w.deletes()
	return Query{w.sumBy("", "", nil, live), reconcile.Layout{Columns: "bytes=" + w.sizeName(), UserPattern: w.rules.UserPattern}}, err
}

// deletes returns the time of a soft delete, if the table has one, and the conditions
// under which a row has had none.
func (w *writer) deletes() (at string, live []string, err error) {
	for _, use := range w.mapper.Used() {
		c := w.columns[use.Position]
		switch {
		case use.Role != table.Deleted:
		case c.isTime() || c.isNumber() && w.mapper.MarksWithTime(use.Position):
			marked, _ := w.time(c)
			first, end := table.YearsOfDeletes(w.now)
			live = append(live, fmt.Sprintf("(%[1]s IS NULL OR %[1]s < '%[2]d-01-01' OR %[1]s >= '%[3]d-01-01')", marked, first, end))
			if at == "" {
				at = marked
			}
		case w.mapper.MarksWithTime(use.Position):
			_, err := w.time(c)
			return "", nil, err
		default:
			live = append(live, w.isAmong(w.text(c), []string{"", "0", "false", "f", "no", "n", "FALSE", "F", "NO", "N", "False", "No"}, false))
		}
	}
	return at, live, nil
}

// sum returns the totals of the rows that have a time in the period, with a sign.
func (w *writer) sum(sign, at string, more ...string) string {
	when := fmt.Sprintf(w.day, at) + " AS day"
	if w.zone != nil { // Its days are not the run's.
		when = fmt.Sprintf(w.minute, at) + " AS " + w.identifier("time")
	}
	return w.sumBy(sign, when, []string{at + " >= {from} AND " + at + " < {until}"}, more)
}

// sumBy groups by user, and by the column when unless that is empty.
func (w *writer) sumBy(sign, when string, period, more []string) string {
	user, _ := w.column(table.User)
	keys, groups := w.text(user)+" AS "+w.identifier("user"), "1"
	if when != "" {
		keys, groups = keys+", "+when, "1, 2"
	}
	files := "COUNT(*)"
	if c, found := w.column(table.Files); found {
		files = "SUM(" + c.sql + ")"
	}
	conditions := slices.Concat(period, []string{w.text(user) + " <> ''"}, w.filters(), more)
	return fmt.Sprintf("SELECT %s,\n  %s AS files, %s AS %s\nFROM %s\nWHERE %s\nGROUP BY %s",
		keys, sign+files, sign+w.bytes(), w.identifier(w.sizeName()), w.table, strings.Join(conditions, "\n  AND "), groups)
}

func (w *writer) bytes() string {
	if c, found := w.column(table.Bytes); found {
		return "SUM(" + c.sql + ")"
	}
	if high, found := w.column(table.BytesHigh); found {
		low, _ := w.column(table.BytesLow)
		return "(SUM(" + high.sql + ") * 1073741824 + SUM(" + low.sql + "))"
	}
	return "0"
}

var simpleName = regexp.MustCompile(`^[^,={}]+$`)

// sizeName keeps a name such as size_mb, whose unit the reader of the result then applies.
func (w *writer) sizeName() string {
	if c, found := w.column(table.Bytes); found && simpleName.MatchString(c.name) && !slices.Contains([]string{"user", "day", "time", "files"}, c.name) {
		return c.name
	}
	return "bytes"
}

func (w *writer) filters() (filters []string) {
	for _, use := range w.mapper.Used() {
		if use.Role < 0 { // These are in the order of the conditions.
			condition := w.conditions[len(filters)]
			filters = append(filters, w.isAmong(w.text(w.columns[use.Position]), condition.Spellings(), condition.Not))
		}
	}
	return filters
}
