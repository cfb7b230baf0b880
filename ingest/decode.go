package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/table"
)

var (
	errKeyed = errors.New("more follows a JSON value, as when messages are printed after their keys: print only the values")

	tools    = map[Format]table.Tool{Canal: table.Canal, Debezium: table.Debezium, Maxwell: table.Maxwell}
	rowSkips = map[table.Skip]Skip{table.Filtered: SkipFiltered, table.Removal: SkipDelete, table.Footer: SkipFooter, table.DeleteMarker: SkipTombstone}
)

// A decoder turns rows and messages into events.
type decoder struct {
	opts    Options
	reading table.Options
	notes   *notes.Notes
	rows    *table.ObjectMapper
	images  *table.ObjectMapper // for the rows inside change events
	dated   *table.ObjectMapper // the same, but never without the time

	checking    bool               // so events need no ids
	compact     bool               // changes get compact ids
	tool        table.Tool         // of the last message
	wantedTool  table.Tool         // or none, for any message
	tables      map[tableName]bool // that count
	firstTable  string
	lastTable   tableName // to be added to tables
	schema      debeziumSchema
	recurrences recurrences
	versions    versions
	byName      nameOrder

	marked     map[tableName]markerUse
	lastMarked tableName // one that is in marked
	removed    removal
	hadGTID    bool

	message table.Object // the one being decoded
	// delivery is what a queue has said of it. It is zero for a file.
	delivery Delivery

	// Room that each message reuses.
	change                     change
	parsed                     parsed
	source, before, after, old table.Object
	print                      fingerprint
}

func newDecoder(opts Options, reading table.Options) *decoder {
	d := &decoder{opts: opts, reading: reading, notes: reading.Notes, wantedTool: tools[opts.Format], tables: map[tableName]bool{}, marked: map[tableName]markerUse{}}
	d.beginInput(reading)
	return d
}

// beginInput forgets what the rows so far have shown. reading is d.reading, with what
// is known of the next file.
func (d *decoder) beginInput(reading table.Options) {
	d.rows = table.NewObjectMapper(reading)
	d.versions = versions{}
	d.removed = removal{}

	// The folder in which a change was filed says nothing of its row.
	reading.Columns = reading.Columns.OfImages()
	reading.Constants = maps.Clone(reading.Constants)
	maps.DeleteFunc(reading.Constants, func(name, _ string) bool {
		return !slices.ContainsFunc(reading.Where, func(c table.Condition) bool { return strings.EqualFold(c.Column, name) })
	})
	reading.NullIsZero, reading.Images, reading.Reread = true, true, nil
	d.dated = table.NewObjectMapper(reading)
	reading.Timeless = !d.opts.UploadDay
	d.images = table.NewObjectMapper(reading)
}

// parse returns what lasts until the next call.
func (d *decoder) parse(r record) *parsed {
	p := &d.parsed
	p.record = r
	p.members, p.err = table.ParseObject(r.text, p.members)
	return p
}

// decode adds to b the events of its current record, which is p. id is for a row
// that has none.
func (d *decoder) decode(b *batch, p *parsed, id string) error {
	schema, tool, err := d.open(p)
	if err != nil {
		return err
	}
	m := d.message
	if m == nil {
		return d.tombstone(b)
	}
	if d.wantedTool != "" && d.wantedTool != tool {
		return fmt.Errorf("it is no %s event", d.opts.Format)
	}
	if tool != d.tool && tool != "" {
		d.notes.Assume(notes.Format, "the change events of %s", tool)
	}
	switch d.tool = tool; tool {
	case table.Canal:
		return d.canal(b, m)
	case table.Debezium:
		return d.debezium(b, m, schema)
	case table.Maxwell:
		return d.maxwell(b, m)
	}
	if d.isFlattened(m, schema) {
		return errFlattened
	}
	d.delivery.Signs.sawRow(d.delivery.Sent)
	if d.delivery.Source != "" {
		id = fingerprint{}.with(d.delivery.Source).id()
	}
	row, err := d.rows.Row(m)
	if err == nil && row.ID != "" && row.Skip == 0 {
		err = d.versions.check(&row)
	}
	if err != nil {
		return err
	}
	return d.addRow(b, &row, id)
}

func (d *decoder) tombstone(b *batch) error {
	if err := d.rows.Tombstone(); err != nil && d.tool == "" {
		return err
	}
	b.skip(SkipTombstone)
	return nil
}

// open sets d.message to a message without what tools wrap it in, or to nil for
// a tombstone.
func (d *decoder) open(p *parsed) (schema table.Cell, tool table.Tool, err error) {
	if d.message = p.members; p.err != nil {
		return d.openKeyed(p.text, p.err)
	}
	m := d.message
	if m.Index("payload") >= 0 && (len(m) == 1 || len(m) == 2 && m.Index("schema") >= 0) {
		payload := m.Get("payload")
		if payload.Kind != table.Null && !payload.IsObject() {
			return schema, "", errors.New("the payload is not a JSON object")
		}
		if schema, d.message = m.Get("schema"), payload.Members(nil); len(d.message) > table.MaxColumns {
			return schema, "", table.ErrTooWide
		}
	} else if value, wrapped := consumed(m); wrapped {
		return d.open(d.parse(record{text: value}))
	}
	return schema, table.ToolOf(d.message), nil
}

// consumed returns the value of a Kafka record as kcat -J and rpk print it.
func consumed(m table.Object) (string, bool) {
	if m.Index("offset") < 0 || m.Index("partition") < 0 || m.Index("topic") < 0 {
		return "", false
	}
	i := max(m.Index("payload"), m.Index("value"))
	if i < 0 {
		return "", false
	}
	return cmp.Or(m[i].Text, "null"), true
}

// openKeyed reads what Kafka's console consumer prints: a key or more, each with
// a tab after it, and then the value. Two rows in a line look the same, so it
// takes only a change after a key. notJSON is the error for anything else.
func (d *decoder) openKeyed(text string, notJSON error) (table.Cell, table.Tool, error) {
	line := strings.TrimSpace(text)
	tab := strings.LastIndexByte(line, '\t')
	if tab < 0 || len(text) > table.MaxRecord {
		if strings.Contains(line, "}:{") || strings.Contains(line, "} {") || strings.Contains(line, "}-{") {
			notJSON = fmt.Errorf("%w; perhaps %w", notJSON, errKeyed)
		}
		return table.Cell{}, "", notJSON
	}
	if key, err := table.ParseObject(line[:tab], nil); err == nil && table.ToolOf(key) != "" {
		return table.Cell{}, "", notJSON
	}
	schema, tool, err := d.open(d.parse(record{text: line[tab+1:]}))
	switch {
	case err != nil:
		err = notJSON
	case tool == "" && d.message != nil:
		err = errKeyed
	}
	return schema, tool, err
}

// addRow adds the upload that a row of a table stands for, and its soft delete.
func (d *decoder) addRow(b *batch, row *table.Row, id string) error {
	if row.Skip != 0 {
		b.skip(rowSkips[row.Skip])
		return nil
	}
	if row.ID == "" {
		b.withoutID++
	}
	b.borrowed = row.Borrowed
	debit, err := quota.Usage{}.Sub(row.Usage)
	if err != nil && !row.Deleted.IsZero() {
		return err
	}
	uploaded := row.Usage
	if d.opts.UploadsOnly {
		uploaded = quota.Usage{Files: max(row.Files, 0), Bytes: max(row.Bytes, 0)}
	}
	if uploaded != row.Usage && uploaded != (quota.Usage{}) {
		return table.ErrNetted
	}
	upload := b.add()
	upload.Event = quota.Event{User: row.User, At: row.At, Delta: uploaded, ID: row.ID}
	upload.Running = row.Usage
	if upload.unnamed = row.ID == ""; upload.unnamed {
		upload.ID = withBorrowed(id, row.Borrowed)
	}
	if row.Deleted.IsZero() {
		return nil
	}
	deletion := b.add()
	*deletion = *upload
	deletion.Delta, deletion.Running = debit, debit
	if d.opts.UploadsOnly {
		deletion.Delta = quota.Usage{}
	}
	if !d.opts.UploadDay {
		deletion.At = row.Deleted.Start(d.reading.Location)
	}
	if upload.ID != "" {
		deletion.ID = fingerprint{}.with("deleted", upload.ID).id()
	}
	return nil
}
