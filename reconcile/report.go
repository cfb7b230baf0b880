package reconcile

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/quota/quota"
)

const largestKept = 10

// A Kind is a way in which a counter differs from the source.
type Kind string

// The kinds of difference. The last two are reported and never corrected.
const (
	Wrong    Kind = "wrong"     // it has another value
	Missing  Kind = "missing"   // the store lacks it
	Extra    Kind = "extra"     // the source lacks it, so it becomes zero
	NoExpiry Kind = "no_expiry" // its value is right, but it would live for ever
	Busy     Kind = "busy"      // writes during the run, or events on their way, may explain it
	Damaged  Kind = "damaged"   // its key holds something that is no counter
)

func (k Kind) correctable() bool { return k != Busy && k != Damaged }

// A Difference is a counter as it was read, and as it should be.
type Difference struct {
	quota.Key
	Kind Kind        `json:"kind"`
	Old  quota.Usage `json:"old"`
	New  quota.Usage `json:"new"`
}

// A Report is what a run found and did.
type Report struct {
	From quota.Day `json:"from"`
	To   quota.Day `json:"to"`
	// Applied is false for a dry run, and for one that was refused.
	Applied bool `json:"applied"`
	// Refusal is why the corrections are refused, or in a dry run would be.
	Refusal string `json:"refusal,omitempty"`

	// Rows counts the records of the sources. OtherDays of them were outside the
	// period, and Repeats had the id of an earlier one.
	Rows      int64 `json:"rows"`
	OtherDays int64 `json:"other_days"`
	Repeats   int64 `json:"repeats"`

	// Stores has one element, or one for each of [quota.Switch.Stores].
	Stores []StoreReport `json:"stores"`

	// Skipped counts the rows that [Layout.Where] or [Layout.UploadsOnly] left out.
	Skipped int64 `json:"skipped,omitempty"`
	// Assumptions are the choices made in reading the sources, and Warnings are signs
	// that one was wrong. They are for people, and their wording can change.
	Assumptions []string `json:"assumptions,omitempty"`
	Warnings    []string `json:"warnings,omitempty"`
	// AsOf is when the sources of running totals were true, unless they are live.
	AsOf time.Time `json:"as_of,omitzero"`
	// Behind names the consumers, as TOPIC/GROUP, for which the wait ran out.
	Behind []string `json:"behind,omitempty"`
}

// Left returns how many differences remain.
func (r *Report) Left() (n int64) {
	for _, s := range r.Stores {
		n += s.Left
	}
	return n
}

// A StoreReport is the part of a [Report] that is about one store.
type StoreReport struct {
	// Counters is how many the store had in the period and the shard.
	Counters int64 `json:"counters"`

	// The differences of each [Kind].
	Wrong    int64 `json:"wrong"`
	Missing  int64 `json:"missing"`
	Extra    int64 `json:"extra"`
	NoExpiry int64 `json:"no_expiry"`
	Busy     int64 `json:"busy"`
	Damaged  int64 `json:"damaged"`

	// Each difference was corrected, was overtaken by another job that corrected
	// it, or is left.
	Corrected int64 `json:"corrected"`
	Overtaken int64 `json:"overtaken"`
	Left      int64 `json:"left"`

	// Lowered counts the corrections that zero a counter or lower a part of it.
	Lowered int64 `json:"lowered"`
	// Over and Under sum what the corrections take away and add. They stop at
	// the largest int64.
	Over  quota.Usage `json:"over"`
	Under quota.Usage `json:"under"`
	// Largest has up to ten differences, by bytes and then by files.
	Largest []Difference `json:"largest"`
}

func (r *StoreReport) add(d Difference) {
	r.Left++
	*r.count(d.Kind)++
	at := len(r.Largest)
	for at > 0 && d.exceeds(r.Largest[at-1]) {
		at--
	}
	if at < largestKept {
		r.Largest = slices.Insert(r.Largest[:min(len(r.Largest), largestKept-1)], at, d)
	}
	if !d.Kind.correctable() || d.Old == d.New {
		return
	}
	over, under := excess(d.Old, d.New), excess(d.New, d.Old)
	if over != (quota.Usage{}) || d.New == (quota.Usage{}) {
		r.Lowered++
	}
	r.Over, r.Under = cappedSum(r.Over, over), cappedSum(r.Under, under)
}

func (r *StoreReport) overtake() { r.Overtaken, r.Left = r.Overtaken+1, r.Left-1 }

func (r *StoreReport) count(k Kind) *int64 {
	switch k {
	case Missing:
		return &r.Missing
	case Extra:
		return &r.Extra
	case NoExpiry:
		return &r.NoExpiry
	case Busy:
		return &r.Busy
	case Damaged:
		return &r.Damaged
	default:
		return &r.Wrong
	}
}

func (d Difference) exceeds(other Difference) bool {
	a, b := d.distance(), other.distance()
	return cmp.Or(cmp.Compare(a.Bytes, b.Bytes), cmp.Compare(a.Files, b.Files)) > 0
}

func (d Difference) distance() quota.Usage {
	return cappedSum(excess(d.Old, d.New), excess(d.New, d.Old))
}

// excess returns by how much each part of a is above that of b.
func excess(a, b quota.Usage) quota.Usage {
	above := func(a, b int64) int64 { return capped(uint64(a) - uint64(min(a, b))) }
	return quota.Usage{Files: above(a.Files, b.Files), Bytes: above(a.Bytes, b.Bytes)}
}

// cappedSum adds values that are not negative.
func cappedSum(a, b quota.Usage) quota.Usage {
	return quota.Usage{Files: capped(uint64(a.Files) + uint64(b.Files)), Bytes: capped(uint64(a.Bytes) + uint64(b.Bytes))}
}

func capped(n uint64) int64 { return int64(min(n, math.MaxInt64)) }
