// Package top finds the heaviest users of a store, and each day's total, in one
// scan.
//
// A scan gives counters in no order, and some twice. So they are sorted through
// a temporary file, after which one user's days are neighbours, and only the
// leaders so far stay in memory.
package top

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/input/extsort"
)

// Options configure a scan. The zero value works.
type Options struct {
	// From and To bound the days that are read. A zero one is open.
	From, To quota.Day
	// Rate is the most counters to read in a second. Default no bound.
	Rate int
	// TempDir defaults to [os.TempDir].
	TempDir string
	// Progress is told how many counters have been read.
	Progress func(counters int)
}

// A Query asks for the N heaviest users of a period.
type Query struct {
	// From and To are the period's first and last day. A zero one is open.
	From, To quota.Day
	By       quota.Unit
	N        int
}

// A Period is what all users have on the days of a query.
type Period struct {
	Total quota.Usage
	Users int
	// Damaged counts the keys that hold no counter, which are left out.
	Damaged int
}

// A User is somebody's net total.
type User struct {
	User string `json:"user"`
	quota.Usage
}

// A Report is what a scan found. Counters of zero are as good as none.
type Report struct {
	// Leaders has the answer to each query, the heaviest first, and equals by name.
	Leaders [][]User
	// Periods has the totals of each query's days.
	Periods []Period
	// Days has the days with a counter, in order.
	Days  []quota.DayUsage
	Total quota.Usage
	Users int
	// Damaged counts the keys that hold no counter, which are left out.
	Damaged int
	// Clamped says that a total was outside int64, and stands at its end.
	Clamped bool
}

// Scan reads store at a pace that leaves it time for other clients.
func Scan(ctx context.Context, store quota.Store, opts Options, queries ...Query) (Report, error) {
	sorter := extsort.New(extsort.Counters, &extsort.Options{Dir: opts.TempDir})
	defer sorter.Close()
	pacer, read := newPacer(opts.Rate), 0
	err := store.Scan(ctx, opts.From, opts.To, func(page []quota.Counter) error {
		return pacer.between(ctx, len(page), func() error {
			for _, counter := range page {
				if err := sorter.Add(counter); err != nil {
					return err
				}
			}
			if read += len(page); opts.Progress != nil {
				opts.Progress(read)
			}
			return nil
		})
	})
	if err != nil {
		return Report{}, fmt.Errorf("read the counters: %w", err)
	}
	return summarize(ctx, sorter.Sorted(), queries)
}

func summarize(ctx context.Context, counters *extsort.Iterator[quota.Counter], queries []Query) (r Report, err error) {
	rankings := make([]ranking, len(queries))
	for i, query := range queries {
		rankings[i].Query = query
	}
	var (
		days     = map[quota.Day]*sum{}
		total    sum
		last     quota.Key
		lastUser string
	)
	for counter, ok := counters.Next(); ok && ctx.Err() == nil; counter, ok = counters.Next() {
		if counter.Key == last {
			continue
		}
		last = counter.Key
		if counter.Err == nil && counter.Usage == (quota.Usage{}) {
			continue
		}
		for i := range rankings {
			rankings[i].add(counter)
		}
		if counter.Err != nil {
			r.Damaged++
			continue
		}
		if counter.User != lastUser {
			r.Users, lastUser = r.Users+1, counter.User
		}
		if days[counter.Day] == nil {
			days[counter.Day] = new(sum)
		}
		days[counter.Day].add(counter.Usage)
		total.add(counter.Usage)
	}
	if err := ctx.Err(); err != nil {
		return Report{}, err
	}

	for i := range rankings {
		rankings[i].finish()
		r.Leaders = append(r.Leaders, rankings[i].leaders)
		r.Periods = append(r.Periods, rankings[i].period)
		r.Clamped = r.Clamped || rankings[i].clamped
	}
	for _, day := range slices.SortedFunc(maps.Keys(days), quota.Day.Compare) {
		r.Days = append(r.Days, quota.DayUsage{Day: day, Usage: days[day].usage(&r.Clamped)})
	}
	r.Total = total.usage(&r.Clamped)
	return r, counters.Err()
}

// Sum returns the total of some days. If that is outside int64, it is the nearest
// that is not, and clamped is true.
func Sum(days []quota.DayUsage) (total quota.Usage, clamped bool) {
	var s sum
	for _, day := range days {
		s.add(day.Usage)
	}
	total = s.usage(&clamped)
	return total, clamped
}
