package main

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/ingest"
	"github.com/quota/quota/internal/text"
)

var skipWords = map[ingest.Skip]string{
	ingest.SkipDDL:        "schema changes",
	ingest.SkipTombstone:  "tombstones",
	ingest.SkipOtherTable: "changes to other tables",
	ingest.SkipSnapshot:   "snapshot rows",
	ingest.SkipUnchanged:  "changes that move no counter",
	ingest.SkipControl:    "heartbeats and other markers",
	ingest.SkipFiltered:   "by --where",
	ingest.SkipDelete:     "by --uploads-only",
	ingest.SkipFooter:     "totals and footers",
}

func (j *ingestJob) report(s ingest.Summary, how ingest.Explanation, client *quota.Client) error {
	var rejects string
	if j.rejects.kept > 0 && !s.DryRun {
		rejects = j.rejects.path
	}
	first := make([]shownEvent, len(how.First))
	for i, e := range how.First {
		first[i] = showEvent(e)
	}
	if j.json {
		return j.printJSON(struct {
			ingest.Summary
			RejectsFile string       `json:"rejects_file,omitempty"`
			Assumptions []string     `json:"assumptions,omitempty"`
			Warnings    []string     `json:"warnings,omitempty"`
			First       []shownEvent `json:"first_events,omitempty"`
		}{s, rejects, how.Assumptions, how.Warnings, first})
	}
	j.printAssumptions(how.Assumptions)
	j.printFirst(first)
	fmt.Fprintln(j.stdout, j.paint(bold, headline(s)))
	j.printUncounted(s, rejects)
	j.printLargest(s.Largest)
	j.printWarnings(how.Warnings)
	if notes := j.notes(s, client); len(notes) > 0 {
		fmt.Fprintf(j.stdout, "\n%s\n", j.paint(yellow, strings.Join(notes, "\n")))
	}
	if s.DryRun {
		fmt.Fprintf(j.stdout, "\n%s\n", j.paint(yellow, "Dry run: nothing was written. What the store has counted before will not count again."))
	} else if next := j.nextCommand(s); next != "" {
		fmt.Fprintf(j.stdout, "\nNext: %s\n", next)
	}
	return nil
}

func headline(s ingest.Summary) string {
	verb := "Counted"
	if s.DryRun {
		verb = "Would count"
	}
	if s.Events == 0 {
		return verb + " no events."
	}
	users, days := text.Plural(s.Users, "user"), s.FirstDay.String()
	if s.Approximate {
		users = "over " + users
	}
	if s.Days > 1 {
		days += " to " + s.LastDay.String()
	}
	return fmt.Sprintf("%s %s of %s on %s (%s): %s, %s.", verb, text.Plural(s.Events, "event"), users,
		text.Plural(s.Days, "day"), days, text.Plural(s.Total.Files, "file"), text.Size(s.Total.Bytes))
}

func (j *ingestJob) printUncounted(s ingest.Summary, rejects string) {
	line := func(n int64, what string) {
		if n > 0 {
			fmt.Fprintf(j.stdout, "  %s: %s\n", what, text.Count(n))
		}
	}
	line(s.Duplicates, "duplicates, counted before")
	for _, why := range slices.Sorted(maps.Keys(s.Skipped)) {
		what := "skipped " + skipWords[why]
		if why == ingest.SkipOtherTable {
			what += " (" + text.Safe(strings.Join(s.OtherTables, ", ")) + ")"
		}
		line(s.Skipped[why], what)
	}
	if rejects != "" {
		rejects = ", listed in " + text.Safe(rejects)
	}
	line(s.Rejected, j.paint(red, "rejected"+rejects))
	line(s.Unknown, j.paint(red, "outcome unknown"+rejects))
	if s.Lost != nil {
		fmt.Fprintf(j.stdout, "  %s\n", j.paint(red, "error: "+s.Lost.Error()))
	}
}

func (j *ingestJob) printFirst(events []shownEvent) {
	if len(events) == 0 {
		return
	}
	const row = "%-10s  %6s  %14s  %s"
	fmt.Fprintln(j.stdout, j.paint(bold, fmt.Sprintf(row, "day", "files", "bytes", "user of the first events")))
	for _, e := range events {
		fmt.Fprintf(j.stdout, row+"\n", e.Day, text.Count(e.Files), text.Count(e.Bytes), text.Safe(e.User))
	}
	fmt.Fprintln(j.stdout)
}

func (j *ingestJob) printLargest(users []ingest.UserUsage) {
	if len(users) == 0 {
		return
	}
	// The user comes last, where the width of its characters shifts nothing.
	const row = "%10s  %9s  %s"
	fmt.Fprintf(j.stdout, "\n%s\n", j.paint(bold, fmt.Sprintf(row, "size", "files", "largest users")))
	for _, u := range users {
		fmt.Fprintf(j.stdout, row+"\n", text.Size(u.Bytes), text.Count(u.Files), text.Safe(u.User))
	}
}

func (j *ingestJob) notes(s ingest.Summary, client *quota.Client) (notes []string) {
	if s.Events+s.Duplicates == 0 && s.Skipped[ingest.SkipOtherTable] > 0 {
		notes = append(notes, "Check --table: only changes to other tables were found.")
	}
	if s.Events+s.Duplicates == 0 && s.Skipped[ingest.SkipFiltered] > 0 {
		notes = append(notes, "Check --where: no row that counts has met it.")
	}
	if s.WithoutID > 0 && s.Events > 0 {
		risk := "This input counts once, but an edited or longer file would count in full again."
		switch {
		case j.topic != nil:
			risk = "One that its producer sent twice counts twice."
		case len(j.streams) > 0:
			risk = "Piped in again, such rows count again."
		}
		notes = append(notes, fmt.Sprintf("%s had no id. %s", text.Plural(s.WithoutID, "row"), risk))
	}
	if s.Skipped[ingest.SkipSnapshot] > 0 {
		notes = append(notes, "Snapshot rows are older uploads: quota reconcile backfills them from the database.")
	}
	if s.Unknown > 0 {
		notes = append(notes, "What is unknown may have counted, so do not send it anew: quota reconcile settles those days.")
	}
	if s.Events > 0 && !client.Complete(s.FirstDay) {
		notes = append(notes, "The earliest days "+incompleteNote+".")
	}
	if s.Events > 0 && s.LastDay.After(client.Today().AddDays(1)) {
		notes = append(notes, "The latest days are in the future: check the time column.")
	}
	return notes
}

func (j *ingestJob) nextCommand(s ingest.Summary) string {
	const mostDays = 366
	switch {
	case s.Events == 0 && s.Duplicates == 0:
		return ""
	case s.Events == 0:
		return j.suggest("export")
	}
	from := s.LastDay.AddDays(-min(s.LastDay.Sub(s.FirstDay), mostDays-1))
	args, user := []string{"--from", from.String(), "--to", s.LastDay.String()}, s.Largest[0].User
	if strings.HasPrefix(user, "-") {
		return j.suggest("range", append(args, "--", user)...)
	}
	return j.suggest("range", append([]string{user}, args...)...)
}
