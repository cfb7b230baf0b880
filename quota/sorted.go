package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/input/extsort"
	"github.com/quota/quota/internal/text"
)

// A counterStream yields a store's counters once each, by user and then day.
type counterStream struct {
	sorted *extsort.Iterator[quota.Counter]
	log    *slog.Logger
	last   quota.Key
	// damaged counts the keys so far that hold no counter.
	damaged int
}

// sortedCounters reads a store in bounded memory, through a temporary file that
// lasts until the command ends.
func (a *app) sortedCounters(ctx context.Context, backend *storeurl.Backend, from, to quota.Day) (*counterStream, error) {
	sorter := extsort.New(extsort.Counters, &extsort.Options{Dir: a.getenv("TMPDIR")})
	a.closers = append(a.closers, sorter.Close)
	read := 0
	err := backend.Store.Scan(ctx, from, to, func(page []quota.Counter) error {
		for _, counter := range page {
			if err := sorter.Add(counter); err != nil {
				return err
			}
		}
		read += len(page)
		a.progressf("Read %s from %s", text.Plural(read, "counter"), backend.URL)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", backend.URL, err)
	}
	return &counterStream{sorted: sorter.Sorted(), log: a.log}, nil
}

// next skips a counter that the scan repeated, and logs one that is damaged.
func (s *counterStream) next() (quota.Counter, bool) {
	for {
		counter, ok := s.sorted.Next()
		if ok && counter.Key == s.last {
			continue
		}
		s.last = counter.Key
		if counter.Err == nil {
			return counter, ok
		}
		s.damaged++
		s.log.Warn("damaged counter", "user", counter.User, "day", counter.Day, "error", counter.Err)
	}
}

func (s *counterStream) err() error { return s.sorted.Err() }
