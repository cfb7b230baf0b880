package reconcile

import (
	"context"
	"database/sql"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/table"
	"github.com/quota/quota/reconcile/internal/rows"
)

// A Querier is a [sql.DB], a [sql.Conn] or a [sql.Tx].
type Querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// Query reads the rows of a SQL query. In it, {from}, {to} and {until} become
// the first day, the last day and the day after that, each like '2026-03-01'.
// The database reads those in its session's zone, so make that the run's zone.
// Times that have no zone are read in the run's. layout may be nil.
func Query(layout *Layout, db Querier, query string, args ...any) Source {
	source := layout.source(func(ctx context.Context, p Period, r *rows.Reader) error {
		dates := strings.NewReplacer("{from}", "'"+p.From.String()+"'", "{to}", "'"+p.To.String()+"'",
			"{until}", "'"+p.To.AddDays(1).String()+"'")
		// Quotes that the writer put round a date would otherwise be doubled.
		bare := strings.NewReplacer("'{from}'", "{from}", "'{to}'", "{to}", "'{until}'", "{until}")
		result, err := db.QueryContext(ctx, dates.Replace(bare.Replace(query)), args...)
		if err != nil {
			return fmt.Errorf("the query failed: %w", err)
		}
		defer result.Close()
		return readResult(result, r)
	})
	source.Live = true
	return source
}

func readResult(result *sql.Rows, r *rows.Reader) error {
	types, err := result.ColumnTypes()
	if err != nil {
		return err
	}
	names, cells, fields := make([]string, len(types)), make([]table.Cell, len(types)), make([]any, len(types))
	for i, t := range types {
		names[i], fields[i] = t.Name(), &field{cell: &cells[i], sqlType: strings.ToUpper(t.DatabaseTypeName())}
	}
	grid, err := r.Grid("the query", names)
	if err != nil {
		return err
	}
	for result.Next() {
		if err := result.Scan(fields...); err != nil {
			return err
		}
		if err := grid.Row(cells); err != nil {
			return err
		}
	}
	if err := result.Err(); err != nil {
		return fmt.Errorf("the query failed partway: %w", err)
	}
	return nil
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
	}
	return table.Cell{Kind: table.Exact, Text: s}
}
