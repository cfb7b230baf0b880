package quota

import (
	"math"
	"math/bits"
	"slices"
	"sort"
	"time"
)

// A ledger does the arithmetic of limits on one reading of a store.
type ledger struct {
	limits []Limit
	window Window
	Standing
}

// allowance returns the state of a limit for an upload charged to day, at a
// time no earlier than the reading.
func (l ledger) allowance(limit Limit, day Day, at time.Time) Allowance {
	var used, held wideSum
	first := day.Sub(l.window.From) - limit.Days + 1
	for _, usage := range l.Days[min(max(first, 0), len(l.Days)):] {
		used.add(limit.Unit.of(usage))
	}
	for _, h := range l.Holds {
		if age := day.Sub(h.Day); h.Until.After(at) && age < limit.Days && (age >= 0 || limit.Days > 1) {
			held.add(limit.Unit.of(h.Amount))
		}
	}
	a := Allowance{Limit: limit, Used: used.clamped(), Held: held.clamped()}
	a.Left = max(max(limit.Max-a.Used, 0)-a.Held, 0)
	return a
}

// exceeded returns the first limit that has no room for want.
func (l ledger) exceeded(want Usage, day Day, at time.Time) (Allowance, bool) {
	for _, limit := range l.limits {
		if a := l.allowance(limit, day, at); limit.Unit.of(want) > a.Left {
			return a, true
		}
	}
	return Allowance{}, false
}

// refusal returns nil if want fits now.
func (l ledger) refusal(want Usage) *LimitError {
	for _, limit := range l.limits {
		if n := limit.Unit.of(want); n > limit.Max {
			return &LimitError{Allowance: l.allowance(limit, l.window.To, l.window.Now), Want: n}
		}
	}
	a, exceeded := l.exceeded(want, l.window.To, l.window.Now)
	if !exceeded {
		return nil
	}
	return &LimitError{Allowance: a, Want: a.Limit.Unit.of(want), RetryAt: l.roomAt(want)}
}

// roomAt finds the first moment at which want fits. Room changes only when a
// day starts or a hold lapses.
func (l ledger) roomAt(want Usage) time.Time {
	zone := l.window.Now.Location()
	lapses := make([]time.Time, len(l.Holds))
	for i, h := range l.Holds {
		lapses[i] = h.Until.In(zone)
	}
	slices.SortFunc(lapses, time.Time.Compare)

	start := l.window.Now
	for day := DayOf(start); ; {
		fits := func(at time.Time) bool {
			_, exceeded := l.exceeded(want, day, at)
			return !exceeded
		}
		if fits(start) {
			return start
		}
		next := day.AddDays(1)
		if next.IsZero() {
			return time.Time{}
		}
		end := next.Start(zone)
		i := sort.Search(len(lapses), func(i int) bool { return lapses[i].After(start) && fits(lapses[i]) })
		if i < len(lapses) && lapses[i].Before(end) {
			return lapses[i]
		}
		day, start = next, end
	}
}

// wideSum adds int64s in 128 bits, so that the order of terms cannot overflow it.
type wideSum struct {
	high int64
	low  uint64
}

func (s *wideSum) add(n int64) {
	var carry uint64
	s.low, carry = bits.Add64(s.low, uint64(n), 0)
	s.high += n>>63 + int64(carry)
}

// clamped returns the sum, held between zero and the largest int64.
func (s *wideSum) clamped() int64 {
	switch {
	case s.high < 0:
		return 0
	case s.high > 0 || s.low > math.MaxInt64:
		return math.MaxInt64
	}
	return int64(s.low)
}
