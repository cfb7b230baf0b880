package model_test

import (
	"maps"
	"time"

	"github.com/quota/quota"
)

// A span is the values that something may have, from all that callers were told.
type span struct{ low, high quota.Usage }

func (s span) plus(other span) span {
	return span{
		quota.Usage{Files: s.low.Files + other.low.Files, Bytes: s.low.Bytes + other.low.Bytes},
		quota.Usage{Files: s.high.Files + other.high.Files, Bytes: s.high.Bytes + other.high.Bytes},
	}
}

func (s span) has(u quota.Usage) bool {
	return s.low.Files <= u.Files && u.Files <= s.high.Files && s.low.Bytes <= u.Bytes && u.Bytes <= s.high.Bytes
}

// spanOf returns what delta adds, if it surely happened or only may have.
func spanOf(delta quota.Usage, sure bool) span {
	if sure {
		return span{delta, delta}
	}
	return span{
		quota.Usage{Files: min(delta.Files, 0), Bytes: min(delta.Bytes, 0)},
		quota.Usage{Files: max(delta.Files, 0), Bytes: max(delta.Bytes, 0)},
	}
}

// A hold is one that was granted, or may have been.
type hold struct {
	day    quota.Day
	amount quota.Usage
	until  time.Time
	// sure is false where docs/guarantees.md admits that a hold is lost, or stays until it lapses.
	sure bool
}

// An account is what one user should have in the store.
type account struct {
	days map[quota.Day]span
	// sum is of all days. It is narrower than they are, if only an upload's day is in doubt.
	sum span
	// total is the running total, which has the deletes even if the days lack them.
	total       span
	uploadsOnly bool
	// holds are by upload. An upload has several only while none is sure.
	holds map[string][]hold
}

func newAccount(uploadsOnly bool) *account {
	return &account{days: map[quota.Day]span{}, holds: map[string][]hold{}, uploadsOnly: uploadsOnly}
}

// count adds delta to one of the days.
func (a *account) count(delta quota.Usage, sure bool, days ...quota.Day) {
	a.total = a.total.plus(spanOf(delta, sure))
	a.countOnDays(a.dayPart(delta), sure, days...)
}

func (a *account) dayPart(delta quota.Usage) quota.Usage {
	if a.uploadsOnly {
		return quota.Usage{Files: max(delta.Files, 0), Bytes: max(delta.Bytes, 0)}
	}
	return delta
}

// doubtCount is for a write that was counted as sure, and may be missing after all.
func (a *account) doubtCount(delta quota.Usage, day quota.Day) {
	negative := func(u quota.Usage) quota.Usage { return quota.Usage{Files: -u.Files, Bytes: -u.Bytes} }
	a.total = a.total.plus(spanOf(negative(delta), false))
	a.countOnDays(negative(a.dayPart(delta)), false, day)
}

func (a *account) countOnDays(delta quota.Usage, sure bool, days ...quota.Day) {
	a.sum = a.sum.plus(spanOf(delta, sure))
	for _, day := range days {
		a.days[day] = a.days[day].plus(spanOf(delta, sure && len(days) == 1))
	}
}

// doubt is for holds that may have gone.
func (a *account) doubt(upload string) {
	for i := range a.holds[upload] {
		a.holds[upload][i].sure = false
	}
}

func (a *account) dropLapsed(now time.Time) {
	for upload, holds := range a.holds {
		var live []hold
		for _, h := range holds {
			if h.until.After(now) {
				live = append(live, h)
			}
		}
		a.holds[upload] = live
	}
	maps.DeleteFunc(a.holds, func(_ string, holds []hold) bool { return len(holds) == 0 })
}

func (a *account) used(from, to quota.Day) (sum span) {
	for day, value := range a.days {
		if day.Within(from, to) {
			sum = sum.plus(value)
		}
	}
	return sum
}

func (a *account) held(from, to quota.Day, except string) (sum span) {
	for upload, holds := range a.holds {
		for _, h := range holds {
			if upload != except && h.day.Within(from, to) {
				sum = sum.plus(spanOf(h.amount, h.sure))
			}
		}
	}
	return sum
}

// standing returns what counts against a limit on a day, without one upload's holds.
func (a *account) standing(limit quota.Limit, day quota.Day, except string) (used, held span) {
	if limit.IsStored() {
		return a.total, a.held(quota.Day{}, quota.Day{}, except)
	}
	first := day.AddDays(1 - limit.Days)
	return a.used(first, day), a.held(first, day, except)
}

func amountOf(u quota.Usage, unit quota.Unit) int64 {
	if unit == quota.Files {
		return u.Files
	}
	return u.Bytes
}

// fits says whether an upload on day surely has room for want, and whether it may have.
func (a *account) fits(limits []quota.Limit, upload string, want quota.Usage, day, today quota.Day) (surely, maybe bool) {
	surely, maybe = true, true
	for _, limit := range limits {
		for last := day; last.Sub(day) < max(limit.Days, 1) && !last.After(today); last = last.AddDays(1) {
			used, held := a.standing(limit, last, upload)
			left := func(used, held quota.Usage) int64 {
				return max(limit.Max-max(amountOf(used, limit.Unit), 0)-amountOf(held, limit.Unit), 0)
			}
			surely = surely && amountOf(want, limit.Unit) <= left(used.high, held.high)
			maybe = maybe && amountOf(want, limit.Unit) <= left(used.low, held.low)
		}
	}
	return surely, maybe
}
