// Package table reads rows of uploads from CSV, TSV and JSON Lines, as people
// and tools really save them. A [Reader] does the whole job for a file. Rows
// that come from elsewhere go through a [Mapper].
//
// What has one reading is accepted. What has two is an error that names the
// cause and the flag that settles it, or else a note of the reading taken. Each
// guess is made and explained in one place: the dialect in dialect.go, the
// columns in roles.go, soft deletes in deleted.go and footers in footer.go. A row that
// shows a guess to be wrong gives [ErrContradiction].
package table

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/text"
)

// Limits on input.
const (
	MaxRecord  = 8 << 20 // bytes in a line, quoted row or JSON value
	MaxDepth   = 64      // levels of JSON
	MaxColumns = 4096

	maxTitleLines = 50
	maxIDBytes    = 256
)

// A Format is a kind of file. The zero Format is detected.
type Format string

// The formats.
const (
	CSV   Format = "csv" // with any separator
	TSV   Format = "tsv"
	JSONL Format = "jsonl" // also a JSON array, or indented objects
)

// Options say how to read. The zero value detects all that it can.
type Options struct {
	Format Format
	// Encoding is a name such as gb18030, for input without a byte-order mark.
	Encoding string
	// Separator is detected among comma, semicolon, tab, bar and \x01. Cells
	// between \x01 are taken as they stand, quotes and spaces included.
	Separator byte
	Dialect   Dialect
	// Header names the columns of input whose first row is no header.
	Header []string

	Columns Columns
	// Constants are further columns, by name, with one value for every row. A
	// column of the input comes before a constant with the same role.
	Constants map[string]string
	// Ignore names columns that mean nothing, whatever their names and values suggest.
	Ignore []string
	// UserPattern, unless nil, has the user as its first group. A row in which it
	// matches and leaves that empty is [Filtered].
	UserPattern *regexp.Regexp
	// Where holds the conditions that a row must all meet.
	Where []Condition
	// UploadsOnly leaves out the rows that take files or bytes away, and ignores
	// soft deletes.
	UploadsOnly bool
	// UploadDay is only for the notes: the caller dates a soft delete.
	UploadDay bool
	// NullIsZero reads a null size or number of files as zero, as SQL's SUM does,
	// and refuses an empty one. Without it, either number of files is 1.
	NullIsZero bool
	// Timeless ignores the time and day, and leaves them zero in a Row.
	Timeless bool
	// Images says that each row is the state of a database's row at some moment.
	// One that is deleted or has no user is then [Vacant].
	Images bool

	// Location is the zone of days. Default UTC.
	Location *time.Location
	// SourceLocation is the zone of times that have none. Default the one in their
	// column's name, or else Location.
	SourceLocation *time.Location
	DateOrder      DateOrder
	Decimal        size.Mark

	// Notes, unless nil, is told of every guess.
	Notes *notes.Notes
	// Reread, unless nil, returns the input from its start, without disturbing the
	// first reading. It is for a guess that depends on the rows ahead.
	Reread func() io.Reader

	evidence *evidence
}

// Validate reports an option that can never work.
func (o Options) Validate() error {
	_, err := lookupEncoding(o.Encoding)
	return cmp.Or(err,
		oneOf("format", o.Format, CSV, TSV, JSONL),
		oneOf("dialect", o.Dialect, Standard, Spark, MySQL, Postgres, Plain),
		oneOf("date order", o.DateOrder, DayFirst, MonthFirst),
		oneOf("decimal mark", o.Decimal, size.Point, size.Comma))
}

func oneOf[T ~string](what string, value T, choices ...T) error {
	for _, choice := range choices {
		if value == "" || value == choice {
			return nil
		}
	}
	return fmt.Errorf("the %s %q is none of %v", what, value, choices)
}

// A Row is one upload, or one total. Its Key is valid, unless it is to be skipped.
type Row struct {
	quota.Key
	quota.Usage
	At time.Time // an instant of Day
	ID string
	// Deleted is the day of a soft delete, and zero for a live row. Where the
	// column is only a flag it is the row's own day.
	Deleted quota.Day
	// Borrowed holds the constants, if the row could not be read without them. Rows
	// of equal text are different rows if it differs.
	Borrowed string
	Skip     Skip
}

// A Skip is why a row that is not bad counts for nothing.
type Skip uint8

// The reasons. The zero Skip is none.
const (
	Filtered     Skip = iota + 1 // by [Options.Where]
	Removal                      // by [Options.UploadsOnly]
	Footer                       // a total, a count of rows or a ruled line
	Vacant                       // see [Options.Images]
	DeleteMarker                 // in an object store's inventory
)

// A Cell is one value. The zero Cell is null.
type Cell struct {
	Kind Kind
	Text string
}

// A Kind says how far a cell's text can be trusted.
type Kind uint8

// The kinds of cell.
const (
	Null   Kind = iota
	Exact       // a string from a database or JSON
	Number      // a number from one, in Go's syntax
	Binary      // bytes, which may be text that is padded with NULs
	sheet       // text that may have been through a spreadsheet
	nested      // a JSON object or array
)

// A RowError is a fault in one row. The rows after it can still be read.
type RowError struct {
	File   string
	Line   int    // from 1; zero if unknown
	Column string // empty if the fault is in no one column
	Err    error
}

func (e *RowError) Error() string {
	s := ""
	if e.File != "" {
		s = place(e.File, e.Line) + ": "
	}
	if e.Column != "" {
		s += "column " + show(e.Column) + ": "
	}
	return s + e.Err.Error()
}

func (e *RowError) Unwrap() error { return e.Err }

// Locate returns err as a RowError at a line of a file.
func Locate(err error, file string, line int) *RowError {
	located := RowError{Err: err}
	if e, ok := err.(*RowError); ok { //nolint:errorlint // A wrapped one has text of its own to keep.
		located = *e
	}
	located.File, located.Line = file, line
	return &located
}

func place(file string, line int) string {
	if line == 0 {
		return text.Safe(file)
	}
	return text.Safe(file) + ":" + strconv.Itoa(line)
}

var plainArgument = regexp.MustCompile(`^[\pL\d_.,=/-]*$`)

// argument returns the value of a flag as a shell needs it.
func argument(value string) string {
	if plainArgument.MatchString(value) {
		return value
	}
	return "'" + strings.ReplaceAll(text.Safe(value), "'", `'\''`) + "'"
}

// show quotes the start of a value for a message.
func show(s string) string {
	const most = 60
	if short := fmt.Sprintf("%.*s", most, s); short != s {
		s = short + "…"
	}
	return `"` + text.Safe(s) + `"`
}
