package ingest

import (
	"hash/fnv"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
)

const (
	// sumsBytes is the memory at which a file's sums are sent, and new ones begun.
	// Where that happens is part of [summer.grouping].
	sumsBytes = 32 << 20
	sumBytes  = 160 // besides the user
)

// A summer adds up, by counter, a file's rows that have no ids. The sums are numbered
// through the whole file, and one's id comes from its number.
type summer struct {
	sums   []rowSum
	firsts []firstRow // of each sum
	index  map[quota.Day]map[string]int32
	day    quota.Day
	ofDay  map[string]int32
	size   int
	before int64 // how many sums came before these

	// Hashes of which rows went into which sums, and of which rows had which users.
	// Stores remember both.
	grouping, owners uint64
}

// A rowSum has only what each row touches, so that many fit in the processor's cache.
type rowSum struct {
	delta, running quota.Usage
	owner          uint64 // a hash of the user
	events         int32
}

type firstRow struct {
	user string
	at   time.Time
	line int
}

// take moves the events of rows without ids out of b.
func (s *summer) take(b *batch) {
	if b.withoutID == 0 {
		return
	}
	others := b.events[:0]
	for i := range b.events {
		if e := &b.events[i]; e.unnamed {
			s.add(e, b.records[e.origin].line, uint64(b.first)+uint64(e.origin))
		} else {
			others = append(others, *e)
		}
	}
	b.events = others
}

func (s *summer) add(e *event, line int, number uint64) {
	if day := quota.DayOf(e.At); day != s.day || s.ofDay == nil {
		s.turnTo(day)
	}
	at, known := s.ofDay[e.User]
	if !known || !s.sums[at].add(e) {
		user, owner := strings.Clone(e.User), fnv.New64a()
		owner.Write([]byte(user))
		at = int32(len(s.sums))
		s.ofDay[user], s.size = at, s.size+sumBytes+len(user)
		s.sums = append(s.sums, rowSum{e.Delta, e.Running, owner.Sum64(), 1})
		s.firsts = append(s.firsts, firstRow{user, e.At, line})
	}
	s.owners = mix(mix(s.owners, number), s.sums[at].owner)
	s.grouping = mix(s.grouping, uint64(s.before)+uint64(at))
}

// turnTo picks the index of a day. A map with plain strings for keys is the quickest.
func (s *summer) turnTo(day quota.Day) {
	if s.index == nil {
		s.index = map[quota.Day]map[string]int32{}
	}
	if s.day, s.ofDay = day, s.index[day]; s.ofDay == nil {
		s.ofDay = map[string]int32{}
		s.index[day] = s.ofDay
	}
}

// add reports whether the sum has room for e.
func (r *rowSum) add(e *event) bool {
	delta, err := r.delta.Add(e.Delta)
	running, runningErr := r.running.Add(e.Running)
	if err != nil || runningErr != nil || r.events == math.MaxInt32 {
		return false
	}
	r.delta = delta
	r.running = running
	r.events++
	return true
}

// mix is a step of a quick hash that is the same in every process.
func mix(hash, value uint64) uint64 {
	hash = (hash + value + 1) * 0x9e3779b97f4a7c15
	return hash ^ hash>>29
}

func (s *summer) full() bool { return s.size >= sumsBytes }

func (s *summer) reset() {
	s.index, s.ofDay = nil, nil
	clear(s.firsts)
	s.firsts = s.firsts[:0]
	s.sums, s.size, s.before = s.sums[:0], 0, s.before+int64(len(s.sums))
}

// emitSums passes the sums on as events, and resets them.
func (in *Ingester) emitSums(file *checkedFile, s *summer, emit func(*batch) error) error {
	defer s.reset()
	var (
		b     batch
		parts fingerprint
	)
	for start := 0; start < len(s.sums); start += batchRecords {
		b.reset()
		b.file = file
		for i := start; i < min(start+batchRecords, len(s.sums)); i++ {
			sum, first := s.sums[i], s.firsts[i]
			if file.method == repeated {
				in.noteRepeats(int64(sum.events))
				continue
			}
			parts = append(parts[:0], file.sumPrefix...).with(strconv.FormatInt(s.before+int64(i), 36))
			b.records = append(b.records, record{source: file.Path, line: first.line})
			e := b.add()
			e.Event = quota.Event{User: first.user, At: first.at, Delta: sum.delta, ID: parts.id()}
			e.Running = sum.running
			e.summed = sum.events
		}
		if err := emit(&b); err != nil {
			return err
		}
	}
	return nil
}

func (in *Ingester) noteRepeats(events int64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.totals.Duplicates += events
}

// A sampler picks rows without ids: the first ones, which a run that counted row by
// row began with, and more from all over the file, in case it rejected those.
type sampler struct {
	first, spread []sample
	seen, stride  int64
}

type sample struct {
	user, borrowed string
	number         int64
}

func (s *sampler) take(b *batch) {
	for i := range b.events {
		e := &b.events[i]
		if !e.unnamed {
			continue
		}
		if s.seen++; len(s.first) == batchRecords && s.seen&s.stride != 0 {
			continue
		}
		picked := sample{strings.Clone(e.User), b.borrowed, b.first + int64(e.origin)}
		if len(s.first) < batchRecords {
			s.first = append(s.first, picked)
		} else if s.spread = append(s.spread, picked); len(s.spread) == 2*batchRecords {
			for n := range batchRecords {
				s.spread[n] = s.spread[2*n+1]
			}
			s.spread, s.stride = s.spread[:batchRecords], s.stride<<1|1
		}
	}
}

// ids returns those that the samples have if they count by row under a digest.
func (s *sampler) ids(digest string) (ids []quota.UserID) {
	for _, row := range slices.Concat(s.first, s.spread) {
		ids = append(ids, quota.UserID{User: row.user, ID: withBorrowed(rowID(digest, row.number), row.borrowed)})
	}
	return ids
}
