package ingest

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota/internal/input/table"
)

var (
	errDecimal        = errors.New("it looks like a DECIMAL in base64, whose scale only a schema gives: set decimal.handling.mode=string in Debezium")
	errStructuredTime = errors.New("it is a time in parts: leave time.precision.mode at its default in Debezium")
)

// debezium decodes the payload of a message. schema is null without an envelope.
func (d *decoder) debezium(b *batch, m table.Object, schema table.Cell) error {
	d.source = m.Get("source").Members(d.source)
	source := func(name string) string { return d.source.Get(name).Text }
	op, before, after, snapshot := m.Get("op").Text, m.Get("before"), m.Get("after"), source("snapshot")
	inSnapshot := snapshot != "" && snapshot != "false"
	c := change{
		table:     tableName{source("db"), source("schema"), source("table")},
		at:        d.source.Get("ts_ms"),
		fullImage: mysqlFullImage,
		translate: d.translateDebezium,
	}
	isCopy := op == "r" || op == "c" && inSnapshot && !d.isStreamed()
	if isCopy {
		c.at = table.Cell{} // It is no time in the log.
	}
	switch {
	case m.Index("ddl") >= 0:
		if inSnapshot { // It drops each table before it describes it.
			b.skip(SkipDDL)
			return nil
		}
		return d.statement(b, c.table, debeziumDDL(m), SkipDDL)
	case m.Index("op") < 0, op == "m":
		if len(m) == 1 {
			d.delivery.Signs.sawHeartbeat(m.Get("ts_ms"))
		}
		b.skip(SkipControl)
		return nil
	case c.table.table == "":
		return errors.New("the event has no source.table")
	case d.foreign(b, &c):
		return nil
	case op == "t":
		return d.statement(b, c.table, "truncate table", SkipDDL)
	case isCopy:
		b.skip(SkipSnapshot)
		return nil
	case op == "c", op == "u", op == "d":
	case before.Kind == table.Null && after.Kind == table.Null:
		b.skip(SkipControl)
		return nil
	default:
		return fmt.Errorf("the event's op %.40q is unknown", op)
	}
	d.locate(&c)
	d.schema.load(schema)
	if err := d.setDebeziumImages(&c, op, before, after); err != nil {
		return err
	}
	return d.addChange(b, &c)
}

// isStreamed tells two kinds of insert that are marked as part of a snapshot. Old versions
// send a snapshot's rows so. From 3.0.2, a connector that restarts during a snapshot leaves
// the mark on live changes. A row that MySQL's connector has read from a table, and that a
// transform has made an insert, has the server id 0.
func (d *decoder) isStreamed() bool {
	major, _, _ := strings.Cut(d.source.Get("version").Text, ".")
	version, _ := strconv.Atoi(major)
	return version >= 3 && d.source.Get("server_id").Text != "0"
}

// debeziumDDL allows for the connectors that send only a description of the change.
func debeziumDDL(m table.Object) string {
	changes := m.Get("tableChanges").Elements()
	if m.Get("ddl").Kind == table.Null && changes.Next().Members(nil).Get("type").Text == "DROP" {
		return "drop table t"
	}
	return m.Get("ddl").Text
}

func (d *decoder) locate(c *change) {
	source := func(name string) string { return d.source.Get(name).Text }
	lsn, file := source("lsn"), source("file")
	switch {
	case source("connector") == "postgresql" || lsn != "":
		c.position, c.fullImage = []string{lsn, source("txId")}, postgresFullImage
	case source("gtid") != "": // Unlike file and pos, it outlasts a failover.
		c.position = []string{source("gtid"), source("row")}
	default:
		c.position = []string{c.at.Text, file, source("pos"), source("row")}
	}
	if file != "" {
		d.checkGTID(source("gtid"))
	}
	if d.opts.UploadsOnly && file+lsn != "" {
		c.entry = strings.Join([]string{lsn, file, source("pos"), source("row")}, " ")
	}
	if file == "" && lsn == "" { // SQL Server, Db2, Oracle and TiCDC
		for _, name := range []string{"change_lsn", "commit_lsn", "event_serial_no", "scn", "rs_id", "ssn", "commit_ts"} {
			if part := source(name); part != "" {
				c.logPosition += part + " "
			}
		}
	}
}

func (d *decoder) setDebeziumImages(c *change, op string, before, after table.Cell) error {
	if op != "c" {
		d.before = before.Members(d.before)
		needed := op == "u" || !d.reading.UploadsOnly
		if c.before = d.before; needed && (!before.IsObject() || d.onlyKey(c.before, op)) {
			return missingImage(c.fullImage)
		}
	}
	if op != "d" {
		d.after = after.Members(d.after)
		if c.after = d.after; !after.IsObject() {
			return errors.New("the event lacks the row's after-image")
		}
	}
	return nil
}

// onlyKey reports whether the database logged no more than a row's key. Debezium
// then fills in nulls, and zeros where a column is NOT NULL. An empty file has a
// blank size too, so a second sign is needed.
func (d *decoder) onlyKey(image table.Object, op string) bool {
	zero := func(c table.Cell) bool {
		return c.Text == "0" || c.Text == "AA==" || strings.HasPrefix(c.Text, "1970-01-01T00:00:00") || strings.HasPrefix(c.Text, "00000000-0000-")
	}
	blank := func(c table.Cell) bool { return c.Text == "" || c.Text == "false" || zero(c) }
	cell := func(m *table.ObjectMapper, role table.Role) (table.Cell, bool) {
		if mapper, cells, err := m.Bind(image); err == nil {
			if i, found := mapper.Position(role); found {
				return cells[i], true
			}
		}
		return table.Cell{}, false
	}
	if size, found := cell(d.images, table.Bytes); !found || !blank(size) {
		return false
	}
	user, _ := cell(d.images, table.User)
	created, dated := cell(d.dated, table.Time)
	var hasValue, hasEmptyText bool // outside the key
	for _, member := range image {
		if member.Cell != user && !strings.HasSuffix(strings.ToLower(member.Name), "id") {
			hasValue = hasValue || !blank(member.Cell)
			hasEmptyText = hasEmptyText || member.Cell == table.Cell{Kind: table.Exact}
		}
	}
	switch {
	case dated && zero(created):
		return true
	case hasValue && dated && !blank(created):
		return false
	}
	return blank(user) || op == "d" && (dated && blank(created) || hasEmptyText && !hasValue)
}

// translateDebezium spells out decimals and binary users, and the dates and
// wall-clock times that come as numbers.
func (d *decoder) translateDebezium(column string, role table.Role, cell *table.Cell) (err error) {
	field, described := d.schema.fields[column]
	switch {
	case cell.IsObject():
		parts := cell.Members(nil)
		if parts.Index("year") >= 0 {
			return errStructuredTime
		}
		if parts.Index("scale") < 0 {
			return errors.New("it is wrapped in its type, as Avro's JSON is: use Debezium's JSON converter")
		}
		*cell, err = decimal(parts.Get("value").Text, parts.Get("scale").Text)
	case cell.Text == "__debezium_unavailable_value":
		return missingImage(postgresFullImage)
	case field.kind == "org.apache.kafka.connect.data.Decimal" && cell.Kind == table.Exact:
		*cell, err = decimal(cell.Text, field.scale)
	case field.isBytes && role == table.User:
		raw, bad := base64.StdEncoding.DecodeString(cell.Text)
		*cell, err = table.Cell{Kind: table.Binary, Text: string(raw)}, bad
	case field.kind == "io.debezium.time.IsoTimestamp", field.kind == "io.debezium.time.IsoDate":
		cell.Text = strings.TrimSuffix(cell.Text, "Z") // The column has no zone.
	case cell.Kind == table.Number && field.kind != "" && timeUnits[field.kind] != 0:
		*cell = sinceEpoch(*cell, timeUnits[field.kind])
	case role == table.Time || role == table.Day:
		if cell.Kind == table.Number && (!described || field.kind != "") {
			*cell = wallClock(*cell)
		}
	case role == table.Bytes && cell.Text[0] >= 'A' && len(cell.Text)%4 == 0:
		err = errDecimal
	}
	return err
}

const day = 24 * time.Hour

// timeUnits are those of the types that count from 1970 on a clock with no zone.
var timeUnits = map[string]time.Duration{
	"io.debezium.time.Date":                   day,
	"io.debezium.time.Timestamp":              time.Millisecond,
	"io.debezium.time.MicroTimestamp":         time.Microsecond,
	"io.debezium.time.NanoTimestamp":          time.Nanosecond,
	"org.apache.kafka.connect.data.Date":      day,
	"org.apache.kafka.connect.data.Timestamp": time.Millisecond,
}

func sinceEpoch(c table.Cell, unit time.Duration) table.Cell {
	switch n, err := strconv.ParseInt(c.Text, 10, 64); {
	case err != nil:
		return c
	case unit == day:
		return table.Cell{Kind: table.Exact, Text: time.Unix(0, 0).UTC().AddDate(0, 0, int(n)).Format(time.DateOnly)}
	default:
		return table.Cell{Kind: table.Exact, Text: time.Unix(n/int64(time.Second/unit), 0).UTC().Format(time.DateTime)}
	}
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

// wallClock reads, without its type, a DATE, which is days from 1970, or a DATETIME, which is
// milliseconds or less from 1970 on a clock with no zone. Debezium never writes
// seconds, so those are an integer column, and an instant.
func wallClock(c table.Cell) table.Cell {
	const dayDigits, secondDigits = 5, 10
	if days, err := strconv.Atoi(c.Text); err == nil && days > 0 && len(c.Text) <= dayDigits {
		return sinceEpoch(c, day)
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
	name   string
	fields map[string]debeziumField
}

type debeziumField struct {
	kind, scale string
	isBytes     bool
}

func (s *debeziumSchema) load(schema table.Cell) {
	if schema.Text == s.text {
		return
	}
	s.text, s.fields = schema.Text, map[string]debeziumField{}
	envelope := schema.Members(nil)
	s.name = envelope.Get("name").Text
	for _, part := range envelope.Get("fields").Members(nil) {
		image := part.Members(nil)
		if name := image.Get("field").Text; name != "before" && name != "after" {
			continue
		}
		for _, column := range image.Get("fields").Members(nil) {
			field := column.Members(nil)
			s.fields[field.Get("field").Text] = debeziumField{
				field.Get("name").Text, field.Get("parameters").Members(nil).Get("scale").Text, field.Get("type").Text == "bytes",
			}
		}
	}
}
