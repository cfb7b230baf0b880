// Package limitsfile reads users' limits from a YAML file, and follows changes
// to it while a service runs.
//
//	default: free
//	plans:
//	  free: [100 files/day, 5 GiB/day, 50 GiB/30 days]
//	  pro: [1 TiB/month]
//	  team: [2 TB stored, 1 TB/month from 15]
//	  staff: unlimited
//	users:
//	  "42": pro
//	  "77": [20 GiB/day]
//
// The default, and each user, has a plan's name, a limit, a list of limits, or
// "unlimited". A GB is 1,000,000,000 bytes, and a GiB or a G is 1,073,741,824. A
// month is the calendar's unless it says on which day it starts, and needs a store
// whose TTL is over 31 days, which the default TTL is not. A limit on what is stored
// needs [quota.Options.KeepTotals].
package limitsfile

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
)

// ErrShortTTL is returned for a limit on days whose counters would have expired.
var ErrShortTTL = errors.New("looks back further than the store's TTL")

// ErrNoTotals is returned by [LoadWithoutTotals] for a limit on what is stored.
var ErrNoTotals = errors.New("needs running totals, which the store does not keep")

// A File has the last good limits of a file. It is safe for concurrent use.
type File struct {
	path  string
	store keeping
	good  atomic.Pointer[contents]

	mu     sync.Mutex
	latest reading
	err    error // why latest is not in use
}

// A reading is what was on the disk at some time.
type reading struct{ data, failure string }

// Load reads the file at path, for a store with the given TTL. An error has the
// line and the cause.
func Load(path string, ttl time.Duration) (*File, error) {
	return loadFor(path, keeping{ttl: ttl, totals: true})
}

// LoadWithoutTotals is Load for a client that lacks [quota.Options.KeepTotals]. It refuses a
// limit on what is stored, now and at each reload, since that would fail every upload.
func LoadWithoutTotals(path string, ttl time.Duration) (*File, error) {
	return loadFor(path, keeping{ttl: ttl})
}

func loadFor(path string, store keeping) (*File, error) {
	f := &File{path: path, store: store}
	if err := f.Reload(); err != nil {
		return nil, err
	}
	return f, nil
}

// Limits is the function for [quota.Options.Limits]. It never fails or waits.
func (f *File) Limits(_ context.Context, user string) ([]quota.Limit, error) {
	plan := f.plan(user)
	limits := make([]quota.Limit, len(plan.Limits))
	for i, limit := range plan.Limits {
		limits[i] = limit.Limit
	}
	return limits, nil
}

// Plan returns user's limits as the file words them.
func (f *File) Plan(user string) Plan {
	plan := f.plan(user)
	return Plan{plan.Name, slices.Clone(plan.Limits)}
}

func (f *File) plan(user string) Plan {
	c := f.good.Load()
	if plan, listed := c.users[user]; listed {
		return plan
	}
	return c.fallback
}

// Reload reads the file again. After an error, the limits stay as they were.
func (f *File) Reload() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.use(f.read())
}

// Err returns why the file's latest version is not in use, or nil if it is. It
// is for a health check or a gauge.
func (f *File) Err() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err
}

// Warnings returns what in the limits in use is valid but may be a slip, such as a
// user "alice, bob". Each has its line. [File.Watch] logs them.
func (f *File) Warnings() []string {
	var warnings []string
	for _, warning := range f.good.Load().warnings {
		warnings = append(warnings, f.path+": "+warning)
	}
	return warnings
}

func (f *File) read() (reading, error) {
	data, err := os.ReadFile(f.path)
	if err != nil {
		return reading{failure: err.Error()}, fmt.Errorf("read the limits: %w", err)
	}
	return reading{data: string(data)}, nil
}

// use needs f.mu.
func (f *File) use(r reading, readErr error) error {
	if f.latest, f.err = r, readErr; readErr != nil {
		return readErr
	}
	if c, err := parse([]byte(r.data), f.store); err != nil {
		f.err = fmt.Errorf("%s: %w", f.path, err)
	} else {
		f.good.Store(c)
	}
	return f.err
}
