package main

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/leveldbstore"
)

const uploadBytes = 250_000

var upload = quota.Usage{Files: 1, Bytes: uploadBytes}

func adding(client *quota.Client) func(context.Context, *caller) error {
	return func(ctx context.Context, c *caller) error {
		_, err := client.Add(ctx, c.user(), upload)
		return c.wrote(err)
	}
}

func openAdd(scripts bool) func(stage) trial {
	return func(s stage) trial {
		client := s.client(s.store(scripts), quota.Options{})
		return trial{adding(client), s.warmUp(client)}
	}
}

func openAddWithTotals(s stage) trial {
	client := s.client(s.store(false), quota.Options{KeepTotals: true})
	stored := s.warmUp(client)
	return trial{adding(client), func() int64 {
		if totals := s.sum("{*}:total", "redis.call('HGET', key, 'RealTimeFileNum')"); totals != s.storedUploads() {
			s.Fatalf("the totals have %d files, and the days %d", totals, s.storedUploads())
		}
		return stored()
	}}
}

// openFirstAdd has few writes to a counter that the process has seen, so nearly
// all send EXPIRE.
func openFirstAdd(s stage) trial {
	s.fillRedis(1)
	return trial{adding(s.client(s.store(false), quota.Options{})), s.storedUploads}
}

// openCancellableAdd shows the price of returning as soon as a context ends: the
// round trip is made by another goroutine.
func openCancellableAdd(s stage) trial {
	t := openAdd(false)(s)
	ctx, cancel := context.WithCancel(context.Background())
	s.Cleanup(cancel)
	return trial{func(_ context.Context, c *caller) error { return t.call(ctx, c) }, t.stored}
}

func openApply(scripts bool) func(stage) trial {
	return func(s stage) trial {
		client := s.client(s.store(scripts), quota.Options{})
		return trial{func(ctx context.Context, c *caller) error {
			id := strconv.FormatInt(int64(c.id+1)<<32+c.written, 10)
			_, err := client.Apply(ctx, []quota.Event{{User: c.user(), Delta: upload, ID: id}})
			return c.wrote(err)
		}, s.warmUp(client)}
	}
}

func openReserve(scripts bool, days int, cacheFor time.Duration) func(stage) trial {
	return func(s stage) trial {
		s.fillRedis(days)
		limits := []quota.Limit{quota.MaxFiles(1 << 40).Over(days), quota.MaxBytes(1 << 60).Over(days)}
		client := s.client(s.store(scripts), quota.Options{
			Limits:        func(context.Context, string) ([]quota.Limit, error) { return limits, nil },
			CachePastDays: cacheFor,
		})
		for i := 0; cacheFor > 0 && i < len(s.users); i++ {
			_, err := client.Remaining(context.Background(), s.users[i])
			check(s, err)
		}
		return trial{func(ctx context.Context, c *caller) error {
			r, err := client.Reserve(ctx, c.user(), upload)
			if err == nil {
				_, err = r.Commit(ctx, upload)
			}
			return c.wrote(err)
		}, s.warmUp(client)}
	}
}

func openRange(s stage) trial {
	s.fillRedis(30)
	client := s.client(s.store(false), quota.Options{})
	return trial{call: func(ctx context.Context, c *caller) error {
		_, err := client.Range(ctx, c.user(), s.today.AddDays(-29), s.today)
		return c.read(err)
	}}
}

// openPeakMix makes 24 writes to 15 reads.
func openPeakMix(s stage) trial {
	client := s.client(s.store(false), quota.Options{})
	add := adding(client)
	return trial{func(ctx context.Context, c *caller) error {
		if c.rng.IntN(24+15) < 24 {
			return add(ctx, c)
		}
		_, err := client.Get(ctx, c.user(), s.today)
		return c.read(err)
	}, s.warmUp(client)}
}

// openOverload has callers who want more than Redis can give. It
// is slowed down for that, as two cores cannot offer more than it can take.
func openOverload(s stage) trial {
	s.fillRedis(1)
	slowed, release := context.WithCancel(context.Background())
	var brake sync.WaitGroup
	brake.Go(func() {
		for slowed.Err() == nil {
			s.nodes[0].Do("debug", "sleep", 0.01)
		}
	})
	client := s.client(s.store(false), quota.Options{})
	add := adding(client)
	call := func(ctx context.Context, c *caller) error {
		ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		switch err := add(ctx, c); {
		case errors.Is(err, quota.ErrOutcomeUnknown):
			c.unknown++
		case !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, quota.ErrUnavailable):
			return err
		}
		return nil
	}
	return trial{call, func() int64 {
		release()
		brake.Wait()
		check(s, client.Close())
		return s.storedUploads()
	}}
}

func openLevelDB(s stage) trial {
	store, err := leveldbstore.Open(s.TempDir(), nil)
	check(s, err)
	client := s.client(store, quota.Options{})
	for _, user := range s.users {
		_, err := client.Add(context.Background(), user, quota.Usage{})
		check(s, err)
	}
	return trial{adding(client), func() (files int64) {
		check(s, store.Scan(context.Background(), s.today, s.today, func(page []quota.Counter) error {
			for _, c := range page {
				files += c.Files
			}
			return nil
		}))
		return files
	}}
}
