package top

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
)

var firstDay = quota.DayOf(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC))

// pages is a store that gives its pages, each after a delay.
type pages struct {
	quota.Store
	pages [][]quota.Counter
	delay time.Duration
}

func (p pages) Scan(_ context.Context, _, _ quota.Day, visit func([]quota.Counter) error) error {
	for _, page := range p.pages {
		time.Sleep(p.delay)
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

func counter(user string, day int, files, bytes int64) quota.Counter {
	return quota.Counter{Key: quota.Key{User: user, Day: firstDay.AddDays(day)}, Usage: quota.Usage{Files: files, Bytes: bytes}}
}

func TestLeadersAreThoseOfAFullSortThoughCountersComeTwice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		counters := rapid.SliceOfDistinct(rapid.Custom(func(t *rapid.T) quota.Counter {
			return counter(fmt.Sprint(rapid.IntRange(0, 30).Draw(t, "user")), rapid.IntRange(0, 3).Draw(t, "day"), 1, rapid.Int64Range(-5, 5).Draw(t, "bytes"))
		}), func(c quota.Counter) quota.Key { return c.Key }).Draw(t, "counters")
		query := Query{firstDay.AddDays(1), firstDay.AddDays(2), rapid.SampledFrom([]quota.Unit{quota.Files, quota.Bytes}).Draw(t, "by"), rapid.IntRange(1, 8).Draw(t, "n")}

		users := map[string]User{}
		var total quota.Usage
		for _, c := range counters {
			if u := users[c.User]; c.Day == query.From || c.Day == query.To {
				total = quota.Usage{Files: total.Files + c.Files, Bytes: total.Bytes + c.Bytes}
				users[c.User] = User{c.User, quota.Usage{Files: u.Files + c.Files, Bytes: u.Bytes + c.Bytes}}
			}
		}
		weight := func(u User) int64 { return map[quota.Unit]int64{quota.Files: u.Files, quota.Bytes: u.Bytes}[query.By] }
		want := slices.SortedFunc(maps.Values(users), func(a, b User) int { return cmp.Or(cmp.Compare(weight(b), weight(a)), cmp.Compare(a.User, b.User)) })

		report, err := Scan(t.Context(), pages{pages: [][]quota.Counter{counters, counters[:len(counters)/2]}}, Options{}, query)
		require.NoError(t, err)
		assert.Equal(t, want[:min(query.N, len(want))], report.Leaders[0])
		assert.Equal(t, Period{Total: total, Users: len(users)}, report.Periods[0])
		assert.EqualValues(t, len(counters), report.Total.Files)
	})
}

func TestTotalsDamageAndOverflow(t *testing.T) {
	damaged := counter("d", 0, 0, 0)
	damaged.Err = quota.ErrCorrupt
	page := []quota.Counter{
		counter("a", 0, 1, math.MaxInt64), counter("a", 1, 1, 5), counter("a", 2, -1, -10), counter("b", 1, 2, 3), counter("zero", 3, 0, 0), damaged,
	}
	report, err := Scan(t.Context(), pages{pages: [][]quota.Counter{page}}, Options{}, Query{N: math.MaxInt})
	require.NoError(t, err)
	assert.Equal(t, Report{
		Leaders: [][]User{{{"a", quota.Usage{Files: 1, Bytes: math.MaxInt64 - 5}}, {"b", quota.Usage{Files: 2, Bytes: 3}}}},
		Periods: []Period{{Total: quota.Usage{Files: 3, Bytes: math.MaxInt64 - 2}, Users: 2, Damaged: 1}},
		Days: []quota.DayUsage{
			{Day: firstDay, Usage: page[0].Usage}, {Day: page[1].Day, Usage: quota.Usage{Files: 3, Bytes: 8}}, {Day: page[2].Day, Usage: page[2].Usage},
		},
		Total: quota.Usage{Files: 3, Bytes: math.MaxInt64 - 2}, Users: 2, Damaged: 1,
	}, report)

	report, err = Scan(t.Context(), pages{pages: [][]quota.Counter{page[:2]}}, Options{}, Query{N: 1})
	require.NoError(t, err)
	assert.True(t, report.Clamped)
	assert.EqualValues(t, math.MaxInt64, report.Leaders[0][0].Bytes)
}

func TestAScanRestsByTheStoresTimeAndKeepsToItsRate(t *testing.T) {
	page := slices.Repeat([]quota.Counter{counter("u", 0, 1, 1)}, 10)
	for _, c := range []struct {
		delay time.Duration
		rate  int
		want  time.Duration
	}{{time.Millisecond, 0, time.Second}, {100 * time.Millisecond, 0, 100 * time.Second}, {time.Millisecond, 100, 80 * time.Second}} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			_, err := Scan(t.Context(), pages{pages: slices.Repeat([][]quota.Counter{page}, 800), delay: c.delay}, Options{Rate: c.rate})
			require.NoError(t, err)
			assert.Equal(t, c.want, time.Since(began))
		})
	}
}

func TestAnInterruptedScanGivesNoPartialAnswer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	report, err := Scan(ctx, pages{pages: [][]quota.Counter{{counter("u", 0, 1, 1)}}}, Options{Progress: func(int) { cancel() }}, Query{N: 1})
	assert.ErrorIs(t, err, context.Canceled)
	assert.Zero(t, report)
}
