package ingest

import (
	"context"
	"hash/maphash"
	"log/slog"
	"slices"
	"strings"

	"github.com/quota/quota"
)

// previewedIDs bounds the memory of a dry run.
const previewedIDs = 2 << 20

// An Explanation tells how the input was read. Its lines are for people, and
// their wording can change.
type Explanation struct {
	// Assumptions are the choices made, such as "columns: user=owner, bytes=size".
	Assumptions []string
	// Warnings are signs that a choice was wrong, or the input faulty.
	Warnings []string
	// First is the first few events of a dry run.
	First []quota.Event
}

// Explain tells how the input so far was read. Like Summary, it may be called
// while another method runs.
func (in *Ingester) Explain() Explanation {
	in.mu.Lock()
	defer in.mu.Unlock()
	return Explanation{in.reading.Notes.Assumptions(), in.reading.Notes.Warnings(), slices.Clone(in.preview.first)}
}

// logNotes logs the lines that are new, for input that may never end.
func (in *Ingester) logNotes(level slog.Level, message string, lines []string) {
	for _, line := range lines {
		if !in.opts.DryRun && !slices.Contains(in.logged, line) {
			in.logged = append(in.logged, line)
			in.opts.Logger.Log(context.Background(), level, message, "note", line)
		}
	}
}

// A preview is what a dry run has in place of a store.
type preview struct {
	first []quota.Event
	seed  maphash.Seed
	ids   map[uint64]struct{}
}

// pretend answers as an empty store would.
func (in *Ingester) pretend(_ context.Context, events []event) []quota.Result {
	in.mu.Lock()
	defer in.mu.Unlock()
	p, results := &in.preview, make([]quota.Result, len(events))
	if p.ids == nil {
		p.seed, p.ids = maphash.MakeSeed(), map[uint64]struct{}{}
	}
	for i, e := range events {
		key := maphash.Comparable(p.seed, [2]string{e.User, e.ID})
		if _, results[i].Duplicate = p.ids[key]; results[i].Duplicate {
			continue
		}
		if e.ID != "" && len(p.ids) < previewedIDs {
			p.ids[key] = struct{}{}
		}
		if len(p.first) < listed {
			e.User, e.ID = strings.Clone(e.User), strings.Clone(e.ID)
			p.first = append(p.first, e.Event)
		}
	}
	if len(p.ids) == previewedIDs {
		in.reading.Notes.Warn("A dry run remembers only its first two million ids, so its totals may hold repeats")
	}
	return results
}
