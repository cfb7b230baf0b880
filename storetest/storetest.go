// Package storetest checks that a [quota.Store] keeps its contract. Every store
// and wrapper in this module passes it, and one of your own should too.
package storetest

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
)

// A Subject is a store under test.
type Subject struct {
	// Store is empty, and has the default TTL. The suite closes it.
	Store quota.Store
	// Advance makes the store's data older by d. If it is nil, the tests of
	// expiry are skipped.
	Advance func(d time.Duration)
	// Wraps skips the tests of overflow, for a fake server that wraps around.
	Wraps bool
}

// Run runs the suite, and calls open for a new store in each test.
func Run(t *testing.T, open func(t *testing.T) Subject) {
	t.Helper()
	for _, group := range [][]test{countTests, idTests, madeIDTests, reserveTests, resumeTests, maintainTests, shareTests, totalTests, progressTests, wrapperTests} {
		for _, tc := range group {
			t.Run(tc.name, func(t *testing.T) {
				f := &fixture{T: t, Subject: open(t), clock: clocktest.New()}
				f.client = f.limited()
				f.today = f.client.Today()
				t.Cleanup(func() { assert.NoError(t, f.client.Close()) })
				tc.run(f)
			})
		}
	}
}

type test struct {
	name string
	run  func(*fixture)
}

const (
	day = 24 * time.Hour
	// slack allows for a real server's clock, which runs on during a test.
	slack = 5 * time.Minute
)

type fixture struct {
	*testing.T
	Subject
	clock  *clocktest.Clock
	client *quota.Client
	today  quota.Day
}

func usage(files, bytes int64) quota.Usage { return quota.Usage{Files: files, Bytes: bytes} }

// age passes time in the store alone, so that today stays the same day.
func (f *fixture) age(d time.Duration) {
	if f.Advance == nil {
		f.Skip("the store's clock cannot be advanced")
	}
	f.Advance(d)
}

func (f *fixture) key(user string) quota.Key { return quota.Key{User: user, Day: f.today} }

func (f *fixture) add(user string, delta quota.Usage) quota.Usage {
	f.Helper()
	total, err := f.client.Add(f.Context(), user, delta)
	require.NoError(f, err)
	return total
}

func (f *fixture) apply(events ...quota.Event) []quota.Result {
	f.Helper()
	results, err := f.client.Apply(f.Context(), events)
	require.NoError(f, err)
	return results
}

func (f *fixture) get(user string) quota.Usage {
	f.Helper()
	value, err := f.client.Get(f.Context(), user, f.today)
	require.NoError(f, err)
	return value
}

func (f *fixture) lookup(user string) quota.Counter {
	f.Helper()
	counters, err := f.Store.Lookup(f.Context(), []quota.Key{f.key(user)})
	require.NoError(f, err)
	require.Len(f, counters, 1)
	require.Equal(f, f.key(user), counters[0].Key)
	return counters[0]
}

func (f *fixture) assertTTL(want, got time.Duration) {
	f.Helper()
	assert.InDelta(f, want.Seconds(), got.Seconds(), slack.Seconds(), "want a TTL of %s, got %s", want, got)
}
