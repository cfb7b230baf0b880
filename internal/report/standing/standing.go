// Package standing explains to people how a user stands against the limits. It
// writes nothing, and leaves the arithmetic to a [quota.Client], so that it says
// what an upload would be told.
package standing

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/settings"
	"github.com/quota/quota/limitsfile"
)

// A Reader reads standings.
type Reader struct {
	Client *quota.Client
	Store  quota.Store // that of Client
	// File, if not nil, has the words for Client's limits.
	File *limitsfile.File

	recorded settings.Counting // as a Follower last saw it
}

// A Limit is how a user stands against one limit.
type Limit struct {
	limitsfile.Limit
	Period string `json:"period"`
	Used   int64  `json:"used"`
	Held   int64  `json:"held"`
	Left   int64  `json:"left"`
	// Percent is Used of Max, rounded down.
	Percent int64 `json:"percent"`
	// RoomAt is when Left next grows, if nothing more is counted and holds lapse.
	// It is zero if waiting brings no more, or if it was not asked for.
	RoomAt time.Time `json:"room_at,omitzero"`
}

// A Hold is an upload under way.
type Hold struct {
	Day quota.Day `json:"day"`
	quota.Usage
	Until time.Time `json:"until"`
}

// A Report is a user's whole standing.
type Report struct {
	User   string  `json:"user"`
	Plan   string  `json:"plan,omitempty"`
	Limits []Limit `json:"limits"`
	Holds  []Hold  `json:"holds"`
}

// Limits returns user's limits without RoomAt, in one call of the store.
func (r Reader) Limits(ctx context.Context, user string) ([]Limit, error) {
	allowances, err := r.Client.Remaining(ctx, user)
	worded := r.plan(user).Limits
	limits := make([]Limit, len(allowances))
	for i, a := range allowances {
		limits[i] = Limit{
			Limit: words(a.Limit, worded), Period: a.Limit.Period(),
			Used: a.Used, Held: a.Held, Left: a.Left, Percent: percent(a.Used, a.Limit.Max),
		}
	}
	return limits, err
}

// RunningTotal returns what user stores, or nil if the store keeps no totals.
func (r Reader) RunningTotal(ctx context.Context, user string) (*quota.Usage, error) {
	if !r.KeepsTotals() {
		return nil, nil
	}
	// The client may be older than the setting, and would then refuse.
	totals, err := r.Store.Range(ctx, user, quota.TotalDay(), quota.TotalDay())
	if err != nil {
		return nil, err
	}
	return &totals[0], nil
}

// Report returns all that bears on user's next upload.
func (r Reader) Report(ctx context.Context, user string) (report Report, err error) {
	report = Report{User: user, Plan: r.plan(user).Name, Holds: []Hold{}}
	if report.Limits, err = r.Limits(ctx, user); err != nil {
		return report, err
	}
	for i, limit := range report.Limits {
		if report.Limits[i].RoomAt, err = r.roomAt(ctx, user, limit); err != nil {
			return report, err
		}
	}
	now := r.Client.Now()
	found, err := r.Store.Standing(ctx, quota.Window{User: user, From: quota.DayOf(now), To: quota.DayOf(now), Now: now})
	for _, h := range found.Holds {
		report.Holds = append(report.Holds, Hold{h.Day, h.Amount, h.Until.In(now.Location())})
	}
	slices.SortFunc(report.Holds, func(a, b Hold) int { return cmp.Or(a.Until.Compare(b.Until), cmp.Compare(a.Bytes, b.Bytes)) })
	return report, err
}

// Salvage is for a user whose Report has failed on a damaged counter, or on a limit
// that the store cannot enforce. It reports on the limits of the file that are not
// affected, and returns the others apart.
func (r Reader) Salvage(ctx context.Context, user string) (report Report, unreadable []limitsfile.Limit) {
	var readable []quota.Limit
	for _, l := range r.plan(user).Limits {
		if _, err := r.reportUnder(ctx, user, l.Limit); err != nil {
			unreadable = append(unreadable, l)
		} else {
			readable = append(readable, l.Limit)
		}
	}
	report, _ = r.reportUnder(ctx, user, readable...) // it has what could be read
	return report, unreadable
}

func (r Reader) reportUnder(ctx context.Context, user string, limits ...quota.Limit) (report Report, err error) {
	opts := trialOptions(r.Client.Now, limits...)
	opts.KeepTotals = r.Client.KeepsTotals()
	if r.Client, err = quota.New(r.Store, opts); err != nil {
		return report, err
	}
	return r.Report(ctx, user)
}

func (r Reader) plan(user string) limitsfile.Plan {
	if r.File == nil {
		return limitsfile.Plan{}
	}
	return r.File.Plan(user)
}

// roomAt asks for one more than is left, under this limit alone.
func (r Reader) roomAt(ctx context.Context, user string, l Limit) (time.Time, error) {
	if l.Left == l.Max || l.IsStored() {
		return time.Time{}, nil
	}
	trial, err := quota.New(readOnly{r.Store}, trialOptions(r.Client.Now, l.Limit.Limit))
	if err != nil {
		return time.Time{}, err
	}
	_, err = trial.Reserve(ctx, user, quota.Usage{Files: l.Left + 1, Bytes: l.Left + 1})
	if refusal, ok := errors.AsType[*quota.LimitError](err); ok {
		return refusal.RetryAt, nil
	}
	return r.Client.Now(), err // room has come since the first reading
}

// trialOptions are for a client that gives every user the same limits. It counts the
// days of the zone that now is in.
func trialOptions(now func() time.Time, limits ...quota.Limit) *quota.Options {
	return &quota.Options{
		Location: now().Location(), Now: now, Logger: slog.New(slog.DiscardHandler),
		Limits: func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
	}
}

// readOnly judges a reservation, and places no hold.
type readOnly struct{ quota.Store }

func (s readOnly) Reserve(ctx context.Context, w quota.Window, _ quota.Hold, admit func(quota.Standing) bool) error {
	found, err := s.Standing(ctx, w)
	if err == nil {
		admit(found)
	}
	return err
}

// words finds limit among those of the file, or else words it as a file would.
func words(limit quota.Limit, worded []limitsfile.Limit) limitsfile.Limit {
	if i := slices.IndexFunc(worded, func(l limitsfile.Limit) bool { return l.Limit == limit }); i >= 0 {
		return worded[i]
	}
	l := limitsfile.Limit{Limit: limit}
	separator := "/"
	if limit.IsStored() {
		separator = " "
	}
	l.Text = strings.Replace(l.Amount(l.Max), ".0 ", " ", 1) + separator + limit.Period()
	return l
}

func percent(used, most int64) int64 {
	if most == 0 {
		return 100
	}
	p := big.NewInt(used)
	if p.Mul(p, big.NewInt(100)).Quo(p, big.NewInt(most)); !p.IsInt64() {
		return math.MaxInt64
	}
	return p.Int64()
}

// Fullest returns text such as "82% of 5 GiB/day" for the limit of which most is
// used or held.
func Fullest(limits []Limit) string {
	if len(limits) == 0 {
		return "no limit"
	}
	share := func(l Limit) int64 { return max(l.Percent, l.Taken()) } // only Percent goes past 100
	l := slices.MaxFunc(limits, func(a, b Limit) int { return cmp.Compare(share(a), share(b)) })
	return fmt.Sprintf("%d%% of %s", share(l), l.Text)
}

// Taken returns the percentage of the limit that is used or held, up to 100.
func (l Limit) Taken() int64 { return percent(l.Max-l.Left, l.Max) }

// Outlook says when there is more room.
func (l Limit) Outlook() string {
	switch {
	case !l.RoomAt.IsZero():
		return Moment(l.RoomAt)
	case l.Max == 0:
		return "never"
	case l.Left == l.Max:
		return "all is free"
	}
	return "after a delete"
}

// Moment returns a time for people, to the second unless it is on the minute.
func Moment(t time.Time) string {
	if t.Second() == 0 {
		return t.Format("2006-01-02 15:04 MST")
	}
	return t.Format("2006-01-02 15:04:05 MST")
}
