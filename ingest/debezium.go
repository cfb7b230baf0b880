package ingest

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/table"
)

var errDecimal = errors.New("it looks like a DECIMAL in base64, whose scale only a schema gives: set decimal.handling.mode=string in Debezium")

// debezium decodes the payload of a message. schema is null without an envelope.
func (d *decoder) debezium(b *batch, m table.Object, schema table.Cell) error {
	d.source = m.Get("source").Members(d.source)
	source := func(name string) string { return d.source.Get(name).Text }
	op, snapshot := m.Get("op").Text, source("snapshot")
	c := change{
		table:     tableName{source("db"), source("schema"), source("table")},
		at:        d.source.Get("ts_ms"),
		fullImage: mysqlFullImage,
		translate: d.translateDebezium,
	}
	switch {
	case m.Index("ddl") >= 0:
		return d.ddl(b, c.table, m.Get("ddl").Text)
	case m.Index("op") < 0, op == "m":
		b.skip(SkipControl)
		return nil
	case c.table.table == "":
		return errors.New("the event has no source.table")
	case d.foreign(b, c.table):
		return nil
	case op == "t":
		return errTruncate
	case op == "r", op == "c" && snapshot != "" && snapshot != "false":
		b.skip(SkipSnapshot)
		return nil
	case op != "c" && op != "u" && op != "d":
		return fmt.Errorf("the event's op %.40q is unknown", op)
	}

	switch {
	case source("connector") == "postgresql" || source("lsn") != "":
		c.position, c.fullImage = []string{source("lsn"), source("txId")}, postgresFullImage
	case source("gtid") != "": // Unlike file and pos, it outlasts a failover.
		c.position = []string{source("gtid"), source("row")}
	default:
		c.position = []string{c.at.Text, source("file"), source("pos"), source("row")}
	}
	if op != "c" {
		d.before = m.Get("before").Members(d.before)
		if c.before = d.before; !m.Get("before").IsObject() || d.onlyKey(c.before) {
			return missingImage(c.fullImage)
		}
	}
	if op != "d" {
		d.after = m.Get("after").Members(d.after)
		if c.after = d.after; !m.Get("after").IsObject() {
			return errors.New("the event lacks the row's after-image")
		}
	}
	d.schema.load(schema)
	return d.addChange(b, &c)
}

// onlyKey reports whether the database logged no more than a row's key. Debezium
// then fills in nulls, and zeros where a column is NOT NULL.
func (d *decoder) onlyKey(image table.Object) bool {
	is := func(m *table.ObjectMapper, role table.Role, test func(table.Cell) bool) bool {
		mapper, cells, err := m.Bind(image)
		if err != nil {
			return false
		}
		i, found := mapper.Position(role)
		return found && test(cells[i])
	}
	zero := func(c table.Cell) bool {
		return c.Text == "0" || c.Text == "AA==" || strings.HasPrefix(c.Text, "1970-01-01T00:00:00") || strings.HasPrefix(c.Text, "00000000-0000-")
	}
	blank := func(c table.Cell) bool { return c.Text == "" || zero(c) }
	return is(d.images, table.Bytes, blank) && (is(d.images, table.User, blank) || is(d.dated, table.Time, zero))
}

// translateDebezium spells out decimals, and the dates and wall-clock times that
// come as numbers.
func (d *decoder) translateDebezium(image table.Object, m *table.Mapper, cells []table.Cell) error {
	for _, role := range []table.Role{table.User, table.Files, table.Bytes, table.BytesHigh, table.BytesLow, table.Deleted, table.Time, table.Day} {
		i, found := m.Position(role)
		if !found || cells[i].Text == "" {
			continue
		}
		field, described := d.schema.fields[image[i].Name]
		var err error
		switch cell := &cells[i]; {
		case cell.IsObject():
			parts := cell.Members(nil)
			*cell, err = decimal(parts.Get("value").Text, parts.Get("scale").Text)
		case field.kind == "org.apache.kafka.connect.data.Decimal" && cell.Kind == table.Exact:
			*cell, err = decimal(cell.Text, field.scale)
		case role == table.Time || role == table.Day:
			if cell.Kind == table.Number && (!described || field.kind != "") {
				*cell = wallClock(*cell)
			}
		case role == table.Bytes && cell.Text[0] >= 'A' && len(cell.Text)%4 == 0:
			err = errDecimal
		}
		if err != nil {
			return &table.RowError{Column: image[i].Name, Err: err}
		}
	}
	return nil
}

// decimal reads a big-endian two's complement number, in base64.
func decimal(encoded, scale string) (table.Cell, error) {
	const mostBytes, mostScale = 64, 100
	raw, err := base64.StdEncoding.DecodeString(encoded)
	places, scaleErr := strconv.Atoi(scale)
	if err != nil || scaleErr != nil || len(raw) == 0 || len(raw) > mostBytes || places < 0 || places > mostScale {
		return table.Cell{}, fmt.Errorf("%.40q with the scale %.10q is no DECIMAL", encoded, scale)
	}
	n := new(big.Int).SetBytes(raw)
	if raw[0] >= 0x80 {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(raw))))
	}
	value := new(big.Rat).SetFrac(n, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(places)), nil))
	if value.IsInt() {
		places = 0
	}
	return table.Cell{Kind: table.Number, Text: value.FloatString(places)}, nil
}

// wallClock reads a DATE, which is days from 1970, or a DATETIME, which is
// milliseconds or less from 1970 on a clock with no zone. Debezium never writes
// seconds, so those are an integer column, and an instant.
func wallClock(c table.Cell) table.Cell {
	const dayDigits, secondDigits = 5, 10
	if days, err := strconv.Atoi(c.Text); err == nil && days > 0 && len(c.Text) <= dayDigits {
		return table.Cell{Kind: table.Exact, Text: time.Unix(0, 0).UTC().AddDate(0, 0, days).Format(time.DateOnly)}
	}
	if t, err := table.ParseTime(c.Text, time.UTC, ""); err == nil && len(c.Text) > secondDigits {
		return table.Cell{Kind: table.Exact, Text: t.Format(time.DateTime)}
	}
	return c
}

// A debeziumSchema describes the columns of the last envelope, which is mostly
// that of the next too.
type debeziumSchema struct {
	text   string
	fields map[string]debeziumField
}

type debeziumField struct{ kind, scale string }

func (s *debeziumSchema) load(schema table.Cell) {
	if schema.Text == s.text {
		return
	}
	s.text, s.fields = schema.Text, map[string]debeziumField{}
	for _, part := range schema.Members(nil).Get("fields").Members(nil) {
		image := part.Members(nil)
		if name := image.Get("field").Text; name != "before" && name != "after" {
			continue
		}
		for _, column := range image.Get("fields").Members(nil) {
			field := column.Members(nil)
			s.fields[field.Get("field").Text] = debeziumField{field.Get("name").Text, field.Get("parameters").Members(nil).Get("scale").Text}
		}
	}
}
