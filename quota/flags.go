package main

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/internal/text"
)

type zoneValue struct{ zone **time.Location }

func (v zoneValue) Type() string   { return "ZONE" }
func (v zoneValue) String() string { return (*v.zone).String() }

func (v zoneValue) Set(name string) error {
	zone, err := settings.LoadZone(name)
	if err != nil {
		return errors.New("want a zone such as UTC, Asia/Shanghai or +08:00")
	}
	*v.zone = zone
	return nil
}

// A dayValue is a flag for a date or a relative day.
type dayValue struct {
	app  *app
	text string
}

func (a *app) dayFlag(cmd *cobra.Command, name, usage string) *dayValue {
	v := &dayValue{app: a}
	cmd.Flags().Var(v, name, usage)
	return v
}

func (v *dayValue) Type() string   { return "DAY" }
func (v *dayValue) String() string { return v.text }

func (v *dayValue) Set(s string) error {
	if v.text = s; v.day().IsZero() {
		return errors.New("want a date such as 2026-03-01, today, yesterday, or -7d for 7 days ago")
	}
	return nil
}

// day returns the zero Day if the flag was not given. It reads the text late, because
// the zone is known only after the flags.
func (v *dayValue) day() quota.Day {
	if day := v.app.relativeDay(v.text); !day.IsZero() {
		return day
	}
	day, _ := quota.ParseDay(v.text) // zero on failure
	return day
}

var daysAgo = regexp.MustCompile(`^-(\d{1,6})d$`)

// relativeDay reads "today", "yesterday" or the likes of "-7d". It returns the zero Day
// for any other text.
func (a *app) relativeDay(s string) quota.Day {
	today := quota.DayOf(a.began.In(a.zone))
	switch match := daysAgo.FindStringSubmatch(s); {
	case s == "today":
		return today
	case s == "yesterday":
		return today.AddDays(-1)
	case match != nil:
		n, _ := strconv.Atoi(match[1]) // a few digits
		return today.AddDays(-n)
	}
	return quota.Day{}
}

func (a *app) today() quota.Day { return quota.DayOf(a.now().In(a.zone)) }

// A dayRange is the flags --from and --to.
type dayRange struct{ from, to *dayValue }

// rangeFlags adds --from and --to. The defaults are words for the help.
func (a *app) rangeFlags(cmd *cobra.Command, fromDefault, toDefault string) dayRange {
	return dayRange{
		a.dayFlag(cmd, "from", "the first day, such as 2026-03-01, yesterday or -7d (default "+fromDefault+")"),
		a.dayFlag(cmd, "to", "the last day (default "+toDefault+")"),
	}
}

// days returns the zero Day for a flag that was not given.
func (r dayRange) days() (from, to quota.Day, err error) {
	from, to = r.from.day(), r.to.day()
	if !to.IsZero() && from.After(to) {
		err = usagef("--from %s is after --to %s", from, to)
	}
	return from, to, err
}

// nameReport puts dates in place of {from}, {to} and {today} in the name of a
// reconciliation's report. A zero day has its default.
func (a *app) nameReport(name string, from, to quota.Day) string {
	if to.IsZero() {
		to = a.relativeDay("yesterday")
	}
	if from.After(to) {
		to = from
	}
	return strings.NewReplacer("{from}", cmp.Or(from, to).String(), "{to}", to.String(), "{today}", a.relativeDay("today").String()).Replace(name)
}

// mirrorFlag adds --mirror to a command that writes.
func (a *app) mirrorFlag(cmd *cobra.Command) {
	cmd.Flags().StringVar(&a.mirrorURL, "mirror", "", "also write to the store at `URL`; --store leads")
}

// refuseEmpty keeps an unset shell variable from choosing the default.
func refuseEmpty(cmd *cobra.Command, names ...string) error {
	for _, name := range names {
		if flag := cmd.Flag(name); flag != nil && flag.Changed && flag.Value.String() == "" {
			return usagef("--%s is empty", name)
		}
	}
	return nil
}

// wantArgs accepts one argument for each name. A last name that ends in "..."
// takes one or more.
func wantArgs(names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s needs %s", cmd.Name(), strings.Join(names, " "))
		case len(args) > len(names) && !strings.HasSuffix(strings.Join(names, ""), "..."):
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

// suggest returns a command line for the user to run next, on this store and in
// this zone. It hides the store's password.
func (a *app) suggest(command string, args ...string) string {
	words := []string{"quota", command}
	if a.storeURL != "" {
		words = append(words, "--store", storeurl.Redact(a.storeURL))
	}
	if a.zone != time.UTC {
		words = append(words, "--tz", a.zone.String())
	}
	words = append(words, args...)
	for i, word := range words {
		words[i] = shellQuote(word)
	}
	return strings.Join(words, " ")
}

var plainWord = regexp.MustCompile(`^[\w@%+:,./-][\w@%+=:,./-]*$`)

func shellQuote(word string) string {
	switch {
	case plainWord.MatchString(word):
		return word
	case text.Safe(word) == word:
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	return "$'" + text.Safe(strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(word)) + "'"
}
