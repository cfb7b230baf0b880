package ingest

import (
	"strings"

	"github.com/quota/quota/internal/input/table"
)

// Maxwell leaves out the old values if only excluded columns changed.
const maxwellFullImage = mysqlFullImage + ", and no exclude_columns in Maxwell"

func isMaxwellDDL(verb string) bool {
	return strings.HasPrefix(verb, "table-") || strings.HasPrefix(verb, "database-")
}

// maxwell decodes a message, which holds one row. An xid is shared by the rows
// of a transaction, and comes again after MySQL restarts.
func (d *decoder) maxwell(b *batch, m table.Object) error {
	verb := m.Get("type").Text
	c := change{
		table:     tableName{database: m.Get("database").Text, table: m.Get("table").Text},
		at:        m.Get("ts"),
		fullImage: maxwellFullImage,
	}
	if strings.HasPrefix(verb, "bootstrap-") {
		c.at = table.Cell{} // It is no time in the log.
	}
	switch {
	case isHeartbeat(verb):
		d.delivery.Signs.sawHeartbeat(c.at)
		b.skip(SkipControl)
		return nil
	case verb == "table-drop" && m.Get("sql").Text == "":
		return d.statement(b, c.table, "drop table t", SkipDDL)
	case verb == "database-drop":
		return d.statement(b, c.table, "drop database "+c.table.database, SkipDDL)
	case isMaxwellDDL(verb):
		return d.statement(b, c.table, m.Get("sql").Text, SkipDDL)
	case d.foreign(b, &c):
		return nil
	case verb == "bootstrap-insert":
		b.skip(SkipSnapshot)
		return nil
	case strings.HasPrefix(verb, "bootstrap-"), !changesRows(verb) && len(m.Get("data").Members(d.after)) == 0:
		b.skip(SkipControl)
		return nil
	}
	c.position = []string{c.at.Text, m.Get("xid").Text, m.Get("xoffset").Text, m.Get("commit").Text, m.Get("position").Text}
	if err := d.setImages(&c, verb, m.Get("data"), m.Get("old")); err != nil {
		return err
	}
	return d.addChange(b, &c)
}
