package ingest

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/table"
)

const (
	batchRecords = 2048
	batchBytes   = 4 << 20
)

// A record is a row of a file, or a message.
type record struct {
	source string
	line   int
	header string
	text   string
}

func (r record) reject(err error) Reject {
	located := table.Locate(err, r.source, r.line)
	return Reject{Source: r.source, Line: r.line, Column: located.Column, Header: r.header, Text: r.text, Err: located.Err}
}

type skipped struct {
	why   Skip
	table string
}

// A batch is what some records came to.
type batch struct {
	current       record // the one being decoded
	records, size int
	withoutID     int64
	borrowed      string // by its rows, from their folder

	events  []quota.Event
	origins []record // of each event
	skips   []skipped
	rejects []Reject
}

func (b *batch) begin(r record) {
	b.current = r
	b.records++
	b.size += len(r.text)
}

func (b *batch) full() bool { return b.records >= batchRecords || b.size >= batchBytes }

// reset keeps the room, and lets go of the text.
func (b *batch) reset() {
	clear(b.events)
	clear(b.origins)
	*b = batch{events: b.events[:0], origins: b.origins[:0], skips: b.skips[:0]}
}

func (b *batch) add(e quota.Event) {
	b.events, b.origins = append(b.events, e), append(b.origins, b.current)
}

func (b *batch) skip(why Skip) { b.skips = append(b.skips, skipped{why: why}) }

func (b *batch) skipTable(name tableName) {
	b.skips = append(b.skips, skipped{SkipOtherTable, strings.Clone(name.String())})
}

// A fingerprint is a list of strings, to be hashed into an event id. Stores
// remember these ids, so a change to what goes into one counts events again.
type fingerprint []byte

func (f fingerprint) with(parts ...string) fingerprint {
	for _, part := range parts {
		f = append(binary.AppendUvarint(f, uint64(len(part))), part...)
	}
	return f
}

func (f fingerprint) id() string {
	sum := sha256.Sum256(f)
	return shortID(sum[:])
}

// shortID keeps 96 bits, since every id takes room in the store.
func shortID(sum []byte) string { return base64.RawURLEncoding.EncodeToString(sum[:12]) }
