package table

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/notes"
)

// A table that forbids nulls marks a live row with a time at which nothing was
// deleted: one before firstRealYear, or over yearsAhead from now.
const (
	firstRealYear = 2002
	yearsAhead    = 3
)

var (
	timeName = regexp.MustCompile(`(at|time|date|on|ts|stamp|to|until)$|^(date|time|gmt)`)
	flagName = regexp.MustCompile(`del|remov|trash|purge|discard`)
	// endOfTime matches what lies past the calendar or at its ends, which need not parse.
	endOfTime = regexp.MustCompile(`^(-\d{4}|.{8,40} bc$|-?infinity$|0000-|9999-|\+?\d{5,}-\d\d-|253402[23]\d{5}|214748364[67]$)`)
)

// A marker is a column that marks a row as deleted. Its name tells how to read a
// number in it.
type marker struct {
	position       int
	isTime, isFlag bool
}

func newMarker(position int, folded string) marker {
	isTime := timeName.MatchString(folded)
	return marker{position, isTime, !isTime && flagName.MatchString(folded)}
}

// deleted returns the day on which a row was deleted, if any of its markers says
// that it was. own is the day to take if none has a time.
func (r *rowReader) deleted(own quota.Day) quota.Day {
	var (
		day               quota.Day
		marked, flagIsOff bool
	)
	for _, m := range r.markers {
		c := r.at(m.position)
		if c.isEmpty() {
			continue
		}
		deleted, on, err := r.readMarker(m, c)
		if err != nil {
			r.failAt(m.position, err)
		}
		day, marked, flagIsOff = cmp.Or(day, on), marked || deleted, flagIsOff || m.isFlag && !deleted
	}
	if !marked {
		return quota.Day{}
	}
	if flagIsOff && r.first(markersDiffer) {
		r.opts.Notes.Warn("A row has a delete time though its flag is off, and was taken as deleted. If the flag decides, give --columns deleted=FLAG")
	}
	return cmp.Or(day, own)
}

// readMarker returns whether a cell marks a delete, and its day if it has one.
func (r *rowReader) readMarker(m marker, c Cell) (deleted bool, on quota.Day, err error) {
	s := strings.TrimSpace(c.Text)
	if set, ok := parseFlag(s); ok {
		return set, on, nil
	}
	switch strings.ToLower(s[:min(len(s), len("false "))]) {
	case "true", "t", "yes", "y":
		return true, on, nil
	case "", "false", "f", "no", "n", "null":
		return false, on, nil
	}
	t, form, err := parseTime(s, r.opts.DateOrder)
	isTime := err == nil
	switch {
	case s == "-1" && (m.isFlag || m.isTime):
		return m.isFlag, on, nil
	case (!isTime || !m.isTime) && endOfTime.MatchString(strings.ToLower(s)):
		return false, on, nil
	}
	if isDigits(s) {
		switch n, _ := strconv.Atoi(s); {
		case n == 0:
			return false, on, nil
		case m.isFlag && (!isTime || len(s) >= len("100000000000000000")), !m.isTime && form == instant && t.Year() < firstRealYear:
			return true, on, nil // Some schemas put a 2 there, or the row's id.
		case m.isTime && len(s) == len("20513") && c.Kind == Number: // days since 1970
			t, form, err = time.Unix(0, 0).UTC().AddDate(0, 0, n), dateOnly, nil
		case m.isTime && len(s) >= len("1000") && len(s) != len("46082") && !isTime: // the epoch in some zone, or the end of time
			return false, on, nil
		}
	}
	switch {
	case err != nil && m.isTime:
		return false, on, fmt.Errorf("%s %w", show(c.Text), err)
	case err != nil:
		return false, on, fmt.Errorf("%s is no flag and no time: for a status, name the values of live rows with --where %s=V1,V2, "+
			"and leave the column out of --columns", show(c.Text), bare(r.names[m.position]))
	case isSentinel(t):
		return false, on, nil
	case r.opts.Images:
		return true, on, nil
	}
	t, err = r.resolveAt(m.position, t, form)
	if err != nil {
		return true, on, fmt.Errorf("%s %w", show(c.Text), err)
	}
	return true, quota.DayOf(t), nil
}

func isSentinel(t time.Time) bool {
	endsTimestamps := t.Year() == 2038 && t.YearDay() >= 18 && t.YearDay() <= 19
	first, end := YearsOfDeletes(time.Now())
	return t.Year() < first || endsTimestamps || t.Year() >= end
}

// YearsOfDeletes returns the first year in which a time marks a delete, and the one after the last.
func YearsOfDeletes(now time.Time) (first, end int) {
	return firstRealYear, now.Year() + yearsAhead + 1
}

// MarksWithTime reports whether a column marks deletes, and is named as a time.
func (l *layout) MarksWithTime(position int) bool {
	return slices.ContainsFunc(l.markers, func(m marker) bool { return m.position == position && m.isTime })
}

func (l *layout) explainDeletes() {
	var names []string
	for _, m := range l.markers {
		names = append(names, l.label(m.position))
	}
	marked, day := "rows that "+strings.Join(names, " or ")+" marks", "the day of the delete"
	if l.opts.UploadDay {
		day = "the day of the upload"
	}
	var rule string
	switch {
	case l.opts.UploadsOnly:
		rule = "ignored, since only uploads count"
	case l.opts.Images && names == nil:
		rule = "rows that are removed, on " + day
	case l.opts.Images:
		rule = "rows that are removed and " + marked + ", on " + day
	case names == nil:
		rule = "no column marks them"
	case l.opts.UploadDay:
		rule = marked + ", on " + day
	default:
		rule = marked + ", on " + day + " if it is given, or else of the upload"
	}
	if others := l.alternatives(Deleted); others != "" && !l.opts.UploadsOnly {
		rule += " (" + others + " could mark them too: see --where)"
	}
	l.opts.Notes.Assume(notes.Deletes, "%s", rule)
}
