package reconcile

import (
	"context"
	"io"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/reconcile/internal/rows"
)

// A Source gives the true totals, or the events that sum to them.
type Source struct {
	// Read passes emit every record of the period, in any order and from one
	// goroutine at a time. It may pass those of other days too. It must return
	// an error unless it has passed them all.
	Read func(ctx context.Context, period Period, emit func(Record) error) error
	// Live marks a source that takes in uploads while the run goes on, as a
	// database does. A counter that changes meanwhile is then left as [Busy].
	// Otherwise it is corrected, and keeps the change. If the store has consumers, a
	// run that finds differences reads its live sources up to twice more.
	Live bool
	// CurrentRows marks a table that keeps no history. See [ErrNoHistory].
	CurrentRows bool
}

// A Period is the days of a run.
type Period struct {
	From, To quota.Day // both included; for running totals, both are [quota.TotalDay]
	Location *time.Location
}

// A Record is a day's total for a user, or any part of it.
type Record struct {
	quota.Key
	quota.Usage
	// ID is optional. Of a user's records with one id, the first counts. A table's rows
	// are in no order, so a run that reads any fails if such records differ in Usage.
	ID string
}

// A Layout says how to read rows. The zero value, like nil, detects all that it
// can.
//
// A row has a user, a day or a time, and a size. Without a files column it is
// one file. A null size is zero.
type Layout struct {
	// Columns names those that a common name does not find, as in
	// "user=owner,bytes=size,time=created_at,deleted=deleted_at,id=id". A size can
	// also be split into bytes_high (whole GiB) and bytes_low. In JSON, a name can be a
	// path such as "data.size", here and in Where.
	Columns string
	// Header names the columns of files that have no header row. Default user,
	// day, files and bytes, less the day if a folder's name gives it.
	Header []string
	// Format is "csv", "tsv" or "jsonl".
	Format string
	// Encoding is a name such as "gb18030", for text without a byte-order mark.
	Encoding string
	// DateOrder is "dmy" or "mdy". Without it, 03/04/2026 is refused.
	DateOrder string
	// Decimal is "point" or "comma". Without it, a size of 1.024 is refused.
	Decimal string
	// UploadDay charges a soft delete to the day of the upload, and not to the
	// day on which it was made. It must match how the counters were fed.
	UploadDay bool

	// Dialect is "standard", "spark", "mysql", "postgres" or "plain": how CSV or TSV
	// quotes and escapes. Default detected.
	Dialect string
	// Where has conditions that a row must all meet, each as "status=active,shared"
	// or "is_dir!=1".
	Where []string
	// SourceLocation is the zone of times that have none. Default the one in their
	// column's name, or else the run's.
	SourceLocation *time.Location
	// UploadsOnly ignores soft deletes, and rows that take files or bytes away. It
	// must match how the counters were fed.
	UploadsOnly bool

	// UserPattern is a regular expression whose first group is the user, as "^([^/]+)/"
	// is for the keys in an object store's inventory.
	UserPattern string
	// Ignore names columns that mean nothing. Otherwise one that is not used stops the
	// run if it shows other operations than uploads, a number of files or a delete.
	Ignore []string
}

// Validate returns [quota.ErrInvalid] for a setting that can never work.
func (l *Layout) Validate() error {
	_, err := rows.NewReader(context.Background(), (*rows.Layout)(l), time.UTC, nil)
	return err
}

// Files reads CSV, TSV and JSON Lines, plain or in gzip, zstd, bzip2 or deflate. A
// path can be a folder of parts as Spark, Hive and MapReduce write them, with
// partition folders such as day=2026-03-01. It refuses a file beside its copy, the
// output of a job that has not finished, and a table format that keeps old files.
// layout may be nil.
func Files(layout *Layout, paths ...string) Source {
	return layout.source(func(_ context.Context, _ Period, r *rows.Reader) error { return r.Files(paths, nil) })
}

// Stream reads one such file from input. name is for messages. A run that is
// cancelled does not wait for a Read of input.
func Stream(layout *Layout, name string, input io.Reader) Source {
	return layout.source(func(ctx context.Context, _ Period, r *rows.Reader) error {
		piped, pipe := io.Pipe()
		defer piped.Close()
		defer context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })()
		go func() {
			_, err := io.Copy(pipe, input)
			pipe.CloseWithError(err)
		}()
		return r.Stream(name, piped)
	})
}

func (l *Layout) source(read func(context.Context, Period, *rows.Reader) error) Source {
	return Source{Read: func(ctx context.Context, period Period, emit func(Record) error) error {
		r, err := rows.NewReader(ctx, (*rows.Layout)(l), period.Location, func(r rows.Record) error { return emit(Record(r)) })
		if err != nil {
			return err
		}
		return read(ctx, period, r)
	}}
}
