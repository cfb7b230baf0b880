// Package doctor looks for what can lose counters or stall their store.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/leveldbstore"
)

// A Level says how much a finding matters.
type Level string

// The levels. Only a Problem makes a store unhealthy.
const (
	OK        Level = "ok"
	Fixed     Level = "fixed"
	Advice    Level = "advice"
	Unchecked Level = "unchecked"
	Problem   Level = "problem"
)

// A Finding is the result of a check.
type Finding struct {
	Level Level  `json:"level"`
	Check string `json:"check"`
	// Node is set for a cluster.
	Node    string `json:"node,omitempty"`
	Summary string `json:"summary"`
	// Action says what to do, unless the level is OK or Fixed.
	Action string `json:"action,omitempty"`
	// Examples are a few of the keys or moments meant, safe to print.
	Examples []string `json:"examples,omitempty"`
}

// A Report is all that the doctor found.
type Report struct {
	Findings []Finding `json:"findings"`
	// Expiries is a histogram, in order and without its empty periods.
	Expiries []Period `json:"expiries,omitempty"`
}

// Count returns the number of findings at a level.
func (r Report) Count(level Level) int {
	return len(slices.DeleteFunc(slices.Clone(r.Findings), func(f Finding) bool { return f.Level != level }))
}

// notes collects the findings of one node.
type notes struct {
	node     string
	findings []Finding
}

func (n *notes) note(level Level, check, summary, action string, examples ...string) {
	n.findings = append(n.findings, Finding{level, check, n.node, summary, action, examples})
}

// problemOnce is for a problem that two checks can find.
func (n *notes) problemOnce(check, summary, action string) {
	if !slices.ContainsFunc(n.findings, func(f Finding) bool { return f.Level == Problem && f.Check == check }) {
		n.note(Problem, check, summary, action)
	}
}

const maxExamples = 5

// A sample counts things, and keeps the first few.
type sample struct {
	count    int
	examples []string
}

func (s *sample) add(example string) {
	if s.count++; s.count <= maxExamples {
		s.examples = append(s.examples, text.Safe(example))
	}
}

const restore = "Restore the folder from a backup, or start a new one; then run quota reconcile --apply."

// LevelDB checks the integrity and size of a database.
func LevelDB(ctx context.Context, store *leveldbstore.Store) (Report, error) {
	found, err := store.Check(ctx)
	if err != nil {
		return Unreadable(err)
	}
	totals, damagedTotals, err := countTotals(ctx, store)
	if err != nil {
		return Unreadable(err)
	}
	var n notes
	switch {
	case found.Damaged > 0:
		n.note(Problem, "integrity", text.Plural(found.Damaged, "record")+" cannot be decoded", restore)
	case damagedTotals > 0:
		n.note(Problem, "integrity", text.Plural(damagedTotals, "running total")+" cannot be decoded", restore)
	default:
		n.note(OK, "integrity", "every checksum holds, and every record decodes", "")
	}
	size := fmt.Sprintf("%s on disk: %s, %s, %s", text.Size(found.DiskBytes), text.Plural(found.Counters, "counter"),
		text.Plural(found.IDs, "event id"), text.Plural(found.Expired, "expired record"))
	if totals > 0 {
		size += ", " + text.Plural(totals, "running total")
	}
	if found.Expired > max(found.Counters+found.IDs+totals, 1000) {
		n.note(Advice, "size", size, "Most of it has expired. A process that keeps the store open sweeps it every hour, or when it calls Sweep.")
	} else {
		n.note(OK, "size", size, "")
	}
	return Report{Findings: n.findings}, nil
}

func countTotals(ctx context.Context, store quota.Store) (totals, damaged int, err error) {
	err = store.Scan(ctx, quota.TotalDay(), quota.TotalDay(), func(page []quota.Counter) error {
		for _, total := range page {
			if total.Err != nil {
				damaged++
			} else {
				totals++
			}
		}
		return nil
	})
	return totals, damaged, err
}

// Unreadable turns a failure to open or read LevelDB into a report if the cause
// is damage, and returns any other as it is.
func Unreadable(err error) (Report, error) {
	if !errors.Is(err, quota.ErrCorrupt) {
		return Report{}, err
	}
	return Report{Findings: []Finding{{Level: Problem, Check: "integrity", Summary: err.Error(), Action: restore}}}, nil
}
