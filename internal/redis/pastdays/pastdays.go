// Package pastdays caches the counters of days that are over, so that a limit on
// many days need not read them all each time.
//
// Only a reader whose context comes from [Allow] uses a cache. A write clears
// every cache of the process, as several stores can be on one server.
package pastdays

import (
	"context"
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
)

// A cache takes about 64 MiB at most, which is 100,000 users of 30 days.
const (
	shards     = 64
	shardBytes = 1 << 20
	entryBytes = 160 // without its user and days
	dayBytes   = 16
)

var (
	seed = maphash.MakeSeed()

	inUse        atomic.Pointer[[]*Cache]
	changesInUse sync.Mutex
)

type permitKey struct{}

type permit struct {
	end    driver.Day
	maxAge time.Duration
}

// Allow lets the days before end be as old as maxAge.
func Allow(ctx context.Context, end driver.Day, maxAge time.Duration) context.Context {
	return context.WithValue(ctx, permitKey{}, permit{end, maxAge})
}

// A Cache is that of one store. The zero value is ready for use.
type Cache struct {
	register sync.Once
	// end is that of the latest entry, so that a write to today takes no lock.
	end    atomic.Int32
	shards [shards]shard
}

type shard struct {
	sync.Mutex
	entries map[string]*entry
	bytes   int
}

// An entry is made before the read that fills it, so that a write which races with
// that read has something to remove.
type entry struct {
	first, end driver.Day
	made       time.Time
	days       []driver.Usage // nil until filled; stops short of a day that had a hold
}

func (e *entry) size(user string) int { return entryBytes + len(user) + dayBytes*int(e.end-e.first) }

func (c *Cache) shard(user string) *shard { return &c.shards[maphash.String(seed, user)%shards] }

// A Reading is one look at a run of a user's days.
type Reading struct {
	// Cached are the first of the days. The others must be read, and given to Join.
	Cached []driver.Usage

	user  string
	shard *shard
	entry *entry
	fills bool
}

// Begin starts a reading of the days from first on.
func (c *Cache) Begin(ctx context.Context, user string, first driver.Day, now time.Time) Reading {
	p, _ := ctx.Value(permitKey{}).(permit)
	if p.end <= first {
		return Reading{}
	}
	c.register.Do(func() { changeInUse(func(all []*Cache) []*Cache { return append(all, c) }) })
	for end := c.end.Load(); end < int32(p.end) && !c.end.CompareAndSwap(end, int32(p.end)); {
		end = c.end.Load()
	}
	s := c.shard(user)
	s.Lock()
	defer s.Unlock()
	e := s.entries[user]
	// The age can be a little below zero, as callers read their clocks before they get here.
	if e == nil || first < e.first || now.Sub(e.made).Abs() >= p.maxAge {
		e = &entry{first: first, end: p.end, made: now}
		s.put(user, e)
	}
	r := Reading{user: user, shard: s, entry: e, fills: e.days == nil && e.first == first && e.end <= p.end}
	if from, to := int(first-e.first), min(len(e.days), int(p.end-e.first)); from < to {
		r.Cached = e.days[from:to]
	}
	return r
}

// Join returns all the days of the reading, given those that were not cached and
// the first day that had a hold before them, or zero. That day is about to change, so
// neither it nor a later one stays in the cache.
func (r Reading) Join(rest []driver.Usage, held driver.Day) []driver.Usage {
	e := r.entry
	if e == nil {
		return rest
	}
	end := e.end
	if held != 0 {
		end = max(min(end, held), e.first)
	}
	if r.fills || end < e.end {
		r.shard.Lock()
		if settled := int(end - e.first); r.fills && e.days == nil {
			e.days = append(make([]driver.Usage, 0, settled), rest[:settled]...)
		} else if settled < len(e.days) {
			e.days = e.days[:settled]
		}
		r.shard.Unlock()
	}
	return slices.Concat(r.Cached, rest)
}

// put makes room by dropping whichever entries the map gives first.
func (s *shard) put(user string, e *entry) {
	s.remove(user)
	s.bytes += e.size(user)
	if s.entries == nil {
		s.entries = map[string]*entry{}
	}
	for other := range s.entries {
		if s.bytes <= shardBytes {
			break
		}
		s.remove(other)
	}
	s.entries[strings.Clone(user)] = e // user may be part of a large request
}

func (s *shard) remove(user string) {
	if e := s.entries[user]; e != nil {
		s.bytes -= e.size(user)
		delete(s.entries, user)
	}
}

// Forget is called after a write to one of user's days, or with zero to any.
func Forget(user string, day driver.Day) {
	all := inUse.Load()
	if all == nil {
		return
	}
	for _, c := range *all {
		if int32(day) < c.end.Load() {
			s := c.shard(user)
			s.Lock()
			if e := s.entries[user]; e != nil && day < e.end {
				s.remove(user)
			}
			s.Unlock()
		}
	}
}

// Close lets c be freed. It must not be used afterwards.
func (c *Cache) Close() {
	c.register.Do(func() {})
	changeInUse(func(all []*Cache) []*Cache {
		return slices.DeleteFunc(all, func(other *Cache) bool { return other == c })
	})
}

func changeInUse(change func([]*Cache) []*Cache) {
	changesInUse.Lock()
	defer changesInUse.Unlock()
	var all []*Cache
	if old := inUse.Load(); old != nil {
		all = slices.Clone(*old)
	}
	all = change(all)
	inUse.Store(&all)
}
