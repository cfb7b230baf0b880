package reconcile

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/reconcile/internal/rows"
)

// A Querier is a [sql.DB], a [sql.Conn] or a [sql.Tx].
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Query reads the rows of a SQL query, from each of its results. In it, {from},
// {to} and {until} become the first day, the last day and the day after that, each
// like '2026-03-01'. The database reads those in its session's zone, so make that
// the run's zone. Times that have no zone are read in the run's. layout may be nil.
//
// With [Layout.SourceLocation], give the session that zone. The three then become
// the times in it at which those days start, and the query must return times.
func Query(layout *Layout, db Querier, query string, args ...any) Source {
	source := layout.source(func(ctx context.Context, p Period, r *rows.Reader) error {
		if p.From == quota.TotalDay() && slices.ContainsFunc([]string{"{from}", "{to}", "{until}"}, func(day string) bool { return strings.Contains(query, day) }) {
			return fmt.Errorf("%w: a query for totals must read every day, and so have no {from}, {to} or {until}", quota.ErrInvalid)
		}
		zone := cmp.Or(cmp.Or(layout, &Layout{}).SourceLocation, p.Location)
		shifted := false
		start := func(day quota.Day) string {
			if t := day.Start(p.Location); !t.Equal(day.Start(zone)) && day != quota.TotalDay() {
				shifted = true
				return "'" + t.In(zone).Format(time.DateTime) + "'"
			}
			return "'" + day.String() + "'"
		}
		dates := strings.NewReplacer("{from}", start(p.From), "{to}", start(p.To), "{until}", start(p.To.AddDays(1)))
		// Quotes that the writer put round a date would otherwise be doubled.
		bare := strings.NewReplacer("'{from}'", "{from}", "'{to}'", "{to}", "'{until}'", "{until}")
		rows.NoteQuery(ctx, query)
		result, err := db.QueryContext(ctx, dates.Replace(bare.Replace(query)), args...)
		if err != nil {
			return fmt.Errorf("the query failed: %w", err)
		}
		defer result.Close()
		for more := true; more; more = result.NextResultSet() {
			if err := r.Result(func() error { return readResult(result, r, shifted) }); err != nil {
				return err
			}
		}
		return failedPartway(result)
	})
	source.Live = true
	return source
}

func failedPartway(result *sql.Rows) error {
	if err := result.Err(); err != nil {
		return fmt.Errorf("the query failed partway: %w", err)
	}
	return nil
}

// readResult takes shifted if the database's days are not the run's.
func readResult(result *sql.Rows, r *rows.Reader, shifted bool) error {
	types, err := result.ColumnTypes()
	if err != nil {
		return err
	}
	names, cells, fields := make([]string, len(types)), make([]table.Cell, len(types)), make([]any, len(types))
	for i, t := range types {
		names[i], fields[i] = t.Name(), &field{cell: &cells[i], sqlType: strings.ToUpper(t.DatabaseTypeName())}
	}
	grid, err := r.Grid("the query", "the result of a query", names)
	if err != nil {
		return err
	}
	if i, dated := grid.Position(table.Time); shifted && (!dated || types[i].DatabaseTypeName() == "DATE") {
		return errors.New("the query returns days, which are those of --source-tz and not of --tz: return times, or convert them in the query and leave out --source-tz")
	}
	for result.Next() {
		if err := result.Scan(fields...); err != nil {
			return err
		}
		if err := grid.Row(cells); err != nil {
			return err
		}
	}
	return failedPartway(result)
}

// A field scans a column into a cell.
type field struct {
	cell    *table.Cell
	sqlType string
}

func (f *field) Scan(value any) error {
	switch v := value.(type) {
	case nil:
		*f.cell = table.Cell{}
	case int64:
		*f.cell = table.Cell{Kind: table.Number, Text: strconv.FormatInt(v, 10)}
	case float32:
		*f.cell = rows.Float(float64(v), 32)
	case float64:
		*f.cell = rows.Float(v, 64)
	case time.Time: // Drivers attach a zone to the types that have none.
		*f.cell = rows.Time(v, f.sqlType != "DATE" && f.sqlType != "DATETIME" && f.sqlType != "TIMESTAMP")
	case []byte:
		*f.cell = f.text(string(v))
	case string:
		*f.cell = f.text(v)
	default:
		*f.cell = f.text(fmt.Sprint(v))
	}
	return nil
}

func (f *field) text(s string) table.Cell {
	switch {
	case f.sqlType == "DECIMAL", f.sqlType == "NUMERIC":
		return table.Cell{Kind: table.Number, Text: s}
	case f.sqlType == "BIT" && (s == "\x00" || s == "\x01"): // a flag in MySQL
		return table.Cell{Kind: table.Number, Text: strconv.Itoa(int(s[0]))}
	case f.sqlType == "BPCHAR", f.sqlType == "CHAR", f.sqlType == "NCHAR":
		s = strings.TrimRight(s, " ")
	case strings.HasSuffix(f.sqlType, "BINARY"), strings.HasSuffix(f.sqlType, "BLOB"), f.sqlType == "BYTEA":
		return table.Cell{Kind: table.Binary, Text: s}
	}
	return table.Cell{Kind: table.Exact, Text: s}
}
