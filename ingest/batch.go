package ingest

import (
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/table"
)

const (
	batchRecords = 2048
	batchBytes   = 1 << 20
)

// A record is a row of a file, or a message.
type record struct {
	source string
	line   int
	text   string
}

// An event is what a record, or a sum of rows, does to one counter.
type event struct {
	quota.SplitEvent
	// former, unless empty, is the id that it has where events count one by one,
	// as they did in the first release.
	former string
	origin int32 // in its batch's records
	// summed is how many events of rows it stands for, or zero for itself alone.
	summed int32
	// unnamed says that it is of a row without an id of its own.
	unnamed bool
}

func (e *event) weight() int64 { return int64(max(e.summed, 1)) }

// A tally is what some records came to besides events and rejects.
type tally struct {
	read, withoutID int64
	skips           []skipped
}

type skipped struct {
	why   Skip
	table string
	count int64
}

// addSkip keeps the names of only a few tables.
func (t *tally) addSkip(s skipped) {
	if len(t.skips) > notedTables {
		s.table = ""
	}
	for i := range t.skips {
		if t.skips[i].why == s.why && t.skips[i].table == s.table {
			t.skips[i].count += s.count
			return
		}
	}
	s.table = strings.Clone(s.table)
	t.skips = append(t.skips, s)
}

func (t *tally) merge(other tally) {
	t.read, t.withoutID = t.read+other.read, t.withoutID+other.withoutID
	for _, s := range other.skips {
		t.addSkip(s)
	}
}

// A batch is what some records came to.
type batch struct {
	tally
	file     *checkedFile // unless they cannot be read again
	header   string
	first    int64 // the number of its first record in the source
	size     int
	borrowed string // by its rows, from their folder

	records []record
	events  []event
	rejects []Reject
}

func (b *batch) begin(r record) {
	b.records = append(b.records, r)
	b.read++
	b.size += len(r.text)
}

func (b *batch) full() bool { return len(b.records) >= batchRecords || b.size >= batchBytes }

// reset keeps the room, and lets go of the text.
func (b *batch) reset() {
	clear(b.records)
	clear(b.events)
	*b = batch{records: b.records[:0], events: b.events[:0]}
}

// add returns a new event of the current record.
func (b *batch) add() *event {
	b.events = append(b.events, event{})
	e := &b.events[len(b.events)-1]
	e.origin = int32(len(b.records) - 1)
	return e
}

func (b *batch) skip(why Skip) { b.addSkip(skipped{why: why, count: 1}) }

func (b *batch) skipTable(name tableName) { b.addSkip(skipped{SkipOtherTable, name.String(), 1}) }

// reject describes a fault in the current record.
func (b *batch) reject(err error) Reject {
	r := b.records[len(b.records)-1]
	located := table.Locate(err, r.source, r.line)
	return Reject{Source: r.source, Line: r.line, Column: located.Column, Header: b.header, Text: strings.Clone(r.text), Err: located.Err}
}

// inBackground returns an emit that has consume take the batches in order while its
// caller fills the next, and a wait for the last, which must be called.
//
// Several batches can wait. A batch is filled in about the time that it takes to wake
// another core, so with only one the two sides would mostly take turns.
func inBackground(consume func(*batch) error) (emit func(*batch) error, wait func() error) {
	const waiting = 4
	empty, filled := make(chan *batch, waiting), make(chan *batch, waiting)
	for range waiting {
		empty <- new(batch)
	}
	var consuming errgroup.Group
	consuming.Go(func() error {
		defer close(empty)
		for b := range filled {
			if err := consume(b); err != nil {
				return err
			}
			b.reset()
			empty <- b
		}
		return nil
	})
	emit = func(b *batch) error {
		spare, consumes := <-empty
		if !consumes {
			return consuming.Wait()
		}
		*b, *spare = *spare, *b
		filled <- spare
		return nil
	}
	return emit, func() error {
		close(filled)
		return consuming.Wait()
	}
}
