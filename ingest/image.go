package ingest

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

var (
	errBinaryUser = errors.New("it is binary, and no text: name a column that holds the user as the service writes it, " +
		"such as one generated with BIN_TO_UUID, with --columns user=NAME")

	errMarkerGone = errors.New("it marked deletes in earlier changes, and this row lacks it: " +
		"give its new name with --columns deleted=NAME, or give --columns deleted= if it was dropped")

	negativeUser = regexp.MustCompile(`^-\d+$`)
	decimalUser  = regexp.MustCompile(`^\d+\.0+$`)
	base64User   = regexp.MustCompile(`^([\w+/-]{4})*([\w+/-]{2}==|[\w+/-]{3}=)$`)
)

// A translation rewrites a cell that a tool has encoded.
type translation func(column string, role table.Role, cell *table.Cell) error

// A worth is what an image counts for, which is nothing if it is absent, soft-deleted,
// filtered out or has no owner.
type worth struct {
	quota.Event
	skip    table.Skip
	deleted bool
}

func (d *decoder) worth(c *change, image table.Object, at time.Time) (worth, error) {
	if image == nil {
		return worth{}, nil
	}
	row, err := d.readImage(c, image, at)
	if err != nil {
		return worth{}, err
	}
	if c.before == nil && !d.delivery.KeyChange {
		d.checkInsert(row, at)
	}
	if d.opts.UploadDay {
		at = row.At
	}
	if row.Skip != 0 {
		return worth{skip: row.Skip, deleted: !row.Deleted.IsZero()}, nil
	}
	return worth{Event: quota.Event{User: row.User, At: at, Delta: row.Usage}}, nil
}

func (d *decoder) readImage(c *change, image table.Object, at time.Time) (table.Row, error) {
	mapper, cells, err := d.images.Bind(image)
	if name := d.reading.Columns[table.Deleted]; err == nil && name != "" && !mapper.Has(table.Deleted) && !d.reading.UploadsOnly {
		err = fmt.Errorf("--columns names %q, which the row lacks", name)
	}
	if err != nil {
		return table.Row{}, fmt.Errorf("%w; if the table has that column, %s", err, c.fullImage)
	}
	if err := d.checkMarker(c, mapper, image, at); err != nil {
		return table.Row{}, err
	}
	for _, use := range mapper.Used() {
		cell := &cells[use.Position]
		if cell.Text == "" {
			continue
		}
		column := mapper.Name(use.Position)
		if c.translate != nil {
			err = c.translate(column, use.Role, cell)
		}
		if err == nil && use.Role == table.User {
			err = d.checkUser(cell)
		}
		if err != nil {
			return table.Row{}, &table.RowError{Column: column, Err: err}
		}
	}
	return mapper.Row(cells)
}

// A markerUse is a column that marked the deletes of a table at some time.
type markerUse struct {
	table  tableName
	column string
	at     time.Time
}

// checkMarker refuses to update or delete a row that lacks the column which marked deletes
// before, as after a rename. A change from before the column was added may lack it, and so
// may one from a tool that leaves out nulls.
func (d *decoder) checkMarker(c *change, mapper *table.Mapper, image table.Object, at time.Time) error {
	position, marks := mapper.Position(table.Deleted)
	if marks && c.table == d.lastMarked {
		return nil
	}
	use, known := d.marked[c.table]
	if marks {
		if !known && len(d.marked) < notedTables {
			use = markerUse{c.table.clone(), strings.Clone(mapper.Name(position)), at}
			d.marked[use.table] = use
		}
		d.lastMarked = use.table
		return nil
	}
	if !known || c.before == nil || !at.After(use.at) {
		return nil
	}
	if d.tool != table.Debezium && !slices.ContainsFunc(image, func(m table.Member) bool { return m.Kind == table.Null }) {
		return nil
	}
	return &table.RowError{Column: use.column, Err: errMarkerGone}
}

// checkUser looks for an encoding that the event does not declare, under which
// the service would never find the user's counters.
func (d *decoder) checkUser(cell *table.Cell) error {
	user := cell.Text
	if cell.Kind == table.Binary || strings.IndexByte(user, 0) >= 0 {
		if _, isText := table.Unpad(user); !isText {
			return errBinaryUser
		}
		cell.Kind = table.Binary
		return nil
	}
	switch {
	case user == "":
	case strings.HasSuffix(user, " "):
		cell.Text = strings.TrimRight(user, " ")
		d.notes.Assume(notes.Rows, "spaces after a user are the padding of a CHAR column")
	case user[0] == '-' && negativeUser.MatchString(user):
		d.notes.Warn("The user %.40s was counted as it is. If its column is unsigned, the tool has sent it as signed: "+
			"in Debezium, set bigint.unsigned.handling.mode=precise and decimal.handling.mode=string", user)
	case strings.HasSuffix(user, "=") && base64User.MatchString(user):
		d.notes.Warn("The user %.60s was counted as it is. It looks like base64, in which a binary or decimal column is sent: "+
			"name a text column with --columns user=NAME, or have Debezium send its schemas", user)
	case strings.HasSuffix(user, "0") && strings.Contains(user, ".") && decimalUser.MatchString(user):
		d.notes.Warn("The user %.40s was counted as it is. If its column is a decimal, the service may write it without the fraction", user)
	}
	return nil
}

// checkInsert notes what is odd in a new row, and so hints at a wrong option.
func (d *decoder) checkInsert(row table.Row, at time.Time) {
	switch {
	case row.Skip == table.Vacant && row.Deleted.IsZero():
		d.notes.Assume(notes.Rows, "one with no user counts for nobody")
	case row.Skip == table.Vacant:
		d.notes.Warn("A row was inserted as already deleted, and did not count. If that is how live rows look, " +
			"give --columns deleted= and name their values with --where")
	case row.Skip == 0 && d.opts.UploadDay:
		const step, slack = 15 * time.Minute, 2 * time.Second
		gap := row.At.Sub(at)
		if offset := gap.Round(step); offset != 0 && offset.Abs() < 24*time.Hour && (gap-offset).Abs() <= slack && !row.At.Equal(row.Day.Start(d.reading.Location)) {
			d.notes.Warn("A row of user %s has a time %v away from that of its insert, so its day may be wrong: give its zone with --source-tz",
				text.Safe(row.User), offset.Abs())
		}
	}
}
