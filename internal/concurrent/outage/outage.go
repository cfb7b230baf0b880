// Package outage remembers that a store is taken to be down, so that callers
// need not each find out. Reading the state takes no lock.
package outage

import (
	"sync/atomic"
	"time"
)

// An Outage is a run of failures that no success has ended.
type Outage struct {
	Since       time.Time
	First, Last error
}

// A State is an outage or none. Its zero value is none.
type State struct{ current atomic.Pointer[Outage] }

// Current returns nil while the store is up.
func (s *State) Current() *Outage { return s.current.Load() }

// Err returns the last failure, or nil while the store is up.
func (s *State) Err() error {
	if o := s.Current(); o != nil {
		return o.Last
	}
	return nil
}

// Fail records a failure, and reports whether it began the outage.
func (s *State) Fail(err error, now time.Time) (began bool) {
	for {
		old, next := s.Current(), &Outage{now, err, err}
		if old != nil {
			next.Since, next.First = old.Since, old.First
		}
		if s.current.CompareAndSwap(old, next) {
			return old == nil
		}
	}
}

// End returns the outage that it ended, or nil.
func (s *State) End() *Outage { return s.current.Swap(nil) }
