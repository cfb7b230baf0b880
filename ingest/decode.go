package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/table"
)

var errFlattened = errors.New("the event has no before-image, since Debezium flattened it: remove the ExtractNewRecordState transform")

// A decoder turns rows and messages into events.
type decoder struct {
	opts    Options
	reading table.Options
	rows    *table.ObjectMapper
	images  *table.ObjectMapper // for the rows inside change events
	dated   *table.ObjectMapper // the same, but never without the time

	checking  bool // so events need no ids
	onlyTable string
	schema    debeziumSchema

	// Room that each message reuses.
	message, source, before, after table.Object
	print                          fingerprint
}

func newDecoder(opts Options, reading table.Options) *decoder {
	d := &decoder{opts: opts, reading: reading, rows: table.NewObjectMapper(reading)}
	// In a database a row is one file, and its id is no event's.
	reading.Columns = reading.Columns.Without(table.ID)
	if reading.Columns[table.Files] == "" {
		reading.Columns = reading.Columns.Without(table.Files)
	}
	reading.NullIsZero = true
	d.dated = table.NewObjectMapper(reading)
	reading.Timeless = !opts.UploadDay
	d.images = table.NewObjectMapper(reading)
	return d
}

// decode adds to b the events of its current record, which is JSON. id is for a
// row that has none.
func (d *decoder) decode(b *batch, id string) (err error) {
	if d.message, err = table.ParseObject(b.current.text, d.message); err != nil {
		return err
	}
	var schema table.Cell
	if m := d.message; m.Index("payload") >= 0 && (len(m) == 1 || len(m) == 2 && m.Index("schema") >= 0) {
		payload := m.Get("payload")
		if payload.Kind != table.Null && !payload.IsObject() {
			return errors.New("the payload is not a JSON object")
		}
		schema, d.message = m.Get("schema"), payload.Members(nil)
	}
	m := d.message
	if m == nil {
		b.skip(SkipTombstone)
		return nil
	}
	format := formatOf(m)
	if want := d.opts.Format; want != format && (want == Canal || want == Debezium || want == Maxwell) {
		return fmt.Errorf("it is no %s event", want)
	}
	switch {
	case format == Canal:
		return d.canal(b, m)
	case format == Debezium:
		return d.debezium(b, m, schema)
	case format == Maxwell:
		return d.maxwell(b, m)
	case m.Index("__op") >= 0, m.Index("__deleted") >= 0:
		return errFlattened
	}
	row, err := d.rows.Row(m)
	if err != nil {
		return err
	}
	return d.addRow(b, row, id)
}

// formatOf goes by members that no table of uploads would have together.
func formatOf(m table.Object) Format {
	has := func(name string) bool { return m.Index(name) >= 0 }
	kind := m.Get("type").Text
	switch {
	case has("op") && (has("after") || has("before") || m.Get("source").IsObject()),
		has("ddl") && has("source"), has("status") && has("event_count"), len(m) == 1 && has("ts_ms"):
		return Debezium
	case has("isDdl"), has("es") && has("data") && has("table"):
		return Canal
	case has("database") && (m.Get("data").IsObject() || isMaxwellDDL(kind) || strings.HasPrefix(kind, "bootstrap-")):
		return Maxwell
	}
	return JSONL
}

// addRow adds the upload that a row of a table stands for, and its soft delete.
func (d *decoder) addRow(b *batch, row table.Row, id string) error {
	if row.ID == "" {
		b.withoutID++
	}
	upload := quota.Event{User: row.User, At: row.At, Delta: row.Usage, ID: cmp.Or(row.ID, id)}
	if row.Deleted.IsZero() {
		b.add(upload)
		return nil
	}
	debit, err := quota.Usage{}.Sub(row.Usage)
	if err != nil {
		return err
	}
	deletion := quota.Event{User: row.User, At: row.At, Delta: debit}
	if !d.opts.UploadDay {
		deletion.At = row.Deleted.Start(d.reading.Location)
	}
	if upload.ID != "" {
		deletion.ID = fingerprint{}.with("deleted", upload.ID).id()
	}
	b.add(upload)
	b.add(deletion)
	return nil
}
