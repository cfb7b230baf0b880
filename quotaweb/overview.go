package quotaweb

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/top"
	"github.com/quota/quota/internal/text"
)

const defaultPeriod = 7

// An overview is the page of all users.
type overview struct {
	By      quota.Unit
	Days    int
	Periods []int

	Scanning bool
	Read     int // counters so far

	// The rest is zero before the first scan has ended.
	Found   *top.Report
	At      time.Time
	Age     string
	Chart   chart
	Leaders []leader
	Limited bool
}

type leader struct {
	Rank int
	top.User
	Fullest string
}

func (h *Handler) showOverview(ctx context.Context, v *view, by quota.Unit, days string) (status int) {
	state := h.scanner.latest(ctx)
	o := &overview{By: by, Days: defaultPeriod, Periods: periods, Scanning: state.running, Read: int(h.scanner.read.Load())}
	if n, _ := strconv.Atoi(days); slices.Contains(periods, n) {
		o.Days = n
	}
	v.Overview, v.Problem = o, state.err
	f := state.figures
	switch {
	case f == nil && state.err != nil:
		return http.StatusServiceUnavailable
	case f == nil:
		return http.StatusOK
	}
	o.Found, o.At, o.Age = &f.Report, f.at, age(h.reader.Client.Now().Sub(f.at))
	o.Chart, o.Limited = newChart(f.Days, quota.DayOf(f.at), by, h.reader.Client.Complete), f.fullest != nil
	for i, user := range f.leaders[ranking{by, o.Days}] {
		o.Leaders = append(o.Leaders, leader{i + 1, user, f.fullest[user.User]})
	}
	return http.StatusOK
}

func age(d time.Duration) string {
	switch {
	case d < 2*time.Minute:
		return text.Plural(int(max(d, 0)/time.Second), "second")
	case d < 2*time.Hour:
		return text.Plural(int(d/time.Minute), "minute")
	}
	return text.Plural(int(d/time.Hour), "hour")
}
