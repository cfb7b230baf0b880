package mirror

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/pace"
)

// ErrNoFollower is the error of a sync in a mode that does not mirror.
var ErrNoFollower = errors.New("no store follows")

// A Report has the fields of quota.SyncReport.
type Report struct{ Counters, Copied, Extra, Damaged, IDs int }

func (r Report) plus(page Report) Report {
	return Report{r.Counters + page.Counters, r.Copied + page.Copied, r.Extra + page.Extra, r.Damaged + page.Damaged, r.IDs + page.IDs}
}

// Sync makes the follower equal to the leader.
func (p *Pair) Sync(ctx context.Context) (report Report, err error) {
	r := p.roles.Load()
	if !r.Mirrors {
		return report, ErrNoFollower
	}
	p.lastSync.Store(&Report{})
	pass := r.mirror.newPass(func(page Report) {
		report = report.plus(page)
		p.lastSync.Store(new(report))
	})
	err = inOrder(ctx, pass.mend, pass.copyIDs, pass.clearExtra, func(ctx context.Context) error { return pass.copyCounters(ctx, 0, 0) }, pass.mend)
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

// A pass goes through a whole store at [Options.SyncRate].
type pass struct {
	*mirror
	report func(page Report)
	next   time.Time
}

func (m *mirror) newPass(report func(page Report)) *pass {
	return &pass{mirror: m, report: report}
}

// throttle waits until n more items are due. It saves up no time for a burst.
func (w *pass) throttle(ctx context.Context, n int) {
	if w.opts.SyncRate > 0 {
		pace.Sleep(ctx, time.Until(w.next))
		w.next = time.Now().Add(time.Duration(n) * time.Second / time.Duration(w.opts.SyncRate))
	}
}

// eachKey takes only the keys from a scan, whose values live writes outdate.
func (w *pass) eachKey(ctx context.Context, store Store, from, to driver.Day, visit func([]Key) error) error {
	return repage(func(yield func([]Key) error) error { return store.ScanKeys(ctx, from, to, yield) }, func(keys []Key) error {
		w.throttle(ctx, len(keys))
		return visit(keys)
	})
}

func (w *pass) copyCounters(ctx context.Context, from, to driver.Day) error {
	return w.eachKey(ctx, w.leader, from, to, func(keys []Key) error {
		page, err := w.repair(ctx, keys, true)
		page.Extra = 0 // those expired since the scan
		w.report(page)
		return err
	})
}

// clearExtra deals with the counters that only the follower has.
func (w *pass) clearExtra(ctx context.Context) error {
	return w.eachKey(ctx, w.follower, 0, 0, func(keys []Key) error {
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
		w.report(Report{Extra: page.Extra})
		return err
	})
}

// copyIDs looks twice at an id that the leader is unsure of, because one whose
// write is under way looks the same.
func (w *pass) copyIDs(ctx context.Context) error {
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

func (w *pass) copyChosenIDs(ctx context.Context, choose func(SeenID) bool) error {
	return repage(func(yield func([]SeenID) error) error {
		return w.leader.ScanIDs(ctx, func(ids []SeenID) error {
			defer w.throttle(ctx, len(ids))
			return yield(slices.DeleteFunc(ids, func(id SeenID) bool { return !w.opts.Owns(id.User) || !choose(id) }))
		})
	}, func(ids []SeenID) error {
		err := w.putIDs(ctx, ids)
		if err == nil {
			w.report(Report{IDs: len(ids)})
		}
		return err
	})
}
