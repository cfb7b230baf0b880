// Package ingest feeds a [quota.Client] from files, streams and queues. It reads
// tables of uploads in CSV, TSV and JSON Lines, and the change events of Canal,
// Debezium and Maxwell. Package kafka connects it to a topic.
//
// Events are counted in groups, sorted by user, so that a store can make one
// change to each counter. What keeps an event from counting twice is its row's own
// id; for a change, a hash that Redis keeps in a set; and for the rows of a large
// file without ids, one id for each counter's sum.
package ingest

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/size"
	"github.com/quota/quota/internal/input/table"
)

const defaultRetryFor = time.Minute

// ErrRejected is returned when some input was bad, or the store refused it, and
// [Options.SkipBad] is not set.
var ErrRejected = errors.New("rejected")

// A Format is a kind of input. The zero Format is detected.
type Format string

// The formats. JSONL takes rows and any tool's change events.
const (
	CSV      Format = "csv"
	TSV      Format = "tsv"
	JSONL    Format = "jsonl"
	Canal    Format = "canal"
	Debezium Format = "debezium"
	Maxwell  Format = "maxwell"
)

// Options configure an [Ingester]. The zero value works.
type Options struct {
	Format Format
	// Encoding is a name such as "gb18030", for input without a byte-order mark.
	Encoding string
	// Columns names those that a common name does not find, as in
	// "user=owner,bytes=size,time=created_at,deleted=deleted_at,id=id". In JSON, a name
	// can be a path such as "data.size", here and in Where.
	Columns string
	// DateOrder is "dmy" or "mdy". Without it, 03/04/2026 is refused.
	DateOrder string
	// Decimal is "point" or "comma". Without it, a size of 1.024 is refused.
	Decimal string

	// Tables are those whose change events count, as TABLE or DB.TABLE, with the
	// wildcards of [path.Match]. Without any, a second table is an error.
	Tables []string
	// UploadDay charges a change or a soft delete to the day in the row's time
	// column, and not to the day on which it was made.
	UploadDay bool

	// SkipBad goes on past bad rows in files and streams.
	SkipBad bool
	// OnReject is given what was passed over, or may not have counted. An error
	// from it stops the work. The default logs them.
	OnReject func([]Reject) error
	// OnProgress is told now and then how many rows or messages have been checked
	// in files, and how many have been dealt with.
	OnProgress func(checked, done int64)
	// RetryFor is how long files and streams wait for a store that has stopped
	// answering. Default one minute.
	RetryFor time.Duration
	// Logger defaults to [slog.Default].
	Logger *slog.Logger

	// Dialect is "standard", "spark", "mysql", "postgres" or "plain": how CSV or TSV
	// quotes and escapes. Default detected.
	Dialect string
	// Where has conditions that a row must all meet, each as "status=active,shared"
	// or "is_dir!=1". A change that makes a row meet them is an upload, and one that
	// makes it cease to is a delete.
	Where []string
	// SourceLocation is the zone of times that have none. Default the one in their
	// column's name, or else the client's.
	SourceLocation *time.Location
	// UploadsOnly never takes anything off a counter. It ignores deletes, soft
	// deletes and their undoing, and counts a resize only if the file grows. It is on if
	// the client's is. If the client keeps totals, those still get every change.
	UploadsOnly bool
	// DryRun never calls the store. The summary is then what an empty store would
	// have counted, and [Ingester.Explain] has the first events.
	DryRun bool

	// Header names the columns of CSV or TSV that has no header row.
	Header []string
	// UserPattern is a regular expression whose first group is the user, as "^([^/]+)/"
	// is for a column of keys such as "alice/a.pdf".
	UserPattern string
	// Ignore names columns that mean nothing. Otherwise one that is not used stops the
	// work if it shows other operations than uploads, a number of files or a delete.
	Ignore []string
}

// A Reject is a row or message that did not count, or may not have.
type Reject struct {
	Source string
	Line   int    // zero for a message
	Column string // empty if the fault is in no one column
	Header string // the header row of CSV or TSV
	Text   string // the row or message
	// Event is what the store failed to count, and nil for bad input. It can be the
	// sum of a file's rows without ids. Line is then that of the first, and Text empty.
	Event *quota.Event
	// Err wraps [quota.ErrOutcomeUnknown] if Event may have counted.
	Err error
}

// String returns the place and the cause.
func (r Reject) String() string {
	return (&table.RowError{File: r.Source, Line: r.Line, Column: r.Column, Err: r.Err}).Error()
}

// An Ingester counts input, one source at a time. Only Summary, Counts and Explain
// may be called while another method runs.
type Ingester struct {
	client  *quota.Client
	opts    Options
	reading table.Options
	decoder *decoder

	checked, done int64
	answered      atomic.Bool // whether the store ever has
	// finder is nil for a store that gets each event by itself.
	finder idFinder
	// consuming is set once Messages has chosen the finder. A scan for each call
	// would cost too much.
	consuming bool
	staged    *group
	decoded   batch // room for a queue's messages

	logged []string

	mu      sync.Mutex
	totals  totals
	preview preview
}

// New returns an Ingester that counts with client, in its zone. opts may be nil.
func New(client *quota.Client, opts *Options) (*Ingester, error) {
	if client == nil {
		return nil, fmt.Errorf("%w: the client is nil", quota.ErrInvalid)
	}
	in := &Ingester{client: client}
	if opts != nil {
		in.opts = *opts
	}
	in.opts.UploadsOnly = in.opts.UploadsOnly || client.UploadsOnly()
	var err error
	if in.reading, err = in.opts.reading(client.Now().Location()); err != nil {
		return nil, err
	}
	// From here on, opts says what the days count, and reading whether deletes are read at all.
	if in.opts.UploadsOnly && client.KeepsTotals() {
		in.reading.UploadsOnly = false
		in.reading.Notes.Assume(notes.Deletes, "they lower the running totals, and leave the days alone")
	}
	in.opts.RetryFor = cmp.Or(in.opts.RetryFor, defaultRetryFor)
	in.opts.Logger = cmp.Or(in.opts.Logger, slog.Default())
	if in.opts.OnReject == nil {
		in.opts.OnReject = in.logRejects
	}
	if in.opts.OnProgress == nil {
		in.opts.OnProgress = func(int64, int64) {}
	}
	in.totals.DryRun = in.opts.DryRun
	in.decoder = newDecoder(in.opts, in.reading)
	return in, nil
}

// Validate returns [quota.ErrInvalid] for options that [New] would refuse.
func (o Options) Validate() error {
	_, err := o.reading(time.UTC)
	return err
}

func (o Options) reading(loc *time.Location) (table.Options, error) {
	columns, err := table.ParseColumns(o.Columns)
	where, badWhere := table.ParseConditions(o.Where)
	pattern, badPattern := table.ParseUserPattern(o.UserPattern)
	reading := table.Options{
		Header:         o.Header,
		UserPattern:    pattern,
		Ignore:         o.Ignore,
		Format:         table.Format(o.Format),
		Encoding:       o.Encoding,
		Columns:        columns,
		Location:       loc,
		DateOrder:      table.DateOrder(o.DateOrder),
		Decimal:        size.Mark(o.Decimal),
		Dialect:        table.Dialect(o.Dialect),
		Where:          where,
		SourceLocation: o.SourceLocation,
		UploadsOnly:    o.UploadsOnly,
		UploadDay:      o.UploadDay,
		Notes:          &notes.Notes{},
	}
	switch o.Format {
	case "", CSV, TSV, JSONL:
	case Canal, Debezium, Maxwell:
		reading.Format = table.JSONL
	default:
		err = fmt.Errorf("the format %q is none of csv, tsv, jsonl, canal, debezium and maxwell", o.Format)
	}
	for _, pattern := range o.Tables {
		if _, bad := path.Match(pattern, ""); bad != nil || pattern == "" {
			err = fmt.Errorf("the table %q is no name or pattern", pattern)
		}
	}
	if err = cmp.Or(err, badWhere, badPattern, reading.Validate()); err != nil {
		return reading, fmt.Errorf("%w: %w", quota.ErrInvalid, err)
	}
	return reading, nil
}

func (in *Ingester) logRejects(rejects []Reject) error {
	for _, r := range rejects {
		in.opts.Logger.Error("quota: input rejected", "cause", r.String(), "text", r.Text)
	}
	return nil
}

// Summary returns what the Ingester has done so far.
func (in *Ingester) Summary() Summary {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.totals.summary()
}

// Counts is Summary without the users and days, whose ranking holds up the work.
// It is for metrics.
func (in *Ingester) Counts() Summary {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.totals.counts()
}
