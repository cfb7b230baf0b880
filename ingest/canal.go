package ingest

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/quota/quota/internal/table"
)

// canal decodes a flat message, which holds the rows of one binlog event. Its
// id and ts change on redelivery, and it has no position.
func (d *decoder) canal(b *batch, m table.Object) error {
	verb := m.Get("type").Text
	c := change{
		table:     tableName{database: m.Get("database").Text, table: m.Get("table").Text},
		at:        m.Get("es"),
		fullImage: mysqlFullImage,
	}
	switch {
	case verb == "TRUNCATE":
		return d.ddl(b, c.table, "truncate table")
	case m.Get("isDdl").Text == "true":
		return d.ddl(b, c.table, m.Get("sql").Text)
	case verb == "QUERY":
		b.skip(SkipControl)
		return nil
	case d.foreign(b, c.table):
		return nil
	}
	rows, olds := m.Get("data").Members(nil), m.Get("old").Members(nil)
	if len(rows) == 0 {
		return errors.New("the event has no rows: set binlog_format=ROW in MySQL")
	}
	// Without a primary key, different rows can look the same.
	var twins map[string]int
	if len(rows) > 1 && len(m.Get("pkNames").Members(d.source)) == 0 {
		twins = map[string]int{}
	}
	var firstErr error
	for i, row := range rows {
		var old table.Cell
		if len(olds) == len(rows) {
			old = olds[i].Cell
		}
		c.position = append(c.position[:0], c.at.Text, strconv.Itoa(twins[row.Text]))
		if twins != nil {
			twins[row.Text]++
		}
		err := d.setImages(&c, verb, row.Cell, old)
		if err == nil {
			err = d.addChange(b, &c)
		}
		if err != nil && firstErr == nil {
			firstErr = inRow(err, i, len(rows))
		}
	}
	return firstErr
}

func inRow(err error, i, rows int) error {
	if rows == 1 {
		return err
	}
	located := table.Locate(err, "", 0)
	located.Err = fmt.Errorf("in row %d of %d: %w", i+1, rows, located.Err)
	return located
}
