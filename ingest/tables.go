package ingest

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/text"
)

// notedTables bounds the memory for tables, of which the notes name only a few.
const notedTables = 64

var (
	errSecondTable = errors.New("choose with --table")

	// shadowTable matches the copies that gh-ost, pt-online-schema-change and their
	// like fill while they alter a table.
	shadowTable = regexp.MustCompile(`^(_.+_(gho|ghc|del|new|old|chkpnt)|_vt_.+|__osc_.+|lhm[na]_.+|tp_\d+_(ogt|ogl|del)_.+)$`)
)

// A tableName has a schema only in PostgreSQL.
type tableName struct{ database, schema, table string }

func (n tableName) String() string {
	parts := []string{n.database, n.schema, n.table}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ".")
}

func (n tableName) clone() tableName {
	return tableName{strings.Clone(n.database), strings.Clone(n.schema), strings.Clone(n.table)}
}

// matches holds for a shadow table only if the pattern spells out its name.
func (n tableName) matches(pattern string) bool {
	match := func(pattern, name string) bool {
		matched, _ := path.Match(pattern, name)
		return matched
	}
	matchTable := func(pattern string) bool {
		return pattern == n.table || match(pattern, n.table) && !shadowTable.MatchString(n.table)
	}
	outer, rest, qualified := strings.Cut(pattern, ".")
	if !qualified {
		return matchTable(pattern)
	}
	if schema, name, full := strings.Cut(rest, "."); full {
		return match(outer, n.database) && match(schema, n.schema) && matchTable(name)
	}
	return matchTable(rest) && (match(outer, n.database) || n.schema != "" && match(outer, n.schema))
}

func (d *decoder) chosen(name tableName) bool {
	return len(d.opts.Tables) == 0 || d.tables[name] || slices.ContainsFunc(d.opts.Tables, name.matches)
}

// foreign reports whether the options leave a change's table out, and if so counts it.
func (d *decoder) foreign(b *batch, c *change) bool {
	if d.chosen(c.table) {
		return false
	}
	d.delivery.Signs.sawForeign(c)
	b.skipTable(c.table)
	return true
}

// countTable notes a table whose changes count.
func (d *decoder) countTable(name tableName) error {
	if name == d.lastTable && name.table != "" || d.tables[name] || len(d.tables) == notedTables {
		return nil
	}
	if err := d.expectTable(name.String()); err != nil {
		return err
	}
	d.lastTable = name.clone()
	d.tables[d.lastTable] = true
	d.notes.Assume(notes.Tables, "%s", text.Safe(name.String()))
	return nil
}

func (d *decoder) expectTable(name string) error {
	if d.firstTable == "" {
		d.firstTable = strings.Clone(name)
	}
	if name != d.firstTable && len(d.opts.Tables) == 0 {
		return fmt.Errorf("there are changes to both %s and %s: %w", text.Safe(d.firstTable), text.Safe(name), errSecondTable)
	}
	return nil
}
