package table

import (
	"fmt"
	"slices"
	"strings"

	"golang.org/x/text/width"
)

// A Condition asks that a column has one of some values, or none of them.
type Condition struct {
	Column string
	Not    bool
	// Values are compared as text, but that all spellings of a flag are equal. An
	// empty one, or NULL, matches a null.
	Values []string
}

// ParseConditions reads conditions such as "status=active,shared" and "is_dir!=1".
func ParseConditions(list []string) (conditions []Condition, err error) {
	for _, s := range list {
		column, values, found := strings.Cut(s, "=")
		column, not := strings.CutSuffix(column, "!")
		if column = strings.TrimSpace(column); !found || column == "" || strings.ContainsAny(column, "<>") || strings.HasPrefix(values, "=") {
			return nil, fmt.Errorf("the condition %s is not COLUMN=V1,V2 or COLUMN!=V1,V2", show(s))
		}
		c := Condition{Column: column, Not: not}
		for value := range strings.SplitSeq(values, ",") {
			if value = strings.TrimSpace(value); strings.EqualFold(value, "null") {
				value = ""
			}
			c.Values = append(c.Values, value)
		}
		conditions = append(conditions, c)
	}
	return conditions, nil
}

func describeConditions(conditions []Condition) string {
	parts := make([]string, len(conditions))
	for i, c := range conditions {
		verb := " is "
		if c.Not {
			verb = " is not "
		}
		values := make([]string, len(c.Values))
		for i, value := range c.Values {
			if values[i] = bare(value); value == "" {
				values[i] = "null"
			}
		}
		parts[i] = bare(c.Column) + verb + strings.Join(values, " or ")
	}
	return strings.Join(parts, ", and ")
}

// lists reports whether the cell has one of the values.
func (c Condition) lists(cell Cell) bool {
	got := strings.TrimRight(cell.Text, " ") // A CHAR column is padded.
	if cell.Kind == Null {
		got = ""
	}
	return slices.ContainsFunc(c.Values, func(want string) bool {
		if want == got {
			return true
		}
		wanted, isFlag := parseFlag(want)
		if !isFlag {
			return false
		}
		has, isFlag := parseFlag(got)
		return isFlag && has == wanted
	})
}

// Spellings returns the values, with each flag as a database can write it in text.
func (c Condition) Spellings() (values []string) {
	for _, value := range c.Values {
		switch set, isFlag := parseFlag(value); {
		case !isFlag:
			values = append(values, value)
		case set:
			values = append(values, "1", "true", "True", "TRUE", "t")
		default:
			values = append(values, "0", "false", "False", "FALSE", "f")
		}
	}
	return values
}

// parseFlag reads a boolean or a BIT(1) as databases and their tools write it.
func parseFlag(s string) (set, ok bool) {
	switch s {
	case "0", "false", "False", "FALSE", "f", "\x00", `\0`, "0x00", "b'0'", "AA==":
		return false, true
	case "1", "true", "True", "TRUE", "t", "\x01", "0x01", "b'1'", "AQ==":
		return true, true
	}
	return false, false
}

// A test is a condition on the cell in a position.
type test struct {
	Condition
	position int
	unlisted string // the last value that was none of the condition's
}

// meetsConditions reports whether the row meets them all.
func (r *rowReader) meetsConditions() bool {
	for i := range r.tests {
		t := &r.tests[i]
		cell := r.at(t.position)
		listed := t.lists(cell)
		if !listed && cell.Text != t.unlisted {
			t.unlisted = cell.Text
			r.warnOfNearMiss(t)
		}
		if listed == t.Not {
			return false
		}
	}
	return true
}

// warnOfNearMiss does not take "put" for "PUT", since Ann and ann can be two users.
func (r *rowReader) warnOfNearMiss(t *test) {
	got := strings.Trim(width.Fold.String(t.unlisted), " .\t\u00a0")
	i := slices.IndexFunc(t.Values, func(want string) bool { return want != "" && strings.EqualFold(want, got) })
	if i >= 0 && r.first(nearMiss) {
		r.opts.Notes.Warn("A row whose %s is %s was not taken as %s. If the two mean the same, list both in --where, or correct the row",
			bare(t.Column), show(t.unlisted), show(t.Values[i]))
	}
}

func (l *layout) bindConditions() error {
	for _, c := range l.opts.Where {
		found := findNamed(c.Column, l.names, l.folded)
		if found == nil {
			return l.notAmong("--where", absent, c.Column)
		}
		if l.tests = append(l.tests, test{Condition: c, position: found[0]}); found[0] < l.width {
			l.uses = append(l.uses, Use{found[0], absent})
		}
	}
	return nil
}
