// Package clocktest has a clock that tests move by hand.
package clocktest

import (
	"sync/atomic"
	"time"
)

// A Clock stands still until it is advanced. It is safe for concurrent use.
type Clock struct {
	start   time.Time
	elapsed atomic.Int64
}

// New returns a clock that shows noon UTC on 2026-03-01.
func New() *Clock { return At(time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)) }

// At returns a clock that shows t.
func At(t time.Time) *Clock { return &Clock{start: t} }

// Now returns the time that the clock shows.
func (c *Clock) Now() time.Time { return c.start.Add(time.Duration(c.elapsed.Load())) }

// Advance moves the clock on by d.
func (c *Clock) Advance(d time.Duration) { c.elapsed.Add(int64(d)) }
