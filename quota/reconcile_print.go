package main

import (
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
)

// print writes the report. finished is false if an error message follows.
func (j *reconcileJob) print(r *reconcile.Report, conn *connection, finished bool) {
	names := []string{conn.backend.URL.String(), storeurl.Redact(j.mirrorURL)}
	if j.json {
		type namedStore struct {
			Store string `json:"store"`
			reconcile.StoreReport
		}
		stores := make([]namedStore, len(r.Stores))
		for i, s := range r.Stores {
			stores[i] = namedStore{names[i], s}
		}
		_ = j.printJSON(struct { // A failure to print shows when the command ends.
			*reconcile.Report
			Left    int64        `json:"left"`
			Stores  []namedStore `json:"stores"`
			Queries []string     `json:"queries,omitempty"`
		}{r, r.Left(), stores, j.written})
		return
	}

	for _, query := range j.written {
		fmt.Fprintln(j.stdout, j.paint(bold, "Query"))
		for line := range strings.SplitSeq(query, "\n") {
			fmt.Fprintln(j.stdout, "  "+text.Safe(line))
		}
		fmt.Fprintln(j.stdout)
	}
	j.printAssumptions(r.Assumptions)
	fmt.Fprintln(j.stdout, j.headline(r))
	for i, s := range r.Stores {
		fmt.Fprintf(j.stdout, "\n%s: %s\n", j.paint(bold, text.Safe(names[i])), text.Plural(s.Counters, "counter"))
		j.printCounts(s)
		j.printLargest(s.Largest)
	}
	if j.printWarnings(r.Warnings); finished {
		fmt.Fprintf(j.stdout, "\n%s\n", j.verdict(r))
	}
}

func (j *reconcileJob) headline(r *reconcile.Report) string {
	line := r.From.String()
	if r.To != r.From {
		line += " to " + r.To.String()
	}
	if r.From == quota.TotalDay() {
		line = "Running totals"
	}
	switch {
	case j.undo != "":
		return line + ": undoing " + text.Safe(j.undo)
	case !r.AsOf.IsZero():
		line += " as of " + r.AsOf.In(j.zone).Format(time.RFC3339)
	case !j.opts.Totals:
		line += " (" + j.zone.String() + ")"
	}
	if j.opts.Shards > 1 {
		line += fmt.Sprintf(", shard %d/%d", j.opts.Shard, j.opts.Shards)
	}
	line += ": " + text.Plural(r.Rows, "row") + " in the source"
	if r.OtherDays > 0 {
		line += ", " + text.Count(r.OtherDays) + " for other days"
	}
	if r.Repeats > 0 {
		line += ", " + text.Count(r.Repeats) + " with a repeated id"
	}
	if r.Skipped > 0 {
		line += "; " + text.Count(r.Skipped) + " more left out by --where or --uploads-only"
	}
	return line
}

func (j *reconcileJob) printCounts(s reconcile.StoreReport) {
	busy := "written to during the run, or maybe about to be, so left"
	if j.opts.Totals {
		busy = "written to since the source was true, or maybe about to be, so left"
	}
	if j.undo != "" {
		busy = "changed since the run, so left"
	}
	out := tabwriter.NewWriter(j.stdout, 0, 0, 2, ' ', 0)
	for _, kind := range []struct {
		name, meaning string
		n             int64
	}{
		{"wrong", "with another value", s.Wrong},
		{"missing", "not in the store", s.Missing},
		{"extra", "not in the source, so zero", s.Extra},
		{"no expiry", "would never expire", s.NoExpiry},
		{"busy", busy, s.Busy},
		{"damaged", "holding no counter, so left", s.Damaged},
	} {
		if kind.n > 0 {
			fmt.Fprintf(out, "  %s\t%s %s\n", kind.name, text.Count(kind.n), kind.meaning)
		}
	}
	if s.Over != (quota.Usage{}) || s.Under != (quota.Usage{}) {
		fmt.Fprintf(out, "  drift\t%s too high; %s too low\n", filesAndSize(s.Over), filesAndSize(s.Under))
	}
	_ = out.Flush()
}

func filesAndSize(u quota.Usage) string {
	return text.Plural(u.Files, "file") + " and " + text.Size(u.Bytes)
}

// printLargest shows exact bytes, as two sizes can round alike. The user comes
// last, where its width disturbs no column.
func (j *reconcileJob) printLargest(largest []reconcile.Difference) {
	if len(largest) == 0 {
		return
	}
	out := tabwriter.NewWriter(j.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprint(out, "\n  largest\tday\tfiles\tbytes\tuser\n")
	change := func(from, to int64) string {
		if from == to {
			return text.Count(from)
		}
		return text.Count(from) + " -> " + text.Count(to)
	}
	for _, d := range largest {
		fmt.Fprintf(out, "  %s\t%s\t%s\t%s\t%s\n", strings.ReplaceAll(string(d.Kind), "_", " "), d.Day,
			change(d.Old.Files, d.New.Files), change(d.Old.Bytes, d.New.Bytes), text.Safe(d.User))
	}
	_ = out.Flush()
}

func (j *reconcileJob) verdict(r *reconcile.Report) string {
	var corrected, overtaken, damaged int64
	for _, s := range r.Stores {
		corrected, overtaken, damaged = corrected+s.Corrected, overtaken+s.Overtaken, damaged+s.Damaged
	}
	switch {
	case corrected+overtaken+r.Left() == 0:
		return j.paint(green, "No differences.")
	case len(r.Behind) > 0 && corrected == 0:
		return j.paint(yellow, "Left "+text.Plural(r.Left(), "counter")+". "+j.adviceOnWaiting(r))
	case !r.Applied && r.Refusal != "":
		return j.paint(red, "Dry run: "+text.Plural(r.Left(), "difference")+". Without --force, --apply will refuse: "+r.Refusal+".")
	case !r.Applied:
		return j.paint(yellow, "Dry run: "+text.Plural(r.Left(), "difference")+". Add --apply to correct the store.")
	}
	lines := []string{j.paint(green, "Corrected "+text.Plural(corrected, "counter")+".")}
	if overtaken > 0 {
		lines = append(lines, "Another job corrected "+text.Count(overtaken)+".")
	}
	if changing := r.Left() - damaged; changing > 0 {
		next := "Run it again."
		if !r.AsOf.IsZero() {
			next = "Run it again with a newer source."
		}
		if len(r.Behind) > 0 {
			next = j.adviceOnWaiting(r)
		}
		if j.undo != "" {
			next = "Add --force, once, to undo the correction and keep the later writes."
		}
		lines = append(lines, j.paint(yellow, "Left "+text.Plural(changing, "counter")+" that had changed, or may yet. "+next))
	}
	if damaged > 0 {
		lines = append(lines, j.paint(red, "Left "+text.Plural(damaged, "damaged counter")+"; "+j.suggest("doctor")+" says more."))
	}
	if j.opts.Journal != "" && corrected > 0 {
		undo := []string{"--undo", j.opts.Journal, "--apply"}
		if j.mirrorURL != "" {
			undo = append(undo, "--mirror", storeurl.Redact(j.mirrorURL))
		}
		lines = append(lines, "To undo: "+j.suggest("reconcile", undo...))
	}
	return strings.Join(lines, "\n")
}

func (j *reconcileJob) adviceOnWaiting(r *reconcile.Report) string {
	return "Events may be on their way. Run it again once the consumer has caught up, or if that is gone for good, retire it:\n  " +
		j.suggest("status", "--retire", r.Behind[0])
}
