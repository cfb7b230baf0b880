package ingest

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
)

const (
	mysqlFullImage    = "set binlog_row_image=FULL in MySQL"
	postgresFullImage = "run ALTER TABLE ... REPLICA IDENTITY FULL in PostgreSQL"
)

var errNoNulls = errors.New("the update lists no old values, so nulls or columns were left out: " +
	"in Maxwell set output_nulls=true and no exclude_columns, or upgrade Canal")

// A change is what happened to one row, whichever tool told of it.
type change struct {
	table tableName
	at    table.Cell // the database's time
	// position is what, besides the images, sets the change apart and stays the
	// same when it is delivered again.
	position []string
	// logPosition, unless empty, tells apart the changes that are equal in all else.
	logPosition string
	// entry, unless empty, is the same only for changes that the log has as one.
	entry         string
	before, after table.Object // nil where there is no row
	// fullImage says how to make the database log whole rows.
	fullImage string
	translate translation // or nil
}

func missingImage(fullImage string) error {
	return fmt.Errorf("the event lacks the row's before-image: %s", fullImage)
}

// addChange adds the after-image minus the before-image.
func (d *decoder) addChange(b *batch, c *change) error {
	if err := d.countTable(c.table); err != nil {
		return err
	}
	at, err := table.ParseTime(c.at.Text, d.reading.Location, "")
	d.delivery.Signs.passed(at)
	if c.after == nil && !d.delivery.KeyChange {
		d.delivery.Signs.sawHardDelete(at)
	}
	if d.opts.UploadsOnly && c.after == nil {
		d.noteRemoval(c, at)
		b.skip(SkipDelete)
		return nil
	}
	if err != nil {
		return fmt.Errorf("the time of the change: %w", err)
	}
	before, after, err := d.worths(c, at)
	if err != nil {
		return err
	}
	debit, credit := before.Event, after.Event
	if debit.User == credit.User && (d.opts.UploadsOnly || quota.DayOf(debit.At) == quota.DayOf(credit.At)) {
		credit.Delta, err = credit.Delta.Sub(debit.Delta)
		debit.Delta = quota.Usage{}
	} else {
		debit.Delta, err = quota.Usage{}.Sub(debit.Delta)
	}
	if err != nil {
		return err
	}

	var none quota.Usage
	why := SkipUnchanged
	switch {
	case d.opts.UploadsOnly && (debit.Delta != none || credit.Delta.Files < 0 || credit.Delta.Bytes < 0):
		why, debit.Delta, credit.Delta = SkipDelete, none, quota.Usage{Files: max(credit.Delta.Files, 0), Bytes: max(credit.Delta.Bytes, 0)}
	case before.skip == table.Filtered || after.skip == table.Filtered:
		why = SkipFiltered
	}
	if debit.Delta == none && credit.Delta == none {
		b.skip(why)
		return nil
	}
	var id changeID
	if !d.checking {
		id = d.identify(c, at)
	}
	for i, side := range [...]*quota.Event{&debit, &credit} {
		if side.Delta == none {
			continue
		}
		e := b.add()
		if e.Event = *side; !d.checking {
			d.name(e, id, i == 0)
		}
	}
	return nil
}

// worths returns what the row counted for before a change, and after it.
func (d *decoder) worths(c *change, at time.Time) (before, after worth, err error) {
	if before, err = d.worth(c, c.before, at); err != nil {
		return before, after, err
	}
	if after, err = d.worth(c, c.after, at); err != nil {
		return before, after, err
	}
	switch {
	case c.before == nil && d.opts.UploadsOnly && c.entry != "" && c.entry == d.removed.entry:
		before = d.removed.worth
	case c.before == nil && d.opts.UploadsOnly && d.delivery.KeyChange: // The delete is in another partition.
		before = after
	case c.before != nil && c.after != nil && !after.deleted && (before.User != after.User || before.Delta != after.Delta):
		d.delivery.Signs.sawRewrite(at)
	}
	return before, after, nil
}

// A removal is the last delete that was ignored. Debezium sends an update of a primary
// key as a delete and an insert, and that insert is no upload.
type removal struct {
	entry string
	worth worth
}

func (d *decoder) noteRemoval(c *change, at time.Time) {
	d.removed = removal{}
	if c.entry == "" || len(c.before) == 0 {
		return
	}
	if removed, err := d.worth(c, c.before, at); err == nil {
		d.removed = removal{c.entry, removed}
	}
}

// changesRows reports whether a type of Canal or Maxwell is that of a row change.
func changesRows(verb string) bool {
	return strings.EqualFold(verb, "insert") || strings.EqualFold(verb, "update") || strings.EqualFold(verb, "delete")
}

// setImages fills in a change as Canal and Maxwell tell it: the row, and for an
// update the old values of the columns that changed. A null there is a value.
func (d *decoder) setImages(c *change, verb string, row, old table.Cell) error {
	if !row.IsObject() {
		return errors.New("the event has no row in its data")
	}
	d.after = row.Members(d.after)
	switch {
	case strings.EqualFold(verb, "insert"):
		c.before, c.after = nil, d.after
	case strings.EqualFold(verb, "delete"):
		c.before, c.after = d.after, nil
	case !changesRows(verb):
		return fmt.Errorf("the event's type %.40q is unknown", verb)
	case !old.IsObject():
		return missingImage(c.fullImage)
	default:
		switch d.old = old.Members(d.old); {
		case len(d.old) == 0:
			return errNoNulls
		case max(len(d.old), len(d.after)) > table.MaxColumns:
			return table.ErrTooWide
		}
		d.before = append(d.before[:0], d.after...)
		for _, member := range d.old {
			if i := d.after.Index(member.Name); i >= 0 {
				d.before[i] = member
			} else {
				d.before = append(d.before, member)
			}
		}
		c.before, c.after = d.before, d.after
	}
	return nil
}
