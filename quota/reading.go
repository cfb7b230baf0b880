package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/quota/quota/internal/text"
)

// readingFlags are where the flags go that must mean the same to ingest and to reconcile.
type readingFlags struct {
	dialect, userPattern *string
	where, ignore        *[]string
	sourceZone           **time.Location
	uploadsOnly          *bool
}

func (r readingFlags) addTo(flags *pflag.FlagSet) {
	flags.StringVar(r.dialect, "dialect", "", "the `NAME` of the quotes and escapes: standard, spark, mysql, postgres or plain (default detected)")
	flags.StringArrayVar(r.where, "where", nil, "count only the rows that meet a `CONDITION`, COLUMN=V1,V2 or COLUMN!=V1,V2; can be repeated")
	flags.StringSliceVar(r.ignore, "ignore", nil, "the `NAMES` of columns that mean nothing, whatever they hold")
	flags.StringVar(r.userPattern, "user-pattern", "", "a `REGEXP` whose first group is the user, such as '^([^/]+)/' for the key alice/a.pdf")
	flags.Func("source-tz", "the `ZONE` of times that have none (default that in the column's name, or --tz)", zoneValue{r.sourceZone}.Set)
	flags.BoolVar(r.uploadsOnly, "uploads-only", false, "ignore deletes, so that a counter only grows")
}

// printAssumptions sets lines such as "format: CSV" in two columns.
func (a *app) printAssumptions(lines []string) {
	if len(lines) == 0 {
		return
	}
	fmt.Fprintln(a.stdout, a.paint(bold, "Assumed"))
	var last string
	for _, line := range lines {
		topic, choice, _ := strings.Cut(line, ": ")
		label := topic
		if topic == last {
			label = ""
		}
		last = topic
		fmt.Fprintf(a.stdout, "  %-8s %s\n", label, text.Safe(choice))
	}
	fmt.Fprintln(a.stdout)
}

func (a *app) printWarnings(warnings []string) {
	if len(warnings) > 0 {
		fmt.Fprintln(a.stdout)
	}
	for _, warning := range warnings {
		fmt.Fprintln(a.stdout, a.paint(yellow, "Warning: "+text.Safe(warning)+"."))
	}
}
