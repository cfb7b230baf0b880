package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/text"
)

// ErrNoFollower is the error of a sync in a mode that does not mirror.
var ErrNoFollower = errors.New("no store follows")

// ErrUnknownCounts is the error of a sync that needs a [share.Resolution].
var ErrUnknownCounts = errors.New("the following store has counts of unknown origin")

// A Report has the fields of quota.SyncReport.
type Report struct{ Counters, Copied, Extra, Damaged, IDs, Shared, Adopted, Refused, Unsure int }

func (r Report) plus(page Report) Report {
	return Report{
		r.Counters + page.Counters, r.Copied + page.Copied, r.Extra + page.Extra, r.Damaged + page.Damaged, r.IDs + page.IDs,
		r.Shared + page.Shared, r.Adopted + page.Adopted, r.Refused + page.Refused, r.Unsure + page.Unsure,
	}
}

// Sync gives the follower all that it lacks of the leader's.
func (p *Pair) Sync(ctx context.Context, resolution share.Resolution) (report Report, err error) {
	r := p.roles.Load()
	if !r.Mirrors {
		return report, ErrNoFollower
	}
	p.lastSync.Store(&Report{})
	w := r.mirror.newPass(func(page Report) {
		report = report.plus(page)
		p.lastSync.Store(new(report))
	})
	w.resolution = resolution
	if err := inOrder(ctx, w.announceInSender, w.mend, w.rejoin); err != nil {
		return report, err
	}
	refused, losses := p.refused.Load(), p.losses.Load()
	if err := inOrder(ctx, w.copyIDs, w.checkExtra, func(ctx context.Context) error { return w.copyCounters(ctx, fromTotals, 0) }); err != nil {
		return report, err
	}
	_ = w.dropCommittedElsewhere(ctx) // A store that fails here fails the next step too.
	if err := inOrder(ctx, w.copyHolds, w.rejoin); err != nil {
		return report, err
	}
	if n := p.refused.Load() - refused; n > 0 {
		return report, fmt.Errorf("%w, in %s: %s", ErrUnknownCounts, text.Plural(n, "counter"), *p.lastRefusal.Load())
	}
	if p.losses.Load() != losses {
		return report, fmt.Errorf("%w: a store lost its data during the sync", driver.ErrUnavailable)
	}
	if p.keepsShares() {
		if err := within(ctx, p.opts.Timeout, func(ctx context.Context) error { return p.join(ctx, share.Settled) }); err != nil {
			return report, err
		}
	}
	w.inStep.Store(true)
	if report.Shared+report.Extra == 0 && w.ctx.Err() == nil {
		p.setLed(1-r.Lead, false)
	}
	return report, w.mend(ctx)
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
	throttle
	resolution share.Resolution
	report     func(page Report)
}

func (m *mirror) newPass(report func(page Report)) *pass {
	return &pass{mirror: m, throttle: throttle{rate: m.opts.SyncRate}, report: report}
}

// rejoin finds out whether the stores are still those that were linked.
func (p *Pair) rejoin(ctx context.Context) error {
	if !p.keepsShares() {
		return nil
	}
	return within(ctx, p.opts.Timeout, func(ctx context.Context) error { return p.join(ctx, "") })
}

func (w *pass) copyCounters(ctx context.Context, from, to driver.Day) error {
	return w.eachKey(ctx, w.leader, from, to, func(keys []Key) error {
		page, err := w.repair(ctx, keys, share.Rules{Resolution: w.resolution, KeepExtra: true})
		page.Extra = 0 // those expired since the scan
		w.report(page)
		return err
	})
}

// checkExtra deals with the counters that only the follower has.
func (w *pass) checkExtra(ctx context.Context) error {
	return w.eachExtraKey(ctx, func(keys []Key) error {
		page, err := w.repair(ctx, keys, share.Rules{Resolution: w.resolution, KeepExtra: w.opts.KeepExtra})
		w.report(Report{Extra: page.Extra, Refused: page.Refused})
		return err
	})
}

// eachExtraKey passes visit the keys of the follower that the leader lacks.
func (w *pass) eachExtraKey(ctx context.Context, visit func([]Key) error) error {
	return w.eachKey(ctx, w.follower, fromTotals, 0, func(keys []Key) error {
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
		return visit(absent)
	})
}

// copyIDs looks twice at an id whose write is unknown to the leader, because one whose
// write is under way looks the same.
func (w *pass) copyIDs(ctx context.Context) error {
	unknown := map[driver.UserID]bool{}
	err := w.copyChosenIDs(ctx, func(id driver.SeenID) bool {
		if id.Unknown && len(unknown) < w.opts.MaxPending {
			unknown[id.UserID] = true
			return false
		}
		return true
	})
	if err != nil || len(unknown) == 0 {
		return err
	}
	var users []string
	for id := range unknown {
		users = append(users, id.User)
	}
	if err := w.do(ctx, func() error { return w.awaitWrites(users) }); err != nil {
		return err
	}
	return w.copyChosenIDs(ctx, func(id driver.SeenID) bool { return unknown[id.UserID] })
}

func (w *pass) copyChosenIDs(ctx context.Context, choose func(driver.SeenID) bool) error {
	return repage(func(yield func([]driver.SeenID) error) error {
		return w.leader.ScanIDs(ctx, func(ids []driver.SeenID) error {
			defer w.wait(ctx, len(ids))
			return yield(slices.DeleteFunc(ids, func(id driver.SeenID) bool { return !w.manages(id.User) || !choose(id) }))
		})
	}, func(ids []driver.SeenID) error {
		err := w.putIDs(ctx, ids)
		if err == nil {
			w.report(Report{IDs: len(ids)})
		}
		return err
	})
}
