package reconcile

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/text"
)

const (
	guardedAbove   = 100 // counters
	loweredPercent = 20
	// A counter that has drifted a little is still doubled by a doubled source.
	multipleSlack = 0.2
	mostCopies    = 4
)

// doubt returns why the plan looks like the work of a source that lacks rows or
// has them twice, or "".
func (t *target) doubt(truth *truth) string {
	r := t.outcome
	if r.Counters > guardedAbove && r.Lowered*100 > r.Counters*loweredPercent {
		return fmt.Sprintf("the source would zero or lower %s of %s, which is more than %d%%",
			text.Count(r.Lowered), text.Plural(r.Counters, "counter"), loweredPercent)
	}
	if doubt := truth.run.Notes.Doubted(); doubt != "" && r.Lowered > 0 {
		return fmt.Sprintf("the source would zero or lower %s, and %s", text.Plural(r.Lowered, "counter"), doubt)
	}
	// In a long period, one partition that is lost or doubled stays under a percentage.
	var counters, doubled int64
	for _, day := range slices.SortedFunc(maps.Keys(t.perDay), quota.Day.Compare) {
		switch counters, doubled = counters+t.perDay[day], doubled+t.doubled[day]; {
		case t.perDay[day] <= guardedAbove:
		case !truth.days[day]:
			return fmt.Sprintf("the source is empty for %s, which has %s", day, text.Plural(t.perDay[day], "counter"))
		case 2*t.doubled[day] > t.perDay[day]:
			return doubling(t.doubled[day], t.perDay[day]) + " on " + day.String()
		}
	}
	if counters > guardedAbove && 2*doubled > counters {
		return doubling(doubled, counters)
	}
	return ""
}

func doubling(doubled, counters int64) string {
	return fmt.Sprintf("the source may have its rows twice, since it would double or multiply %s of %s", text.Count(doubled), text.Plural(counters, "counter"))
}

// multiplies reports whether the new value is what two or more copies of the old
// would give. Counters that have only missed uploads rise by all sorts of factors.
func (d Difference) multiplies() bool {
	if d.Kind != Wrong || d.Old == (quota.Usage{}) {
		return false
	}
	for copies := 2.0; copies <= mostCopies; copies++ {
		near := func(from, to int64) bool {
			return math.Abs(float64(to)-copies*float64(from)) <= multipleSlack*math.Abs(float64(from))
		}
		if near(d.Old.Files, d.New.Files) && near(d.Old.Bytes, d.New.Bytes) {
			return true
		}
	}
	return false
}
