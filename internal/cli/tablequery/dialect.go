package tablequery

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"strings"
)

// A Dialect is how a database spells the parts of a query. Its texts are formats with one operand.
type Dialect struct {
	quote string
	// text is a column as text that is compared exactly, without the padding of CHAR.
	text    func(c column) string
	literal func(s string) string

	day, minute, fromUnix string
}

// plain needs no escape in any SQL mode, and has none of the braces that stand for dates.
var plain = regexp.MustCompile(`^[\w .,:/@+-]*$`)

// The dialects.
var (
	MySQL = &Dialect{
		quote: "`",
		text: func(c column) string {
			switch {
			case c.kind == "BIT":
				return "CAST(" + c.sql + " + 0 AS BINARY)"
			case c.isBinary():
				return c.sql
			}
			return "CAST(RTRIM(CONVERT(" + c.sql + " USING utf8mb4)) AS BINARY)"
		},
		literal: func(s string) string {
			if plain.MatchString(s) {
				return "'" + s + "'"
			}
			return "X'" + hex.EncodeToString([]byte(s)) + "'"
		},
		day: "DATE(%s)", minute: "DATE_FORMAT(%s, '%%Y-%%m-%%d %%H:%%i:00')", fromUnix: "FROM_UNIXTIME(FLOOR(%s))",
	}

	PostgreSQL = &Dialect{
		quote: `"`,
		text: func(c column) string {
			if c.isBinary() {
				return c.sql
			}
			return "RTRIM(" + c.sql + "::text)"
		},
		literal: func(s string) string {
			if plain.MatchString(s) {
				return "'" + s + "'"
			}
			var escaped strings.Builder
			for _, r := range s {
				if plain.MatchString(string(r)) {
					escaped.WriteRune(r)
				} else {
					fmt.Fprintf(&escaped, `\U%08x`, r)
				}
			}
			return "E'" + escaped.String() + "'"
		},
		day: "CAST(%s AS date)", minute: "date_trunc('minute', %s)", fromUnix: "to_timestamp(FLOOR(%s))",
	}
)

func (d *Dialect) identifier(name string) string {
	return d.quote + strings.ReplaceAll(name, d.quote, d.quote+d.quote) + d.quote
}

// A column has its name as a query spells it, and its type as the driver names it.
type column struct{ name, sql, kind string }

func (c column) isBinary() bool {
	return strings.HasSuffix(c.kind, "BINARY") || strings.HasSuffix(c.kind, "BLOB") || c.kind == "BYTEA"
}

func (c column) isTime() bool {
	return c.kind == "DATE" || c.kind == "DATETIME" || strings.HasPrefix(c.kind, "TIMESTAMP")
}

var numberKind = regexp.MustCompile(`INT\d?$|^(DECIMAL|NUMERIC)$`)

func (c column) isNumber() bool { return numberKind.MatchString(c.kind) }

// time reads a number as Unix seconds, milliseconds, microseconds or nanoseconds, by its size.
func (d *Dialect) time(c column) (string, error) {
	switch {
	case c.isTime():
		return c.sql, nil
	case c.isNumber():
		return fmt.Sprintf(d.fromUnix, fmt.Sprintf("%[1]s / CASE WHEN %[1]s < 1e11 THEN 1 WHEN %[1]s < 1e14 THEN 1e3 WHEN %[1]s < 1e17 THEN 1e6 ELSE 1e9 END", c.sql)), nil
	}
	return "", fmt.Errorf("the column %q is a %s, and no time: name another with --columns, or give --query", c.name, c.kind)
}

// isAmong takes null for "", as --where does.
func (d *Dialect) isAmong(text string, values []string, not bool) string {
	literals := make([]string, len(values))
	for i, value := range values {
		literals[i] = d.literal(value)
	}
	operator := " IN ("
	if not {
		operator = " NOT IN ("
	}
	return "COALESCE(" + text + ", '')" + operator + strings.Join(literals, ", ") + ")"
}
