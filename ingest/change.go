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
	}
	if d.reading.UploadsOnly && c.after == nil {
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
	sides, why, err := d.sidesOf(c, before, after)
	if err != nil {
		return err
	}
	if isNothing(sides[0]) && isNothing(sides[1]) {
		b.skip(why)
		return nil
	}
	var id changeID
	if !d.checking {
		id = d.identify(c, at)
	}
	for i, side := range sides {
		if isNothing(side) {
			continue
		}
		e := b.add()
		if e.SplitEvent = side; !d.checking {
			d.name(e, id, i == 0)
		}
	}
	return nil
}

func isNothing(e quota.SplitEvent) bool {
	return e.Delta == quota.Usage{} && e.Running == quota.Usage{}
}

// sidesOf returns the debit and the credit of a change, and the reason to give if both are nothing.
func (d *decoder) sidesOf(c *change, before, after worth) (sides [2]quota.SplitEvent, why Skip, err error) {
	why = SkipUnchanged
	if before.skip == table.Filtered || after.skip == table.Filtered {
		why = SkipFiltered
	}
	debit, credit, err := d.net(before.Event, after.Event)
	sides = [2]quota.SplitEvent{{Event: debit, Running: debit.Delta}, {Event: credit, Running: credit.Delta}}
	if err != nil || !d.opts.UploadsOnly {
		return sides, why, err
	}

	debit, credit, err = d.net(d.earlierVersion(c, before, after).Event, after.Event)
	uploaded := quota.Usage{Files: max(credit.Delta.Files, 0), Bytes: max(credit.Delta.Bytes, 0)}
	if debit.Delta != (quota.Usage{}) || uploaded != credit.Delta {
		why = SkipDelete
	}
	sides[0].Delta, sides[1].Delta = quota.Usage{}, uploaded
	if d.reading.UploadsOnly {
		sides[0].Running, sides[1].Running = quota.Usage{}, uploaded
	}
	return sides, why, err
}

// net returns the events that take one worth away and add another. If both are of one
// counter, or only their difference matters, the credit has that.
func (d *decoder) net(before, after quota.Event) (debit, credit quota.Event, err error) {
	debit, credit = before, after
	if before.User == after.User && (d.opts.UploadsOnly || quota.DayOf(before.At) == quota.DayOf(after.At)) {
		debit.Delta = quota.Usage{}
		credit.Delta, err = after.Delta.Sub(before.Delta)
	} else {
		debit.Delta, err = quota.Usage{}.Sub(before.Delta)
	}
	return debit, credit, err
}

// worths returns what the row counted for before a change, and after it.
func (d *decoder) worths(c *change, at time.Time) (before, after worth, err error) {
	if before, err = d.worth(c, c.before, at); err != nil {
		return before, after, err
	}
	if after, err = d.worth(c, c.after, at); err != nil {
		return before, after, err
	}
	if c.before != nil && c.after != nil && !after.deleted && (before.User != after.User || before.Delta != after.Delta) {
		d.delivery.Signs.sawRewrite(at)
	}
	return before, after, nil
}

// earlierVersion returns what the file of a change had been uploaded as, even if its row
// was deleted in between.
func (d *decoder) earlierVersion(c *change, before, after worth) worth {
	switch {
	case c.before == nil && c.entry != "" && c.entry == d.removed.entry:
		return d.removed.worth
	case c.before == nil && d.delivery.KeyChange: // The delete is in another partition.
		return after
	case before.deleted:
		return after
	}
	return before
}

// A removal is the last delete, where only uploads count. Debezium sends an update of a primary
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
