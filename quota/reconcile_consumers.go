package main

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/progress"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/reconcile"
)

// historyChoices follows a refusal of a table that cannot put its changes on their days.
const historyChoices = `Nothing was changed. Choose one:
  count with quota ingest --day-of upload and without --uploads-only, and reconcile every day once
  give a --query that reads a history of the changes`

// takeRules gives the layout the --day-of and --uploads-only by which the counters were fed.
func (j *reconcileJob) takeRules(ctx context.Context, store quota.Store) error {
	all, _, err := progress.Consumers(ctx, store)
	if err != nil && !errors.Is(err, errors.ErrUnsupported) { // The run warns of that.
		return err
	}
	j.consumers = slices.DeleteFunc(slices.Clone(all), func(c progress.Consumer) bool { return c.Retired })
	binding := len(j.consumers) > 0
	if !binding { // The counters are still theirs, but the operator may be changing the rules.
		j.consumers = all
	}
	if j.settings.UploadsOnly && j.isGiven("uploads-only") && !j.layout.UploadsOnly {
		return usagef("--uploads-only=false contradicts the store's settings: leave it out")
	}
	defer func() { j.layout.UploadsOnly = j.layout.UploadsOnly || j.settings.UploadsOnly }()
	if len(j.consumers) == 0 || j.opts.Totals {
		return nil
	}
	for _, rule := range []struct {
		flag  string
		value *bool
		of    func(progress.Rules) bool
	}{
		{"day-of", &j.layout.UploadDay, func(r progress.Rules) bool { return r.UploadDay }},
		{"uploads-only", &j.layout.UploadsOnly, func(r progress.Rules) bool { return r.UploadsOnly }},
	} {
		anyHas := func(value bool) bool {
			return slices.ContainsFunc(j.consumers, func(c progress.Consumer) bool { return rule.of(c.Rules) == value })
		}
		switch given := j.isGiven(rule.flag); {
		case given && binding && !anyHas(*rule.value):
			return usagef("--%s contradicts the rules by which the counters are fed: leave it out\n%s", rule.flag, describeRules(j.consumers))
		case given:
		case anyHas(true) && anyHas(false):
			return usagef("the consumers differ in --%s: give it as the source needs it, or retire one with %s\n%s",
				rule.flag, j.suggest("status", "--retire", "CONSUMER"), describeRules(j.consumers))
		default:
			*rule.value = anyHas(true)
		}
	}
	return nil
}

func describeRules(consumers []progress.Consumer) string {
	lines := make([]string, len(consumers))
	for i, c := range consumers {
		lines[i] = "  " + text.Safe(c.String()) + " counts with " + flagsOf(c.Rules)
	}
	return strings.Join(lines, "\n")
}

func flagsOf(rules progress.Rules) string {
	flags := rules.Flags()
	for i, flag := range flags {
		flags[i] = shellQuote(flag)
	}
	return strings.Join(flags, " ")
}

// rulesFor returns the layout with the other rules of the consumers that count a table.
func (j *reconcileJob) rulesFor(name string) (reconcile.Layout, error) {
	counting := slices.DeleteFunc(slices.Clone(j.consumers), func(c progress.Consumer) bool {
		patterns := c.Tables()
		return len(patterns) > 0 && !slices.ContainsFunc(patterns, func(pattern string) bool { return isTable(pattern, name) })
	})
	layout := j.layout
	if len(counting) == 0 {
		return layout, nil
	}
	rules := counting[0].Rules
	for _, c := range counting {
		c.Rules.Tables = rules.Tables // Each may count other tables too.
		if !c.Rules.Equal(rules) {
			return layout, usagef("several consumers count %s by different rules, so give a --query that sums what they all count\n%s", text.Safe(name), describeRules(counting))
		}
	}
	if !counting[0].Retired && len(layout.Where) > 0 && !slices.Equal(slices.Sorted(slices.Values(layout.Where)), rules.Where) {
		return layout, usagef("--where contradicts the rules by which the counters are fed: leave it out\n%s", describeRules(counting))
	}
	if len(layout.Where) == 0 {
		layout.Where = rules.Where
	}
	if layout.UserPattern == "" {
		layout.UserPattern = rules.UserPattern
	}
	layout.Columns = withRoles(layout.Columns, rules.Columns)
	if layout.SourceLocation == nil && rules.SourceZone != "" {
		if err := (zoneValue{&layout.SourceLocation}).Set(rules.SourceZone); err != nil {
			return layout, usagef("the consumer's zone %q is unknown here: give --source-tz", rules.SourceZone)
		}
	}
	return layout, nil
}

// isTable compares only the table's own names, as a database goes by many.
func isTable(pattern, name string) bool {
	last := func(s string) string { return s[strings.LastIndexByte(s, '.')+1:] }
	matched, _ := path.Match(last(pattern), last(name))
	return matched
}

// withRoles adds to a list of columns the roles that only another list has.
func withRoles(list, more string) string {
	roleOf := func(pair string) string {
		role, _, _ := strings.Cut(pair, "=")
		return strings.ToLower(strings.TrimSpace(role))
	}
	pairs := strings.Split(list, ",")
	for pair := range strings.SplitSeq(more, ",") {
		if !slices.ContainsFunc(pairs, func(given string) bool { return roleOf(given) == roleOf(pair) }) {
			pairs = append(pairs, pair)
		}
	}
	return strings.Join(pairs, ",")
}

// checkTables refuses to take away the counts of a table that the run does not read.
func (j *reconcileJob) checkTables() error {
	for _, c := range j.consumers {
		for _, pattern := range c.Tables() {
			if !c.Retired && !slices.ContainsFunc(j.tables, func(name string) bool { return isTable(pattern, name) }) {
				return fmt.Errorf("%w: the consumer %s counts %s too, and those counts would be taken away",
					reconcile.ErrRefused, text.Safe(c.String()), text.Safe(pattern))
			}
		}
	}
	return nil
}
