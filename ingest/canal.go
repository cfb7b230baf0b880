package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/charmap"

	"github.com/quota/quota/internal/input/table"
)

// canal decodes a flat message, which holds the rows of one binlog event. Its
// id and ts change on redelivery.
func (d *decoder) canal(b *batch, m table.Object) error {
	verb, sql, data := m.Get("type").Text, m.Get("sql").Text, m.Get("data")
	rows := data.Elements()
	c := &d.change
	*c = change{
		position:    c.position,
		table:       tableName{database: m.Get("database").Text, table: m.Get("table").Text},
		at:          m.Get("es"),
		logPosition: cmp.Or(m.Get("gtid").Text, m.Get("_tidb").Members(d.source).Get("commitTs").Text),
		fullImage:   mysqlFullImage,
		translate:   d.translateCanal,
	}
	switch {
	case isHeartbeat(verb):
		d.delivery.Signs.sawHeartbeat(c.at)
		b.skip(SkipControl)
		return nil
	case verb == "TRUNCATE":
		return d.statement(b, c.table, "truncate table", SkipDDL)
	case verb == "XAROLLBACK":
		return errUnlisted
	case verb == "ERASE" && sql == "":
		return d.statement(b, c.table, "drop table t", SkipDDL)
	case m.Get("isDdl").Text == "true":
		return d.statement(b, c.table, sql, SkipDDL)
	case !changesRows(verb) && !rows.More() && !data.IsObject():
		return d.statement(b, c.table, sql, SkipControl)
	case d.foreign(b, c):
		return nil
	case verb == "INIT": // the first load of Alibaba's DTS
		b.skip(SkipSnapshot)
		return nil
	case data.Text == "[]" && sql == "":
		b.skip(SkipControl)
		return nil
	case !rows.More():
		return errors.New("the event has no rows: set binlog_format=ROW in MySQL")
	}
	d.checkGTID(m.Get("gtid").Text)
	return d.canalRows(b, c, verb, rows)
}

func (d *decoder) canalRows(b *batch, c *change, verb string, rows table.Elements) error {
	olds := d.message.Get("old").Elements()
	row, old := rows.Next(), olds.Next()
	count := 1 + length(rows)
	if 1+length(olds) != count {
		old, olds = table.Cell{}, table.Elements{}
	}
	// Without a primary key, different rows can look the same.
	var twins map[string]int
	if count > 1 && length(d.message.Get("pkNames").Elements()) == 0 {
		twins = map[string]int{}
	}
	var firstErr error
	for i := range count {
		c.position = append(c.position[:0], c.at.Text, strconv.Itoa(twins[row.Text]))
		if twins != nil {
			twins[row.Text]++
		}
		err := d.setImages(c, verb, row, old)
		if err == nil {
			err = d.addChange(b, c)
		}
		if err != nil && firstErr == nil {
			firstErr = inRow(err, i, count)
		}
		row, old = rows.Next(), olds.Next()
	}
	return firstErr
}

func length(e table.Elements) (n int) {
	for ; e.More(); n++ {
		e.Next()
	}
	return n
}

// translateCanal undoes Canal's way with a binary column, which is to write each
// byte as a character of Latin-1.
func (d *decoder) translateCanal(column string, role table.Role, cell *table.Cell) error {
	if role != table.User || !strings.ContainsFunc(cell.Text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil
	}
	sqlType := strings.ToLower(d.message.Get("mysqlType").Members(d.source).Get(column).Text)
	if !strings.Contains(sqlType, "binary") && !strings.Contains(sqlType, "blob") {
		return nil
	}
	if raw, err := charmap.ISO8859_1.NewEncoder().String(cell.Text); err == nil {
		*cell = table.Cell{Kind: table.Binary, Text: raw}
	}
	return nil
}

func inRow(err error, i, rows int) error {
	if rows == 1 {
		return err
	}
	located := table.Locate(err, "", 0)
	located.Err = fmt.Errorf("in row %d of %d: %w", i+1, rows, located.Err)
	return located
}
