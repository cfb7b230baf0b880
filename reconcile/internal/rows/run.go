package rows

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
	"github.com/quota/quota/internal/input/table"
	"github.com/quota/quota/internal/text"
)

// chanceRows is how many rows two parts of a whole can have in common by chance.
const chanceRows = 10

var seed = maphash.MakeSeed()

// A Run is what the sources of one reconciliation share. It travels in the
// context, since that passes through the sources that callers wrap around these.
type Run struct {
	Notes notes.Notes
	// Totals says that rows need no day, and that deletes count whatever the layout says.
	Totals bool

	mu        sync.Mutex
	skipped   int64
	inputs    map[digest]map[string]string // the name of each, by its part
	results   int
	hasTables bool
	queries   []string
	written   []time.Time // of each input since TakeWritten; zero if it has no such time
}

type runKey struct{}

// WithRun returns the context in which to read the sources of run.
func WithRun(ctx context.Context, run *Run) context.Context {
	return context.WithValue(ctx, runKey{}, run)
}

func runOf(ctx context.Context) *Run {
	if run, ok := ctx.Value(runKey{}).(*Run); ok {
		return run
	}
	return &Run{}
}

// Skipped returns how many rows the options left out.
func (r *Run) Skipped() int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.skipped
}

// HasTables reports whether any source was a file, a stream or a query.
func (r *Run) HasTables() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.hasTables
}

// TakeWritten returns when the oldest input since the last call was written. It is zero if
// there was none, or one that is no regular file.
func (r *Run) TakeWritten() (oldest time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.written) > 0 {
		oldest = slices.MinFunc(r.written, time.Time.Compare)
	}
	r.written = nil
	return oldest
}

// NoteQuery tells the run of a query that a source runs.
func NoteQuery(ctx context.Context, query string) {
	r := runOf(ctx)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.queries = append(r.queries, query)
}

// Queries returns those that the sources have run.
func (r *Run) Queries() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.queries
}

// A digest stands for some rows, whatever their order, format and codec. It leaves
// out those with an id, whose repeats are dropped anyway.
type digest struct {
	sum  uint64
	rows int
}

func (d *digest) add(row table.Row) {
	type content struct {
		user    string
		at      int64
		usage   quota.Usage
		deleted quota.Day
	}
	if row.ID == "" {
		d.sum, d.rows = d.sum+maphash.Comparable(seed, content{row.User, row.At.Unix(), row.Usage, row.Deleted}), d.rows+1
	}
}

// An input is a file, a stream or the result of a query.
type input struct {
	name string
	// part, unless empty, is the share of a whole that the input was made to hold.
	part    string
	digest  digest
	skipped int64
	written time.Time
}

// admit refuses an input whose rows are those of an earlier one.
func (r *Run) admit(in input) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.hasTables = true
	r.skipped += in.skipped
	r.written = append(r.written, in.written)
	if in.digest.rows == 0 {
		return nil
	}
	if r.inputs == nil {
		r.inputs = map[digest]map[string]string{}
	}
	twins := r.inputs[in.digest]
	if twins == nil {
		r.inputs[in.digest] = map[string]string{in.part: in.name}
		return nil
	}
	for part, name := range twins {
		if part == in.part || part == "" || in.part == "" || in.digest.rows >= chanceRows {
			return errCopy(in.name, text.Safe(name))
		}
	}
	twins[in.part] = in.name
	return nil
}

func (r *Run) nextResult() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.results++
	return fmt.Sprint("result ", r.results)
}

// refuseMerged finds a file that is all the others joined.
func refuseMerged(files []input) error {
	var all digest
	for _, f := range files {
		all = digest{all.sum + f.digest.sum, all.rows + f.digest.rows}
	}
	for _, f := range files {
		if f.part == "" && f.digest.rows > 0 && all == (digest{2 * f.digest.sum, 2 * f.digest.rows}) {
			return errCopy(f.name, "the other files together")
		}
	}
	return nil
}

func errCopy(name, other string) error {
	return fmt.Errorf("%s has the same rows as %s, so they would count twice: leave one out, or if both are to count, join them into one file",
		text.Safe(name), other)
}
