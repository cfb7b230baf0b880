package ingest

import (
	"strings"

	"github.com/quota/quota/internal/table"
)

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
		fullImage: mysqlFullImage,
	}
	switch {
	case isMaxwellDDL(verb):
		return d.ddl(b, c.table, m.Get("sql").Text)
	case d.foreign(b, c.table):
		return nil
	case verb == "bootstrap-insert":
		b.skip(SkipSnapshot)
		return nil
	case strings.HasPrefix(verb, "bootstrap-"):
		b.skip(SkipControl)
		return nil
	}
	c.position = []string{c.at.Text, m.Get("xid").Text, m.Get("xoffset").Text, m.Get("commit").Text, m.Get("position").Text}
	if err := d.setImages(&c, verb, m.Get("data"), m.Get("old")); err != nil {
		return err
	}
	return d.addChange(b, &c)
}
