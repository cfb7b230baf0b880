package quota

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/quota/quota/internal/redis/pastdays"
)

// A ledger does the arithmetic of limits on one reading of a store.
type ledger struct {
	rules  []rule
	day    Day // on which the upload counts
	window Window
	Standing
	// running is the user's total, which is read only if withTotal says that a limit needs it.
	running   Usage
	withTotal bool
}

// maxSkew is how far ahead another host's clock can be, with time to spare for a
// call that is slow to reach the store.
const maxSkew = 5 * time.Minute

var reportEarlyExpiry sync.Once

// openLedger gets user's limits, and the window that they span for an upload
// that counts on day, or today if that is zero.
func (c *Client) openLedger(ctx context.Context, user string, day Day) (l ledger, err error) {
	if err := cmp.Or(Key{user, c.Today()}.Validate(), ctx.Err()); err != nil {
		return l, err
	}
	var limits []Limit
	if c.opts.Limits != nil {
		if limits, err = c.opts.Limits(ctx, user); err != nil {
			return l, fmt.Errorf("get the user's limits: %w", err)
		}
	}
	now := c.Now()
	l.day, l.rules = cmp.Or(day, DayOf(now)), make([]rule, len(limits))
	l.window = Window{User: user, From: l.day, To: l.day, Now: now}
	for i, limit := range limits {
		if l.rules[i], err = limit.check(now, c.store.TTL(), &c.opts); err != nil {
			return l, err
		}
		l.withTotal = l.withTotal || limit.Days == RunningTotal
		if limit.Days == 1 || limit.Days == RunningTotal {
			continue
		}
		if first, _ := l.rules[i].period(l.day); first.Before(l.window.From) {
			l.window.From = first
		}
		// Near midnight, a host whose clock is ahead already counts on tomorrow.
		if latest := DayOf(now.Add(maxSkew)); latest.After(l.window.To) {
			l.window.To = latest
		}
	}
	if len(limits) > 0 && day.IsZero() && !c.Complete(l.window.From) {
		// An error would stop all uploads for the last hour of each day.
		reportEarlyExpiry.Do(func() {
			c.opts.Logger.WarnContext(ctx, "quota: since the clocks went back, the oldest day of a limit can expire an hour early; raise the store's TTL by a day")
		})
	}
	return l, Key{user, l.window.From}.Validate()
}

// allowCache lets a store take from its cache those of l's days on which no host
// can have an ordinary reservation open. Longer ones show as holds. It travels
// in the context so as to pass through a store's wrappers.
func (c *Client) allowCache(ctx context.Context, l *ledger) context.Context {
	if c.opts.CachePastDays == 0 || l.window.From == l.day {
		return ctx
	}
	open := DayOf(l.window.Now.Add(-c.opts.Lease - maxSkew))
	return pastdays.Allow(ctx, min(open.ordinal, l.day.ordinal), c.opts.CachePastDays)
}

// value returns zero for a day that was not read.
func (l *ledger) value(day Day) Usage {
	if i := day.Sub(l.window.From); i >= 0 && i < len(l.Days) {
		return l.Days[i]
	}
	return Usage{}
}

// recall takes from an earlier reading the days that may have expired since.
// They matter to an upload that goes on past midnight.
func (l *ledger) recall(earlier *ledger, complete func(Day) bool) {
	for i := 0; earlier != nil && i < len(l.Days) && !complete(l.window.From.AddDays(i)); i++ {
		if l.Days[i] == (Usage{}) {
			l.Days = slices.Clone(l.Days) // the store may keep its own
			l.Days[i] = earlier.value(l.window.From.AddDays(i))
		}
	}
}

// used returns the sum of r's period on day.
func (l *ledger) used(r rule, day Day) (sum wideSum) {
	if r.Days == RunningTotal {
		sum.add(r.Unit.of(l.running))
		return sum
	}
	sum.add(r.base)
	first, last := r.period(day)
	days := l.Days
	if !last.IsZero() {
		days = days[:min(max(last.Sub(l.window.From)+1, 0), len(days))]
	}
	for _, usage := range days[min(max(first.Sub(l.window.From), 0), len(days)):] {
		sum.add(r.Unit.of(usage))
	}
	return sum
}

// allowance returns the state of a limit for an upload that counts on day, at a
// time no earlier than the reading. The periods of a limit over several days
// overlap, and the upload must fit each one that has its day.
func (l *ledger) allowance(r rule, day Day, at time.Time) Allowance {
	tightest := l.allowanceOn(r, day, at)
	for end := day.AddDays(1); end.Within(day, l.window.To) && end.Sub(day) < r.Days; end = end.AddDays(1) {
		if a := l.allowanceOn(r, end, at); a.Left < tightest.Left {
			tightest = a
		}
	}
	return tightest
}

func (l *ledger) allowanceOn(r rule, day Day, at time.Time) Allowance {
	first, last := r.period(day)
	switch {
	case r.IsStored():
		first = Day{} // what is stored lacks an upload that is still under way
	case r.Days > 1 && !day.Before(l.window.To):
		last = Day{} // no later period is looked at
	}
	var held wideSum
	for _, h := range l.Holds {
		if h.Until.After(at) && h.Day.Within(first, last) {
			held.add(r.Unit.of(h.Amount))
		}
	}
	a := Allowance{Limit: r.Limit, Used: l.used(r, day).clamped(), Held: held.clamped()}
	a.Left = max(max(r.Max-a.Used, 0)-a.Held, 0)
	return a
}

// exceeded returns the first limit that has no room for want.
func (l *ledger) exceeded(want Usage, day Day, at time.Time) (Allowance, bool) {
	for _, r := range l.rules {
		if a := l.allowance(r, day, at); r.Unit.of(want) > a.Left {
			return a, true
		}
	}
	return Allowance{}, false
}

// refusal returns nil if want fits now.
func (l *ledger) refusal(want Usage) *LimitError {
	for _, r := range l.rules {
		most := r.Max // that waiting can bring
		if r.IsStored() {
			most = max(r.Max-l.used(r, l.day).clamped(), 0)
		}
		if n := r.Unit.of(want); n > most {
			return &LimitError{Allowance: l.allowance(r, l.day, l.window.Now), Want: n}
		}
	}
	a, exceeded := l.exceeded(want, l.day, l.window.Now)
	if !exceeded {
		return nil
	}
	return &LimitError{Allowance: a, Want: a.Limit.Unit.of(want), RetryAt: l.roomAt(want)}
}

// roomAt finds the first moment at which want fits. Room changes only when a
// day starts or a hold lapses.
func (l *ledger) roomAt(want Usage) time.Time {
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

// crossings returns the percentages of each limit that w has reached. The store gives
// each commit a result of its own, so of those that race only one sees a crossing.
func (l *ledger) crossings(percents []int, w TotalWrite, result TotalResult) (warnings []Warning) {
	today := DayOf(l.window.Now)
	if w.Day.After(today) {
		today = w.Day
	}
	for _, r := range l.rules {
		var after wideSum
		delta := w.Delta
		switch {
		case r.Days == RunningTotal:
			after.add(r.Unit.of(result.Running))
			delta = w.Running
		case w.Day.Within(r.period(today)):
			after = l.used(r, today)
			after.add(-r.Unit.of(l.value(w.Day)))
			after.add(r.Unit.of(result.Total))
		default:
			continue
		}
		before := after
		before.add(-r.Unit.of(delta))
		for _, percent := range percents {
			if reaches(after.clamped(), r.Max, percent) && !reaches(before.clamped(), r.Max, percent) {
				warnings = append(warnings, Warning{l.window.User, r.Limit, percent, after.clamped()})
			}
		}
	}
	return warnings
}

// reaches reports whether 100*used >= percent*limit.
func reaches(used, limit int64, percent int) bool {
	usedHigh, usedLow := bits.Mul64(uint64(used), 100)
	markHigh, markLow := bits.Mul64(uint64(limit), uint64(percent))
	return cmp.Or(cmp.Compare(usedHigh, markHigh), cmp.Compare(usedLow, markLow)) >= 0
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
func (s wideSum) clamped() int64 {
	switch {
	case s.high < 0:
		return 0
	case s.high > 0 || s.low > math.MaxInt64:
		return math.MaxInt64
	}
	return int64(s.low)
}
