package quotaweb

import (
	"context"
	"net/http"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/report/top"
)

// An overview is the page of all users.
type overview struct {
	Scanning bool
	Read     int    // counters so far
	StartsIn string // if the scan waits for the store's rest to end

	// The rest is zero until a scan has answered for the period.
	Totals *totals
	At     time.Time
	Age    string
	Top    leaderTable
	// Stored is nil unless somebody has a running total.
	Stored *storedView
	// Empty says that neither the period nor the recent days have a count. Latest is
	// then where the store's last counts are, if it has any.
	Empty  bool
	Latest *place
}

// totals are the figures of a period, for all users or for one.
type totals struct {
	top.Period
	Clamped bool
	// Incomplete says that the period is old enough for counters to have expired.
	Incomplete bool
	Chart      chart
}

func newTotals(days []quota.DayUsage, at place, client *quota.Client) *totals {
	return &totals{Incomplete: !client.Complete(at.Period().From), Chart: newChart(days, at, client.Complete)}
}

// A storedView is the running totals of all users.
type storedView struct {
	Totals totals
	Top    leaderTable
}

type leaderTable struct {
	Leaders []leader
	Limited bool
}

func newLeaderTable(f *figures, users []top.User, at place) leaderTable {
	table := leaderTable{Limited: f.fullest != nil}
	for i, user := range users {
		table.Leaders = append(table.Leaders, leader{i + 1, user, at.Of(user.User), f.fullest[user.User]})
	}
	return table
}

type leader struct {
	Rank int
	top.User
	Page    place
	Fullest string
}

func (h *Handler) showOverview(ctx context.Context, v *view, reader standing.Reader) (status int) {
	state := h.scanner.latest(ctx, reader, v.Place)
	now := reader.Client.Now()
	o := &overview{Scanning: state.running, Read: int(h.scanner.read.Load())}
	if state.running && state.starts.After(now) {
		o.StartsIn = roughly(state.starts.Sub(now))
	}
	v.Overview = o
	v.Problem = state.err
	if state.figures != nil {
		o.fill(state.figures, v.Place, reader.Client)
		return http.StatusOK
	}
	if v.Problem == nil && o.Read == 0 {
		v.Problem = v.BadSettings // the scan may go on retrying for long
	}
	if v.Problem != nil {
		return http.StatusServiceUnavailable
	}
	return http.StatusOK
}

func (o *overview) fill(f *figures, at place, client *quota.Client) {
	found := f.rankings[question{at.Period(), at.By()}]
	o.Totals = newTotals(f.days, at, client)
	o.Totals.Period = found.Period
	o.Totals.Clamped = f.clamped
	o.At = f.at
	o.Age = roughly(client.Now().Sub(f.at))
	o.Top = newLeaderTable(f, found.leaders, at)
	if stored := f.stored[at.By()]; stored.Users+stored.Damaged > 0 {
		o.Stored = &storedView{totals{Period: stored.Period, Clamped: f.storedClamped}, newLeaderTable(f, stored.leaders, at)}
	}
	o.Empty = f.empty && found.Users+found.Damaged == 0
	if o.Empty && !f.latest.IsZero() {
		o.Latest = new(at.withDates(daysUpTo(f.latest, recentDays)))
	}
}
