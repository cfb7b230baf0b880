package quotaweb

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/report/top"
	"github.com/quota/quota/internal/text"
	"github.com/quota/quota/limitsfile"
)

// maxHolds is how many holds are listed. A user can have thousands.
const maxHolds = 20

// A userView is the page of one user, which is read afresh for each visit.
type userView struct {
	At     time.Time
	Answer answer
	// Similar has the ids with counts that this one may be a slip for.
	Similar []string

	// Stored is the running total. It is nil if none is kept, or if StoredProblem says why not.
	Stored        *quota.Usage
	StoredProblem error

	Plan   string
	Limits []limitView
	// Unreadable has the limits that cannot be checked, as far as they are known.
	Unreadable []limitsfile.Limit

	Holds     []standing.Hold
	MoreHolds int

	Totals      *totals
	DamagedDays []quota.Day
}

// A limitView is a limit with the changes that waiting brings.
type limitView struct {
	standing.Limit
	Returns []limitStep
}

type limitStep struct {
	standing.Step
	change, Then int64
}

// Label says in words what the limit's bar shows.
func (l limitView) Label() string {
	share := text.Count(l.Taken()) + "%"
	if l.Taken() == 0 && l.Left < l.Max {
		share = "under 1%"
	}
	switch {
	case l.Left == 0:
		return "no room left"
	case l.Held == 0:
		return share + " used"
	case l.Used == 0:
		return share + " held"
	}
	return share + " used or held"
}

// Change returns what a step brings. Room shrinks when a day of deletes leaves the
// limit's period.
func (l limitView) Change(step limitStep) string {
	if step.change < 0 {
		return "-" + l.Amount(-step.change)
	}
	return l.Amount(step.change)
}

func showUser(ctx context.Context, v *view, reader standing.Reader) (status int) {
	u := &userView{At: reader.Client.Now()}
	v.Problem = u.readDays(ctx, reader, v.Place)
	switch {
	case errors.Is(v.Problem, quota.ErrInvalid):
		return http.StatusBadRequest
	case v.Problem != nil:
		return http.StatusServiceUnavailable
	}
	u.Stored, u.StoredProblem = reader.RunningTotal(ctx, v.Place.User)
	u.readLimits(ctx, reader, v.Place.User)
	v.User = u
	return http.StatusOK
}

func (u *userView) readDays(ctx context.Context, reader standing.Reader, at place) error {
	shown := at.charted()
	days, err := reader.Client.Range(ctx, at.User, shown.From, shown.To)
	if errors.Is(err, quota.ErrCorrupt) {
		days, err = u.readAroundDamage(ctx, reader.Store, at.User, shown)
	}
	if err != nil {
		return err
	}
	u.Totals = newTotals(days, at, reader.Client)
	u.Totals.Total, u.Totals.Clamped = top.Sum(at.Period().filter(days))
	u.Totals.Chart.markDamaged(u.DamagedDays)
	return nil
}

func (u *userView) readAroundDamage(ctx context.Context, store quota.Store, user string, p period) (days []quota.DayUsage, err error) {
	counters, err := store.Lookup(ctx, keysOf(user, p))
	for _, c := range counters {
		if c.Err != nil {
			u.DamagedDays = append(u.DamagedDays, c.Day)
		} else {
			days = append(days, quota.DayUsage{Day: c.Day, Usage: c.Usage})
		}
	}
	return days, err
}

func keysOf(user string, p period) []quota.Key {
	keys := make([]quota.Key, p.length())
	for i := range keys {
		keys[i] = quota.Key{User: user, Day: p.From.AddDays(i)}
	}
	return keys
}

// readLimits never fails, since the days are worth showing without the limits.
func (u *userView) readLimits(ctx context.Context, reader standing.Reader, user string) {
	report, failure := reader.Report(ctx, user)
	if errors.Is(failure, quota.ErrCorrupt) || errors.Is(failure, quota.ErrInvalid) {
		report, u.Unreadable = reader.Salvage(ctx, user)
	}
	steps, err := reader.Forecast(ctx, report)
	u.Plan = report.Plan
	u.Limits = limitViews(report, steps)
	u.Holds = report.Holds[:min(len(report.Holds), maxHolds)]
	u.MoreHolds = len(report.Holds) - len(u.Holds)

	if failure = cmp.Or(failure, err); failure != nil {
		u.Answer = cannotTell(failure, u.Unreadable)
		return
	}
	u.Answer = answerFor(report, steps, u.At, reader.File != nil)
	isUsed := func(l standing.Limit) bool { return l.Used > 0 }
	if u.Totals.Chart.Empty && len(report.Holds) == 0 && !slices.ContainsFunc(report.Limits, isUsed) {
		u.suspectSlip(ctx, reader, user)
	}
}

// suspectSlip changes the answer for an id that has no counter at all.
func (u *userView) suspectSlip(ctx context.Context, reader standing.Reader, user string) {
	switch found, err := hasCounter(ctx, reader, user); {
	case err != nil: // in offline mode, a user whom this process has not seen reads as zero
		u.Answer = cannotTell(err, nil)
		return
	case found:
		return
	}
	u.Answer = noUploads(u.Answer, lifetime(reader))
	for _, id := range slips(user) {
		if found, _ := hasCounter(ctx, reader, id); found { // a hint is not worth an error
			u.Similar = append(u.Similar, id)
		}
	}
}

func limitViews(report standing.Report, steps []standing.Step) []limitView {
	views := make([]limitView, len(report.Limits))
	for i, l := range report.Limits {
		views[i].Limit = l
		before := l.Left
		for _, step := range steps {
			if left := step.Left[i]; left != before {
				views[i].Returns = append(views[i].Returns, limitStep{step, left - before, left})
				before = left
			}
		}
	}
	return views
}

// lifetime returns the latest days, as far back as their counters are kept.
func lifetime(reader standing.Reader) period {
	return daysUpTo(reader.Client.Today(), min(max(int(reader.Store.TTL()/day), 1), maxChosenDays))
}

// hasCounter also finds a user whose deletes have cancelled the uploads, and one who has
// only a running total left.
func hasCounter(ctx context.Context, reader standing.Reader, user string) (bool, error) {
	p := lifetime(reader)
	if err := (quota.Key{User: user, Day: p.From}).Validate(); err != nil {
		return false, err
	}
	keys := keysOf(user, p)
	if reader.KeepsTotals() {
		keys = append(keys, quota.Key{User: user, Day: quota.TotalDay()})
	}
	counters, err := reader.Store.Lookup(ctx, keys)
	return slices.ContainsFunc(counters, func(c quota.Counter) bool { return c.TTL != 0 }), err
}

// slips returns the ids that id differs from only in its case, or the spaces around it.
func slips(id string) []string {
	trimmed := strings.TrimSpace(id)
	if trimmed == "" {
		return nil
	}
	capitalised := []rune(strings.ToLower(trimmed))
	capitalised[0] = unicode.ToUpper(capitalised[0])
	ids := []string{trimmed, strings.ToLower(trimmed), strings.ToUpper(trimmed), string(capitalised)}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(other string) bool { return other == id })
}
