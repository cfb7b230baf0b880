package storetest_test

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/storetest"
)

// A mapStore imports nothing internal, and so shows that a store can be written
// outside this module. It never frees what has expired.
type mapStore struct {
	mu     sync.Mutex
	closed bool
	now    time.Duration // since the store was made

	counters  map[quota.Key]expiring[quota.Usage]
	corrected map[quota.Key]expiring[struct{}]
	unsure    map[userID]expiring[bool] // has every remembered id
	holds     map[userID]quota.Hold
}

type userID struct{ user, id string }

type expiring[T any] struct {
	value T
	until time.Duration
}

func TestAStoreFromOutsideTheModulePasses(t *testing.T) {
	storetest.Run(t, func(*testing.T) storetest.Subject {
		s := &mapStore{
			counters:  map[quota.Key]expiring[quota.Usage]{},
			corrected: map[quota.Key]expiring[struct{}]{},
			unsure:    map[userID]expiring[bool]{},
			holds:     map[userID]quota.Hold{},
		}
		return storetest.Subject{Store: s, Advance: func(d time.Duration) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.now += d
		}}
	})
}

func (s *mapStore) locked(ctx context.Context, step func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return quota.ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	return step()
}

func (s *mapStore) after(ttl time.Duration) time.Duration {
	return s.now + cmp.Or(max(ttl, 0), s.TTL())
}

func (s *mapStore) counter(key quota.Key) quota.Counter {
	if c := s.counters[key]; c.until > s.now {
		return quota.Counter{Key: key, Usage: c.value, TTL: c.until - s.now}
	}
	return quota.Counter{Key: key}
}

func (s *mapStore) increment(key quota.Key, delta quota.Usage) error {
	c := s.counter(key)
	total, err := c.Add(delta)
	if err == nil {
		s.counters[key] = expiring[quota.Usage]{total, s.after(c.TTL)}
	}
	return err
}

func (s *mapStore) Add(ctx context.Context, w quota.Write) (result quota.Result) {
	result.Err = s.locked(ctx, func() error {
		id := userID{w.User, w.ID}
		switch seen := s.unsure[id]; {
		case seen.until <= s.now:
			if err := s.increment(w.Key, w.Delta); err != nil {
				return err
			}
			if w.ID != "" {
				s.unsure[id] = expiring[bool]{false, s.after(w.IDWindow)}
			}
		case seen.value:
			return quota.ErrOutcomeUnknown
		default:
			result.Duplicate = true
		}
		delete(s.holds, userID{w.User, w.HoldID})
		result.Total = s.counter(w.Key).Usage
		return nil
	})
	return result
}

func (s *mapStore) Apply(ctx context.Context, writes []quota.Write) (results []quota.Result) {
	for _, w := range writes {
		results = append(results, s.Add(ctx, w))
	}
	return results
}

func (s *mapStore) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	standing, err := s.Standing(ctx, quota.Window{User: user, From: from, To: to})
	return standing.Days, err
}

func (s *mapStore) standing(w quota.Window, exceptID string) (standing quota.Standing) {
	for i := range w.To.Sub(w.From) + 1 {
		standing.Days = append(standing.Days, s.counter(quota.Key{User: w.User, Day: w.From.AddDays(i)}).Usage)
	}
	for key, h := range s.holds {
		if key.user == w.User && key.id != exceptID && h.Until.After(w.Now) {
			standing.Holds = append(standing.Holds, h)
		}
	}
	return standing
}

func (s *mapStore) Standing(ctx context.Context, w quota.Window) (standing quota.Standing, err error) {
	err = s.locked(ctx, func() error {
		standing = s.standing(w, "")
		return nil
	})
	return standing, err
}

func (s *mapStore) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return s.locked(ctx, func() error {
		if admit == nil || admit(s.standing(w, h.ID)) {
			s.holds[userID{w.User, h.ID}] = h
		}
		return nil
	})
}

func (s *mapStore) Release(ctx context.Context, user, holdID string) error {
	return s.locked(ctx, func() error {
		delete(s.holds, userID{user, holdID})
		return nil
	})
}

func (s *mapStore) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	s.mu.Lock()
	keys := slices.Collect(maps.Keys(s.counters))
	s.mu.Unlock()
	page, err := s.Lookup(ctx, keys)
	if err != nil {
		return err
	}
	return visit(slices.DeleteFunc(page, func(c quota.Counter) bool { return c.TTL == 0 || !c.Day.Within(from, to) }))
}

func (s *mapStore) Lookup(ctx context.Context, keys []quota.Key) (counters []quota.Counter, err error) {
	err = s.locked(ctx, func() error {
		for _, key := range keys {
			counters = append(counters, s.counter(key))
		}
		return nil
	})
	return counters, err
}

func (s *mapStore) Correct(ctx context.Context, corrections []quota.Correction) (errs []error) {
	for _, c := range corrections {
		errs = append(errs, s.locked(ctx, func() error {
			delta, err := c.Delta(s.counter(c.Key), s.corrected[c.Key].until > s.now)
			if err == nil {
				err = s.increment(c.Key, delta)
			}
			if err == nil {
				s.corrected[c.Key] = expiring[struct{}]{until: s.after(quota.CorrectionMemory)}
			}
			return err
		}))
	}
	return errs
}

func (s *mapStore) Put(ctx context.Context, counters []quota.Counter) error {
	return s.locked(ctx, func() error {
		for _, c := range counters {
			s.counters[c.Key] = expiring[quota.Usage]{c.Usage, s.after(c.TTL)}
		}
		return nil
	})
}

func (s *mapStore) ScanIDs(ctx context.Context, visit func([]quota.SeenID) error) error {
	var page []quota.SeenID
	err := s.locked(ctx, func() error {
		for key, seen := range s.unsure {
			if seen.until > s.now {
				page = append(page, quota.SeenID{User: key.user, ID: key.id, TTL: seen.until - s.now, Unsure: seen.value})
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return visit(page)
}

func (s *mapStore) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	return s.locked(ctx, func() error {
		for _, id := range ids {
			s.unsure[userID{id.User, id.ID}] = expiring[bool]{id.Unsure, s.after(id.TTL)}
		}
		return nil
	})
}

func (s *mapStore) TTL() time.Duration { return quota.DefaultTTL }

func (s *mapStore) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	return nil
}
