package ingest

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/compactid"
)

// Two groups are in memory at a time. A larger one has more events for each
// counter, and holds them back longer.
const (
	fileEvents   = 1 << 18
	streamEvents = 1 << 16
	groupBytes   = 16 << 20 // of users, ids and text
	// With more users, few share a change, and their memory keeps the collector busy.
	groupUsers = 50_000
	// stagedText is how much of its messages a group that drops text keeps.
	stagedText = 4 << 20
)

// A group is events that are sent together, kept by user. It has few pointers, and
// none into the text of its input.
type group struct {
	tally
	most      int  // events
	byUser    bool // or else all events are as of one user
	dropsText bool
	location  *time.Location

	rejects     []Reject
	rejectBytes int

	entries []entry
	text    []byte
	sources []source
	users   map[string]int32 // to their numbers
	counts  []int32          // of each user's entries
}

// An entry is an event. Its strings follow each other in the group's text.
type entry struct {
	delta, running          quota.Usage
	seconds, line, number   int64
	nanos, summed           int32
	source, owner           int32
	start                   int
	user, id, former, input int32 // lengths
}

type source struct {
	name, header string
	file         *checkedFile
}

func (in *Ingester) newGroup(most int) *group {
	if in.finder == nil {
		most = batchRecords
	}
	return &group{most: most, byUser: in.finder != nil, location: in.reading.Location, users: map[string]int32{}}
}

func (g *group) isEmpty() bool { return g.read == 0 && len(g.entries) == 0 }

func (g *group) full() bool {
	return len(g.entries) >= g.most || len(g.counts) >= groupUsers || len(g.rejects) >= batchRecords || len(g.text)+g.rejectBytes >= groupBytes
}

func (g *group) reset() {
	clear(g.users)
	clear(g.sources)
	g.tally, g.rejects, g.rejectBytes = tally{}, nil, 0
	g.entries, g.text, g.sources, g.counts = g.entries[:0], g.text[:0], g.sources[:0], g.counts[:0]
}

func (g *group) add(b *batch) {
	g.merge(b.tally)
	for _, r := range b.rejects {
		g.rejects, g.rejectBytes = append(g.rejects, r), g.rejectBytes+len(r.Text)
	}
	if n := len(g.entries); n > 0 && n+len(b.events) > cap(g.entries) && n < g.most { // spares the garbage of small steps
		g.entries = slices.Grow(g.entries, min(7*n, g.most+2*batchRecords-n))
		g.text = slices.Grow(g.text, min(groupBytes, len(g.text)/len(g.entries)*cap(g.entries)))
	}
	for i := range b.events {
		e := &b.events[i]
		r := b.records[e.origin]
		if b.file != nil {
			r.text = "" // A reject's is read again.
		}
		if g.dropsText && len(g.text) > stagedText {
			r.text = ""
		}
		if from := (source{r.source, b.header, b.file}); len(g.sources) == 0 || g.sources[len(g.sources)-1] != from {
			g.sources = append(g.sources, from)
		}
		g.entries = append(g.entries, entry{
			delta: e.Delta, running: e.Running, seconds: e.At.Unix(), nanos: int32(e.At.Nanosecond()), summed: e.summed,
			line: int64(r.line), number: b.first + int64(e.origin),
			source: int32(len(g.sources) - 1), owner: g.countFor(e.User), start: len(g.text),
			user: int32(len(e.User)), id: int32(len(e.ID)), former: int32(len(e.former)), input: int32(len(r.text)),
		})
		g.text = append(append(append(append(g.text, e.User...), e.ID...), e.former...), r.text...)
	}
}

// countFor counts an entry, and returns its user's number.
func (g *group) countFor(user string) int32 {
	if !g.byUser {
		user = ""
	}
	number, known := g.users[user]
	if !known {
		number = int32(len(g.counts))
		g.users[strings.Clone(user)], g.counts = number, append(g.counts, 0)
	}
	g.counts[number]++
	return number
}

// sorted returns the positions of the entries by user, and each user's in order.
func (g *group) sorted() []int32 {
	next, positions := make([]int32, len(g.counts)), make([]int32, len(g.entries))
	for number := 1; number < len(next); number++ {
		next[number] = next[number-1] + g.counts[number-1]
	}
	for at := range g.entries {
		owner := g.entries[at].owner
		positions[next[owner]] = int32(at)
		next[owner]++
	}
	return positions
}

// events appends those at some positions. Their origins are those positions.
func (g *group) events(events []event, positions []int32) []event {
	var size int
	for _, at := range positions {
		size += int(g.entries[at].user + g.entries[at].id + g.entries[at].former)
	}
	var text strings.Builder
	text.Grow(size)
	for _, at := range positions {
		e, start := &g.entries[at], text.Len()
		text.Write(g.text[e.start : e.start+int(e.user+e.id+e.former)])
		own := text.String()[start:]
		forDay := quota.Event{User: own[:e.user], At: time.Unix(e.seconds, int64(e.nanos)).In(g.location), Delta: e.delta, ID: own[e.user : e.user+e.id]}
		events = append(events, event{SplitEvent: quota.SplitEvent{Event: forDay, Running: e.running}, former: own[e.user+e.id:], origin: at, summed: e.summed})
	}
	return events
}

// input returns the text of an entry's record, unless that is in a file.
func (g *group) input(e *entry) string {
	start := e.start + int(e.user+e.id+e.former)
	return string(g.text[start : start+int(e.input)])
}

// sortChanges brings together each user's changes that share a counter and a set
// of ids. Rows keep their order: of two with one id, the first must count.
func sortChanges(events []event) {
	for len(events) > 0 {
		n, mixed := 0, false
		for first, bucket := &events[0], events[0].bucket(); n < len(events) && events[n].former != "" && events[n].User == first.User; n++ {
			mixed = mixed || quota.DayOf(events[n].At) != quota.DayOf(first.At) || events[n].bucket() != bucket
		}
		if mixed {
			slices.SortStableFunc(events[:n], func(a, b event) int {
				return cmp.Or(quota.DayOf(a.At).Compare(quota.DayOf(b.At)), cmp.Compare(a.bucket(), b.bucket()))
			})
		}
		events = events[max(n, 1):]
	}
}

func (e *event) bucket() uint32 {
	id, _ := compactid.Parse(e.ID)
	return id.Bucket
}
