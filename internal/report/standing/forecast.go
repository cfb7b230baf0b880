package standing

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/quota/quota"
)

const longestMonth = 31

// A Step is a moment at which the room under some limit changes.
type Step struct {
	At time.Time
	// Left has what is then left of each of the report's limits.
	Left []int64
}

// IsLapse reports whether the step comes from a hold that lapses, and not from a day that
// starts. It does not come if the upload finishes.
func (s Step) IsLapse() bool { return !s.At.Equal(quota.DayOf(s.At).Start(s.At.Location())) }

// Forecast returns how the room in a report changes, if nothing more is counted and
// holds lapse. It is empty if waiting changes nothing.
//
// A user can have thousands of holds, so it has no step for each: only for the
// first that makes room under a limit, and for the last.
func (r Reader) Forecast(ctx context.Context, report Report) ([]Step, error) {
	at := r.Client.Now()
	moments := turningPoints(report, at)
	if len(moments) == 0 {
		return nil, nil
	}
	var periodic []quota.Limit
	for _, l := range report.Limits {
		if !l.IsStored() {
			periodic = append(periodic, l.Limit.Limit)
		}
	}
	trial, err := quota.New(&snapshot{Store: r.Store}, trialOptions(func() time.Time { return at }, periodic...))
	if err != nil {
		return nil, err
	}
	if _, err := trial.Remaining(ctx, report.User); err != nil { // takes the snapshot
		return nil, err
	}

	var steps []Step
	before := report.Left()
	for _, at = range moments {
		allowances, err := trial.Remaining(ctx, report.User)
		if err != nil {
			return nil, err
		}
		if left := report.leftAt(at, allowances); !slices.Equal(left, before) {
			steps = append(steps, Step{at, left})
			before = left
		}
	}
	return steps, nil
}

// Left returns what is left of each limit.
func (r Report) Left() []int64 {
	left := make([]int64, len(r.Limits))
	for i, l := range r.Limits {
		left[i] = l.Left
	}
	return left
}

// leftAt returns what is left of each limit, given the allowances of those that have
// a period. The others change only as holds lapse.
func (r Report) leftAt(at time.Time, periodic []quota.Allowance) []int64 {
	left := make([]int64, len(r.Limits))
	for i, l := range r.Limits {
		if !l.IsStored() {
			left[i] = periodic[0].Left
			periodic = periodic[1:]
			continue
		}
		left[i] = max(l.Max-l.Used, 0)
		for _, h := range r.Holds {
			if h.Until.After(at) {
				left[i] = max(left[i]-amount(h.Usage, l.Unit), 0)
			}
		}
	}
	return left
}

func amount(u quota.Usage, unit quota.Unit) int64 {
	if unit == quota.Files {
		return u.Files
	}
	return u.Bytes
}

// turningPoints returns the moments at which room may change, in order.
func turningPoints(report Report, now time.Time) (moments []time.Time) {
	var days int // until today has left every period
	for _, l := range report.Limits {
		if !l.RoomAt.IsZero() {
			moments = append(moments, l.RoomAt)
		}
		if !l.IsStored() {
			days = max(days, l.Days, longestMonth)
		}
	}
	for ahead := range days {
		moments = append(moments, quota.DayOf(now).AddDays(ahead+1).Start(now.Location()))
	}
	if n := len(report.Holds); n > 0 {
		moments = append(moments, report.Holds[n-1].Until)
	}
	moments = slices.DeleteFunc(moments, func(t time.Time) bool { return !t.After(now) })
	slices.SortFunc(moments, time.Time.Compare)
	return slices.CompactFunc(moments, time.Time.Equal)
}

// A snapshot reads one standing from the store, and answers later windows from that.
type snapshot struct {
	quota.Store
	from  quota.Day // zero until it has read
	found quota.Standing
}

// TTL is endless, as nothing in a snapshot expires.
func (*snapshot) TTL() time.Duration { return math.MaxInt64 }

func (s *snapshot) Standing(ctx context.Context, w quota.Window) (then quota.Standing, err error) {
	if s.from.IsZero() {
		s.from = w.From
		s.found, err = s.Store.Standing(ctx, w)
		return s.found, err
	}
	then.Days = make([]quota.Usage, w.To.Sub(w.From)+1)
	for i, usage := range s.found.Days {
		if day := s.from.AddDays(i); day.Within(w.From, w.To) {
			then.Days[day.Sub(w.From)] = usage
		}
	}
	then.Holds = slices.DeleteFunc(slices.Clone(s.found.Holds), func(h quota.Hold) bool { return !h.Until.After(w.Now) })
	return then, nil
}
