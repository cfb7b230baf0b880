package quotaweb

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/quota/quota"
)

const (
	recentDays    = 30
	maxChosenDays = 366
	// A chart of fewer days would be a few huge bars.
	minChartDays = 7
)

// A period is a run of days, with both ends included.
type period struct{ From, To quota.Day }

func daysUpTo(last quota.Day, n int) period { return period{last.AddDays(1 - n), last} }

func (p period) length() int { return p.To.Sub(p.From) + 1 }

func (p period) has(day quota.Day) bool { return day.Within(p.From, p.To) }

func (p period) filter(days []quota.DayUsage) []quota.DayUsage {
	return slices.DeleteFunc(slices.Clone(days), func(d quota.DayUsage) bool { return !p.has(d.Day) })
}

// charted returns the days to draw around p: the recent ones if it is among them.
func (p period) charted(today quota.Day) period {
	if recent := daysUpTo(today, recentDays); recent.has(p.From) && recent.has(p.To) {
		return recent
	}
	if week := daysUpTo(p.To, minChartDays); week.has(p.From) && !week.From.IsZero() {
		return week
	}
	return p
}

// String returns text such as "23 Feb to 1 Mar 2026".
func (p period) String() string {
	const withYear = "2 Jan 2006"
	from, to := p.From.Start(time.UTC), p.To.Start(time.UTC)
	switch {
	case p.From == p.To:
		return to.Format(withYear)
	case from.Year() == to.Year():
		return from.Format("2 Jan") + " to " + to.Format(withYear)
	}
	return from.Format(withYear) + " to " + to.Format(withYear)
}

// A preset is a period that moves on at midnight.
type preset struct {
	days         string // in the address
	label, title string
	ago, length  int
}

var presets = []preset{
	{days: "1", label: "Today", title: "Today", length: 1},
	{days: "yesterday", label: "Yesterday", title: "Yesterday", ago: 1, length: 1},
	{days: "7", label: "7 days", title: "Last 7 days", length: 7},
	{days: "30", label: "30 days", title: "Last 30 days", length: recentDays},
}

func findPreset(days string) (preset, bool) {
	i := slices.IndexFunc(presets, func(p preset) bool { return p.days == days })
	if i < 0 {
		return preset{}, false
	}
	return presets[i], true
}

func (p preset) on(today quota.Day) period { return daysUpTo(today.AddDays(-p.ago), p.length) }

// A place is what the reader has asked for. Each link changes one part of it, and
// keeps the others. A part that is zero has its default.
type place struct {
	User   string
	by     quota.Unit
	days   string // a preset, unless there are dates
	chosen period
	today  quota.Day
}

// parsePlace reads an address. With an error, the place has the default period.
func parsePlace(query url.Values, today quota.Day) (p place, err error) {
	p = place{User: query.Get("user"), today: today}
	if query.Get("by") == string(quota.Files) {
		p.by = quota.Files
	}
	if from, to := query.Get("from"), query.Get("to"); from != "" || to != "" {
		p.chosen, err = parseDates(cmp.Or(from, to), cmp.Or(to, today.String()))
	} else if _, known := findPreset(query.Get("days")); known {
		p.days = query.Get("days")
	}
	return p, err
}

func parseDates(first, last string) (period, error) {
	from, fromErr := quota.ParseDay(first)
	to, toErr := quota.ParseDay(last)
	switch p := (period{from, to}); {
	case fromErr != nil || toErr != nil:
		return period{}, errors.New("write each as a date like 2026-03-01")
	case from.After(to):
		return period{}, fmt.Errorf("the first, %s, is after the last, %s", from, to)
	case p.length() > maxChosenDays:
		return period{}, fmt.Errorf("they span %d days, and the most is %d", p.length(), maxChosenDays)
	default:
		return p, nil
	}
}

// By returns the unit of the chart and the ranking.
func (p place) By() quota.Unit { return cmp.Or(p.by, quota.Bytes) }

// HasDates reports whether the reader chose the period's dates.
func (p place) HasDates() bool { return p.chosen != period{} }

func (p place) preset() preset {
	usual := "7"
	if p.User != "" {
		usual = "30"
	}
	found, _ := findPreset(cmp.Or(p.days, usual))
	return found
}

// Period returns the days that the totals are for.
func (p place) Period() period {
	if p.HasDates() {
		return p.chosen
	}
	return p.preset().on(p.today)
}

func (p place) charted() period { return p.Period().charted(p.today) }

// Title names the period.
func (p place) Title() string {
	if p.HasDates() {
		return "Chosen dates"
	}
	return p.preset().title
}

// IsOpen reports whether the period has a day that is not over.
func (p place) IsOpen() bool { return !p.Period().To.Before(p.today) }

// Query returns the place as the fields of a form.
func (p place) Query() url.Values {
	query := url.Values{}
	for name, value := range map[string]string{
		"user": p.User, "by": string(p.by), "days": p.days, "from": p.chosen.From.String(), "to": p.chosen.To.String(),
	} {
		if value != "" {
			query.Set(name, value)
		}
	}
	return query
}

// URL returns the place's address, relative to the page.
func (p place) URL() string { return "?" + p.Query().Encode() }

// Of returns the same place for another user, or for all if user is empty.
func (p place) Of(user string) place {
	p.User = user
	return p
}

// Undated returns the place with its default period.
func (p place) Undated() place { return place{User: p.User, by: p.by, today: p.today} }

func (p place) withDates(chosen period) place {
	p = p.Undated()
	p.chosen = chosen
	return p
}

// A link is one of a row of choices.
type link struct {
	Label, URL string
	Current    bool
}

// PeriodFragment is where the page opens after a choice among the period's totals. On
// the overview that is the top, which says how old the figures are.
func (p place) PeriodFragment() string {
	if p.User == "" {
		return ""
	}
	return "#period"
}

// PeriodLinks lead to each preset. They end in a fragment, so that the next page
// opens where the reader is.
func (p place) PeriodLinks(fragment string) (links []link) {
	for _, choice := range presets {
		to := p.Undated()
		to.days = choice.days
		links = append(links, link{choice.label, to.URL() + fragment, !p.HasDates() && choice == p.preset()})
	}
	return links
}

// UnitLinks lead to each unit, as PeriodLinks do.
func (p place) UnitLinks(fragment string) []link {
	bySize, byFiles := p, p
	bySize.by = ""
	byFiles.by = quota.Files
	return []link{{"Size", bySize.URL() + fragment, p == bySize}, {"Files", byFiles.URL() + fragment, p == byFiles}}
}
