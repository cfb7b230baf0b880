package quotaweb

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/limitsfile"
)

// An answer is what support needs to know first: whether a user can upload, and if
// not, why and until when.
type answer struct {
	Tone     tone
	Headline string
	Details  []string
	// Later has the room that waiting brings, under all limits together.
	Later []laterRoom
	// Caveat is what Later takes for granted.
	Caveat string
}

// A tone is the class that colours an answer.
type tone string

const (
	good tone = "good"
	wary tone = "wary"
	bad  tone = "bad"
)

type laterRoom struct {
	standing.Step
	In   string
	Room room
}

// answerFor needs a whole report. Without a limits file, a user who has no limits here
// may have some in another process.
func answerFor(report standing.Report, steps []standing.Step, now time.Time, hasFile bool) answer {
	current := roomUnder(report.Limits, report.Left())
	switch {
	case len(report.Limits) == 0 && hasFile:
		return answer{Tone: good, Headline: "Can upload without limit"}
	case len(report.Limits) == 0:
		return answer{Headline: "No limit is known for this user", Details: []string{
			"The page knows the limits of the service that it is part of, or those given to quota serve with --limits.",
		}}
	case len(current.scarce()) == 0:
		return answer{Tone: good, Headline: "Can upload", Details: []string{"There is room for " + current.String() + "."}}
	}

	a := answer{Later: milestones(report.Limits, current, steps, now), Caveat: "This supposes that nothing more is counted."}
	if current.isNone() {
		a.explainRefusal(report.Limits)
	} else {
		a.Tone = wary
		a.Headline = "Can upload only " + current.scarce().String()
		a.Details = []string{"There is little room left under " + current.scarce().limits() + "."}
	}
	if n := len(report.Holds); n > 0 {
		a.Details = append(a.Details, fmt.Sprintf("Room is held for %s under way.", text.Plural(n, "upload")))
		a.Caveat = "This supposes that nothing more is counted, not even the uploads under way."
	}
	return a
}

func (a *answer) explainRefusal(limits []standing.Limit) {
	var full []string
	onlyHeld, closed := true, false
	for _, l := range limits {
		if l.Left == 0 {
			full = append(full, l.Text)
			onlyHeld = onlyHeld && l.Used < l.Max
			closed = closed || l.Max == 0
		}
	}
	a.Tone = bad
	a.Details = []string{"There is no room left under " + list(full) + "."}
	switch {
	case closed:
		a.Headline = "Cannot upload until the limits are changed"
	case onlyHeld:
		a.Headline = "Cannot upload while other uploads are under way"
	case len(a.Later) == 0:
		a.Headline = "Cannot upload until files are deleted"
	default:
		first := a.Later[0]
		a.Headline = "Cannot upload until " + standing.Moment(first.At)
		if scarce := first.Room.scarce(); len(scarce) > 0 {
			a.Headline += ", and then only " + scarce.String()
		}
	}
}

// milestones picks the steps worth telling: the first with any room, each that at least
// doubles it, and the one that brings the last of it. A limit over 30 days would
// otherwise fill the screen with small steps.
func milestones(limits []standing.Limit, current room, steps []standing.Step, now time.Time) (later []laterRoom) {
	if len(steps) == 0 {
		return nil
	}
	final := roomUnder(limits, steps[len(steps)-1].Left)
	told := current
	for _, step := range steps {
		next := roomUnder(limits, step.Left)
		if next.isNone() || next.equals(told) {
			continue
		}
		if told.isNone() || next.doubles(told) || next.equals(final) {
			later = append(later, laterRoom{step, roughly(step.At.Sub(now)), next})
			told = next
		}
	}
	return later
}

// cannotTell names the limits that cannot be read, as far as they are known.
func cannotTell(err error, unreadable []limitsfile.Limit) answer {
	a := answer{Tone: wary, Headline: "Cannot tell whether this user can upload"}
	if errors.Is(err, quota.ErrCorrupt) {
		a.Tone = bad
		a.Headline = "Uploads cannot be checked until the store is repaired"
	}
	why := cause(err)
	for _, l := range unreadable {
		why = strings.ReplaceAll(why, strconv.Quote(l.String()), l.Text)
	}
	a.Details = []string{why}
	return a
}

// noUploads replaces an answer that would make a mistyped id look like a healthy user.
func noUploads(usual answer, searched period) answer {
	a := answer{Tone: wary, Headline: "No uploads under this exact id", Details: []string{
		fmt.Sprintf("Nothing is counted from %s. Capitals and spaces matter in an id.", searched),
	}}
	if usual.Tone == bad {
		a.Details = append(a.Details, usual.Headline+".")
	}
	return a
}

// A room is what can be uploaded under all of a user's limits. It has a part for each
// unit that is limited.
type room []roomPart

type roomPart struct {
	left     int64
	tightest *standing.Limit
	// most is the room of a user who has uploaded nothing.
	most int64
}

// roomUnder returns the room when left is what remains of each limit.
func roomUnder(limits []standing.Limit, left []int64) (r room) {
	for _, unit := range []quota.Unit{quota.Bytes, quota.Files} {
		part := roomPart{most: math.MaxInt64}
		for i := range limits {
			if limits[i].Unit != unit {
				continue
			}
			part.most = min(part.most, limits[i].Max)
			if part.tightest == nil || left[i] < part.left {
				part.left = left[i]
				part.tightest = &limits[i]
			}
		}
		if part.tightest != nil {
			r = append(r, part)
		}
	}
	return r
}

func (r room) isNone() bool {
	return slices.ContainsFunc(r, func(p roomPart) bool { return p.left == 0 })
}

// scarce returns the parts that have a tenth of their most, or less.
func (r room) scarce() room {
	return slices.DeleteFunc(slices.Clone(r), func(p roomPart) bool { return p.left > p.most/10 })
}

func (r room) doubles(before room) bool {
	for i, p := range r {
		if p.left/2 >= before[i].left {
			return true
		}
	}
	return false
}

func (r room) equals(other room) bool {
	return slices.EqualFunc(r, other, func(a, b roomPart) bool { return a.left == b.left })
}

// String returns text such as "4.2 GiB and 95 files".
func (r room) String() string {
	var amounts []string
	for _, p := range r {
		amounts = append(amounts, p.tightest.Amount(p.left))
	}
	return list(amounts)
}

func (r room) limits() string {
	var names []string
	for _, p := range r {
		names = append(names, p.tightest.Text)
	}
	return list(names)
}
