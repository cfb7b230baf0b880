package quotaapi

import (
	"cmp"
	"context"
	"encoding/json"
	"net/url"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/web/problem"
)

type limit struct {
	problem.Allowance
	ResetsAt time.Time `json:"resets_at,omitzero"`
}

func (h *handler) showLimits(ctx context.Context, c call) ([]byte, error) {
	if err := h.checkUser(c.user); err != nil {
		return nil, err
	}
	now := h.client.Now()
	allowances, err := h.client.Remaining(ctx, c.user)
	if err != nil {
		return nil, countedNothing(err)
	}
	limits := make([]limit, len(allowances))
	for i, a := range allowances {
		limits[i] = limit{problem.AllowanceOf(a), a.Limit.ResetsAt(now)}
	}
	return json.Marshal(struct {
		User   string  `json:"user"`
		Limits []limit `json:"limits"`
	}{c.user, limits})
}

type day struct {
	quota.DayUsage
	Complete bool `json:"complete"`
}

func (h *handler) showDays(ctx context.Context, c call) ([]byte, error) {
	from, to, err := readRange(c.query)
	if err != nil {
		return nil, err
	}
	to = cmp.Or(to, h.client.Today())
	values, err := h.client.Range(ctx, c.user, cmp.Or(from, to), to)
	if err != nil {
		return nil, blameClient(countedNothing(err))
	}
	days := make([]day, len(values))
	for i, value := range values {
		days[i] = day{value, h.client.Complete(value.Day)}
	}
	var running *quota.Usage
	if h.client.KeepsTotals() {
		total, err := h.client.Total(ctx, c.user)
		if err != nil {
			return nil, countedNothing(err)
		}
		running = &total
	}
	return json.Marshal(struct {
		User         string       `json:"user"`
		Days         []day        `json:"days"`
		RunningTotal *quota.Usage `json:"running_total,omitempty"`
	}{c.user, days, running})
}

// readRange returns the zero Day for an end that is not given.
func readRange(rawQuery string) (from, to quota.Day, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return from, to, invalidf("the query cannot be read: %v", err)
	}
	ends := map[string]*quota.Day{"from": &from, "to": &to}
	for name, values := range query {
		switch {
		case ends[name] == nil:
			return from, to, invalidf("the query has the unknown parameter %q; it takes from and to", name)
		case len(values) > 1:
			return from, to, invalidf("the query has %s twice", name)
		case ends[name].UnmarshalText([]byte(values[0])) != nil, *ends[name] == quota.TotalDay():
			return from, to, invalidf("%s must be a date such as 2026-03-01", name)
		}
	}
	return from, to, nil
}
