package quota

import (
	"context"
	"time"

	"github.com/quota/quota/internal/pace"
)

// A SyncReport counts what [Switch.Sync] has done.
type SyncReport struct {
	// Counters is how many of the leader's were compared. Copied is how many the
	// follower lacked, or had with another value or expiry.
	Counters int `json:"counters"`
	Copied   int `json:"copied"`
	// Extra counts those that only the follower had. They are zero now, unless
	// [SwitchOptions.KeepExtra] is set.
	Extra int `json:"extra"`
	// Damaged counts the leader's keys that hold no counter. They are skipped.
	Damaged int `json:"damaged"`
	// IDs counts the event ids that were copied.
	IDs int `json:"ids"`
}

func (r SyncReport) plus(page SyncReport) SyncReport {
	return SyncReport{r.Counters + page.Counters, r.Copied + page.Copied, r.Extra + page.Extra, r.Damaged + page.Damaged, r.IDs + page.IDs}
}

// Sync makes the following store equal to the leading one under live writes:
// counters with their remaining expiries, and event ids. It needs the mode
// [Both] or [BothRedisFirst], and stops if the mode changes. It is safe to
// interrupt and to repeat; with an error, the report says how far it came.
func (s *Switch) Sync(ctx context.Context) (report SyncReport, err error) {
	roles := s.roles.Load()
	if !roles.mode.mirrors() {
		return report, invalidf("no store follows in the mode %s, so there is none to sync", roles.mode)
	}
	m := roles.mirror
	s.stats.sync.Store(&SyncReport{})
	walk := m.newWalk(func(page SyncReport) {
		report = report.plus(page)
		s.stats.sync.Store(new(report))
	})
	err = inOrder(ctx, m.mend, walk.copyIDs, walk.clearExtra,
		func(ctx context.Context) error { return walk.copyCounters(ctx, Day{}, Day{}) }, m.mend)
	return report, err
}

func inOrder(ctx context.Context, steps ...func(context.Context) error) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// A storeWalk goes through a whole store at [SwitchOptions.SyncRate].
type storeWalk struct {
	*mirror
	report func(page SyncReport)
	next   time.Time
}

func (m *mirror) newWalk(report func(page SyncReport)) *storeWalk {
	return &storeWalk{mirror: m, report: report}
}

// rest waits until n more items are due. It saves up no time for a burst.
func (w *storeWalk) rest(ctx context.Context, n int) {
	if w.opts.SyncRate > 0 {
		pace.Sleep(ctx, time.Until(w.next))
		w.next = time.Now().Add(time.Duration(n) * time.Second / time.Duration(w.opts.SyncRate))
	}
}

// eachKey takes only the keys from a scan, whose values live writes outdate.
func (w *storeWalk) eachKey(ctx context.Context, store Store, from, to Day, visit func([]Key) error) error {
	pages := pager[Key]{visit: func(keys []Key) error {
		w.rest(ctx, len(keys))
		return visit(keys)
	}}
	err := store.Scan(ctx, from, to, func(counters []Counter) error {
		for _, c := range counters {
			if err := pages.add(c.Key); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return pages.flush()
}

func (w *storeWalk) copyCounters(ctx context.Context, from, to Day) error {
	return w.eachKey(ctx, w.leader, from, to, func(keys []Key) error {
		page, err := w.repair(ctx, keys, true)
		page.Extra = 0 // those expired since the scan
		w.report(page)
		return err
	})
}

// clearExtra deals with the counters that only the follower has.
func (w *storeWalk) clearExtra(ctx context.Context) error {
	return w.eachKey(ctx, w.follower, Day{}, Day{}, func(keys []Key) error {
		var absent []Key
		err := w.onLeader(ctx, func(ctx context.Context) error {
			counters, err := w.leader.Lookup(ctx, keys)
			for _, c := range counters {
				if c.TTL == 0 && c.Err == nil {
					absent = append(absent, c.Key)
				}
			}
			return err
		})
		if err != nil || len(absent) == 0 {
			return err
		}
		page, err := w.repair(ctx, absent, w.opts.KeepExtra)
		w.report(SyncReport{Extra: page.Extra})
		return err
	})
}

// copyIDs looks twice at an id that the leader is unsure of, because one whose
// write is under way looks the same.
func (w *storeWalk) copyIDs(ctx context.Context) error {
	unsure := map[userID]bool{}
	err := w.copyChosenIDs(ctx, func(id SeenID) bool {
		if id.Unsure && len(unsure) < w.opts.MaxPending {
			unsure[userID{id.User, id.ID}] = true
			return false
		}
		return true
	})
	if err != nil || len(unsure) == 0 {
		return err
	}
	var users []string
	for id := range unsure {
		users = append(users, id.user)
	}
	if err := w.do(ctx, func() error { return w.awaitWrites(users) }); err != nil {
		return err
	}
	return w.copyChosenIDs(ctx, func(id SeenID) bool { return unsure[userID{id.User, id.ID}] })
}

func (w *storeWalk) copyChosenIDs(ctx context.Context, choose func(SeenID) bool) error {
	pages := pager[SeenID]{visit: func(ids []SeenID) error {
		err := w.putIDs(ctx, ids)
		if err == nil {
			w.report(SyncReport{IDs: len(ids)})
		}
		return err
	}}
	err := w.leader.ScanIDs(ctx, func(ids []SeenID) error {
		for _, id := range ids {
			if w.opts.Owns(id.User) && choose(id) {
				if err := pages.add(id); err != nil {
					return err
				}
			}
		}
		w.rest(ctx, len(ids))
		return nil
	})
	if err != nil {
		return err
	}
	return pages.flush()
}
