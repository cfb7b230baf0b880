package ingest

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/table"
	"github.com/quota/quota/internal/text"
)

const (
	mysqlFullImage    = "set binlog_row_image=FULL in MySQL"
	postgresFullImage = "run ALTER TABLE ... REPLICA IDENTITY FULL in PostgreSQL"
)

var (
	errSecondTable = errors.New("choose with --table")
	errNoNulls     = errors.New("the update lists no old values, so nulls were left out: set output_nulls=true in Maxwell, or upgrade Canal")
	errTruncate    = errors.New("the table was truncated, and the event does not say whose rows went: reconcile the counters with the database")

	truncateSQL = regexp.MustCompile(`(?is)^(\s|/\*.*?\*/)*(truncate\s|alter\s+table\s.*\s(truncate|drop)\s+partition\s)`)
)

// A tableName has a schema only in PostgreSQL.
type tableName struct{ database, schema, table string }

func (n tableName) String() string {
	parts := []string{n.database, n.schema, n.table}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ".")
}

func (n tableName) matches(pattern string) bool {
	match := func(pattern, name string) bool {
		matched, _ := path.Match(pattern, name)
		return matched
	}
	outer, rest, qualified := strings.Cut(pattern, ".")
	if !qualified {
		return match(pattern, n.table)
	}
	if schema, name, full := strings.Cut(rest, "."); full {
		return match(outer, n.database) && match(schema, n.schema) && match(name, n.table)
	}
	return match(rest, n.table) && (match(outer, n.database) || n.schema != "" && match(outer, n.schema))
}

// foreign reports whether the options leave a table out, and if so tallies it.
func (d *decoder) foreign(b *batch, name tableName) bool {
	if len(d.opts.Tables) == 0 || slices.ContainsFunc(d.opts.Tables, name.matches) {
		return false
	}
	b.skips = append(b.skips, skipped{SkipOtherTable, strings.Clone(name.String())})
	return true
}

// ddl skips a statement, unless it removes rows that were counted.
func (d *decoder) ddl(b *batch, name tableName, statement string) error {
	switch {
	case !truncateSQL.MatchString(statement):
		b.skip(SkipDDL)
	case name.table == "" || !d.foreign(b, name):
		return errTruncate
	}
	return nil
}

// A change is what happened to one row, whichever tool told of it.
type change struct {
	table tableName
	at    table.Cell // the database's time
	// position is what, besides the images, sets the change apart and stays the
	// same when it is delivered again.
	position      []string
	before, after table.Object // nil where there is no row
	// fullImage says how to make the database log whole rows.
	fullImage string
	// translate, unless nil, rewrites the cells that the tool encodes.
	translate func(image table.Object, m *table.Mapper, cells []table.Cell) error
}

func missingImage(fullImage string) error {
	return fmt.Errorf("the event lacks the row's before-image: %s", fullImage)
}

// addChange adds the after-image minus the before-image.
func (d *decoder) addChange(b *batch, c *change) error {
	if err := d.checkOnlyTable(c.table); err != nil {
		return err
	}
	at, err := table.ParseTime(c.at.Text, d.reading.Location, "")
	if err != nil {
		return fmt.Errorf("the time of the change: %w", err)
	}
	var id string
	if !d.checking {
		id = d.identify(c)
	}
	debit, err := d.worth(c, c.before, at)
	if err != nil {
		return err
	}
	credit, err := d.worth(c, c.after, at)
	if err != nil {
		return err
	}
	if debit.User == credit.User && quota.DayOf(debit.At) == quota.DayOf(credit.At) {
		credit.Delta, err = credit.Delta.Sub(debit.Delta)
		debit.Delta = quota.Usage{}
	} else {
		debit.Delta, err = quota.Usage{}.Sub(debit.Delta)
	}
	if err != nil {
		return err
	}
	if debit.Delta == (quota.Usage{}) && credit.Delta == (quota.Usage{}) {
		b.skip(SkipUnchanged)
	}
	if debit.Delta != (quota.Usage{}) {
		debit.ID = id + "-" // It may have the credit's user.
		b.add(debit)
	}
	if credit.Delta != (quota.Usage{}) {
		credit.ID = id
		b.add(credit)
	}
	return nil
}

func (d *decoder) checkOnlyTable(name tableName) error {
	if len(d.opts.Tables) > 0 {
		return nil
	}
	full := name.String()
	if d.onlyTable == "" {
		d.onlyTable = strings.Clone(full)
	}
	if full != d.onlyTable {
		return fmt.Errorf("there are changes to both %s and %s: %w", text.Safe(d.onlyTable), text.Safe(full), errSecondTable)
	}
	return nil
}

// identify hashes every column, so that rows which share a position differ. It
// sorts the images, since a relay may write their members in any order.
func (d *decoder) identify(c *change) string {
	d.print = d.print[:0].with(c.table.database, c.table.schema, c.table.table).with(c.position...)
	for _, image := range []table.Object{c.before, c.after} {
		slices.SortFunc(image, func(a, b table.Member) int { return strings.Compare(a.Name, b.Name) })
		for _, member := range image {
			if member.Kind != table.Null {
				d.print = d.print.with(member.Name, member.Text)
			}
		}
		d.print = d.print.with("")
	}
	return d.print.id()
}

// worth returns what an image counts for, which is nothing if it is absent or
// soft-deleted.
func (d *decoder) worth(c *change, image table.Object, at time.Time) (quota.Event, error) {
	if image == nil {
		return quota.Event{}, nil
	}
	mapper, cells, err := d.images.Bind(image)
	if name := d.reading.Columns[table.Deleted]; err == nil && name != "" && !mapper.Has(table.Deleted) {
		err = fmt.Errorf("--columns names %q, which the row lacks", name)
	}
	if err != nil {
		return quota.Event{}, fmt.Errorf("%w; if the table has that column, %s", err, c.fullImage)
	}
	if c.translate != nil {
		if err := c.translate(image, mapper, cells); err != nil {
			return quota.Event{}, err
		}
	}
	row, err := mapper.Row(cells)
	if err != nil || !row.Deleted.IsZero() {
		return quota.Event{}, err
	}
	if d.opts.UploadDay {
		at = row.At
	}
	return quota.Event{User: row.User, At: at, Delta: row.Usage}, nil
}

// setImages fills in a change as Canal and Maxwell tell it: the row, and for an
// update the old values of the columns that changed. A null there is a value.
func (d *decoder) setImages(c *change, verb string, row, old table.Cell) error {
	if !row.IsObject() {
		return errors.New("the event has no row in its data")
	}
	d.after = row.Members(d.after)
	switch strings.ToLower(verb) {
	case "insert":
		c.before, c.after = nil, d.after
	case "delete":
		c.before, c.after = d.after, nil
	case "update":
		if !old.IsObject() {
			return missingImage(c.fullImage)
		}
		d.before = old.Members(d.before)
		changed := len(d.before)
		switch {
		case changed == 0:
			return errNoNulls
		case max(changed, len(d.after)) > table.MaxColumns:
			return table.ErrTooWide
		}
		for _, member := range d.after {
			if d.before[:changed].Index(member.Name) < 0 {
				d.before = append(d.before, member)
			}
		}
		c.before, c.after = d.before, d.after
	default:
		return fmt.Errorf("the event's type %.40q is unknown", verb)
	}
	return nil
}
