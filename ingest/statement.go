package ingest

import (
	"errors"
	"path"
	"regexp"
	"slices"
	"strings"
)

// sqlStart allows for the comments before a statement.
const sqlStart = `(?is)^(?:\s|/\*.*?\*/|(?:--|#)[^\n]*\n)*`

var (
	errUnlisted = errors.New("rows were truncated, dropped or rolled back, and the event does not say whose: reconcile the counters with the database")

	emptiesTable = regexp.MustCompile(sqlStart + `(truncate\s|drop\s+tables?\s|create\s+or\s+replace\s+table\s|alter\s+ignore\s+table\s.*\s(unique|primary)\b|` +
		`alter\s+(online\s+)?table\s.*\s((truncate|drop|exchange|detach|convert)\s+(sub)?partition|discard\s+(partition\s.*\s)?tablespace)\b)`)
	dropsDatabase = regexp.MustCompile(sqlStart + "drop\\s+(?:database|schema)\\s+(?:if\\s+exists\\s+)?[`\"]?([^`\"\\s;]*)")
	// The rows of a prepared XA transaction are in the binlog before its end is.
	rollsBack = regexp.MustCompile(sqlStart + `xa\s+rollback\b`)
)

// statement skips a message that lists no rows, unless it removes some that may
// have been counted. why is the reason for the skip.
func (d *decoder) statement(b *batch, name tableName, sql string, why Skip) error {
	dropped := dropsDatabase.FindStringSubmatch(sql)
	switch {
	case rollsBack.MatchString(sql):
		return errUnlisted
	case d.reading.UploadsOnly:
	case dropped != nil && d.mayCountIn(dropped[1]):
		return errUnlisted
	case emptiesTable.MatchString(sql):
		for table := range strings.SplitSeq(name.table, ",") { // Debezium lists those of one DROP.
			if name.table = table; d.mayCount(name) {
				return errUnlisted
			}
		}
		b.skipTable(name)
		return nil
	}
	b.skip(why)
	return nil
}

func (d *decoder) mayCount(name tableName) bool {
	switch {
	case name.table == "":
		return true
	case len(d.opts.Tables) > 0:
		return d.chosen(name)
	}
	return d.firstTable == "" || strings.HasSuffix("."+d.firstTable, "."+name.table)
}

func (d *decoder) mayCountIn(database string) bool {
	patterns := d.opts.Tables
	if len(patterns) == 0 {
		patterns = []string{d.firstTable}
	}
	return database == "" || slices.ContainsFunc(patterns, func(pattern string) bool {
		outer, _, qualified := strings.Cut(pattern, ".")
		matched, _ := path.Match(outer, database)
		return matched || !qualified
	})
}
