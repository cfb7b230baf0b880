// Package daynumber is how the stores outside the root package write a day: as the days
// since 0001-01-01, and -2 for a running total.
package daynumber

import (
	"time"

	"github.com/quota/quota"
)

var first = quota.DayOf(time.Time{})

// Of returns the number of a day.
func Of(day quota.Day) int32 { return int32(day.Sub(first)) }

// Day is the inverse of Of. It returns the zero Day for a number that is none.
func Day(n int32) quota.Day {
	if n == Of(quota.TotalDay()) {
		return quota.TotalDay()
	}
	return first.AddDays(int(n))
}
