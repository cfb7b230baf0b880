package quotaweb

import (
	"errors"
	"slices"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/report/standing"
	"github.com/quota/quota/internal/report/top"
)

const topUsers = 20

// figures are the result of one scan, and never change.
type figures struct {
	at       time.Time // when the scan began, in the zone of its days
	days     []quota.DayUsage
	rankings map[question]ranking
	clamped  bool
	// stored has the running totals by each unit, and is nil if none are kept.
	stored        map[quota.Unit]ranking
	storedClamped bool
	// fullest has each leader's fullest limit, and is nil if none has a limit.
	fullest map[string]string

	// empty says that the recent days have no counter. latest is then the last day
	// that has one, if any does.
	empty  bool
	latest quota.Day
}

type question struct {
	period
	by quota.Unit
}

type ranking struct {
	top.Period
	leaders []top.User
}

// answers reports whether f has a place's period. Figures from before midnight have
// none: they lack the end of the day that is now yesterday.
func (f *figures) answers(at place, zone *time.Location) bool {
	_, has := f.rankings[question{at.Period(), at.By()}]
	return has && quota.DayOf(f.at) == at.today && f.at.Location() == zone
}

// scan answers every preset and unit at once, so that choosing another costs nothing.
func (s *scanner) scan(reader standing.Reader, now time.Time, periods []period) (*figures, error) {
	today := quota.DayOf(now)
	for _, p := range presets {
		periods = append(periods, p.on(today))
	}
	var queries []top.Query
	var ends []quota.Day
	for _, p := range periods {
		for _, by := range []quota.Unit{quota.Bytes, quota.Files} {
			queries = append(queries, top.Query{From: p.From, To: p.To, By: by, N: topUsers})
		}
		ends = append(ends, p.charted(today).From, p.charted(today).To)
	}
	opts := top.Options{
		From: slices.MinFunc(ends, quota.Day.Compare), To: slices.MaxFunc(ends, quota.Day.Compare), TempDir: s.opts.TempDir,
		Progress: func(read int) { s.read.Store(int64(read)) },
	}
	report, err := top.Scan(s.life, reader.Store, opts, queries...)
	if err != nil {
		return nil, err
	}

	f := &figures{at: now, days: report.Days, rankings: map[question]ranking{}, clamped: report.Clamped}
	for i, q := range queries {
		f.rankings[question{period{q.From, q.To}, q.By}] = ranking{report.Periods[i], report.Leaders[i]}
	}
	recent := f.rankings[question{daysUpTo(today, recentDays), quota.Bytes}]
	f.empty = recent.Users+recent.Damaged == 0
	if f.empty {
		if f.latest, err = s.latestDay(reader.Store); err != nil {
			return nil, err
		}
	}
	if reader.KeepsTotals() {
		if err := s.scanTotals(reader.Store, f); err != nil {
			return nil, err
		}
	}
	leaders := slices.Concat(slices.Concat(report.Leaders...), f.stored[quota.Bytes].leaders, f.stored[quota.Files].leaders)
	f.fullest, err = s.fullestLimits(reader, leaders)
	return f, err
}

// scanTotals takes a scan of its own, since no run of days includes the totals.
func (s *scanner) scanTotals(store quota.Store, f *figures) error {
	total, before := quota.TotalDay(), s.read.Load()
	opts := top.Options{From: total, To: total, TempDir: s.opts.TempDir, Progress: func(read int) { s.read.Store(before + int64(read)) }}
	queries := []top.Query{{From: total, To: total, By: quota.Bytes, N: topUsers}, {From: total, To: total, By: quota.Files, N: topUsers}}
	report, err := top.Scan(s.life, store, opts, queries...)
	if err != nil {
		return err
	}
	f.stored = map[quota.Unit]ranking{}
	for i, q := range queries {
		f.stored[q.By] = ranking{report.Periods[i], report.Leaders[i]}
	}
	f.storedClamped = report.Clamped
	return nil
}

// latestDay returns the last day that has a counter, or the zero Day.
func (s *scanner) latestDay(store quota.Store) (quota.Day, error) {
	all, err := top.Scan(s.life, store, top.Options{TempDir: s.opts.TempDir})
	if len(all.Days) == 0 {
		return quota.Day{}, err
	}
	return all.Days[len(all.Days)-1].Day, err
}

// fullestLimits returns nil if none of the users has a limit.
func (s *scanner) fullestLimits(reader standing.Reader, users []top.User) (map[string]string, error) {
	fullest := map[string]string{}
	var limited bool
	for _, u := range users {
		if fullest[u.User] != "" {
			continue
		}
		limits, err := reader.Limits(s.life, u.User)
		switch {
		case errors.Is(err, quota.ErrUnavailable): // the others would each wait as long
			return nil, err
		case err != nil:
			fullest[u.User] = "unknown" // the user's own page says why
		default:
			fullest[u.User] = standing.Fullest(limits)
		}
		limited = limited || err != nil || len(limits) > 0
	}
	if !limited {
		return nil, nil
	}
	return fullest, nil
}
