package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
)

// ErrBehind is the error of a change of lead that is refused.
var ErrBehind = errors.New("the store that would lead may be behind")

var (
	errModeChanged = errors.New("the mode has changed")
	errOverruled   = errors.New("a forced change of mode took over")
)

// maxPause limits how long the follower can hold up writes when it takes the
// lead.
const maxPause = 2 * time.Second

func (p *Pair) interruptChange(cause error) {
	if cancel := p.cancelChange.Load(); cancel != nil {
		(*cancel)(cause)
	}
}

// ChangeMode returns the mode that it found.
func (p *Pair) ChangeMode(ctx context.Context, to Mode, force bool) (Mode, error) {
	if err := ctx.Err(); err != nil {
		return Mode{}, err
	}
	if force {
		p.interruptChange(errOverruled)
	}
	if err := p.changing.lock(ctx); err != nil {
		return Mode{}, err
	}
	defer p.changing.unlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	p.cancelChange.Store(&cancel)

	from := p.roles.Load()
	switch {
	case p.closed.Load():
		return from.Mode, driver.ErrClosed
	case to.Lead != from.Lead:
		if err := p.changeLead(ctx, from, to, force); err != nil {
			return from.Mode, cmp.Or(context.Cause(ctx), fmt.Errorf("%w: %w", ErrBehind, err))
		}
	case to != from.Mode:
		p.enterMode(to)
		if from.mirror != nil {
			from.mirror.drainAndStop(errModeChanged)
		}
	}
	pace.Wake(p.wakeJoiner)
	return from.Mode, nil
}

func (p *Pair) changeLead(ctx context.Context, from *roles, to Mode, force bool) (err error) {
	m := from.mirror
	if m == nil {
		// The other store has to follow before it can lead.
		m = p.startMirror(from.Lead)
		p.roles.Store(&roles{from.Mode, m})
		defer func() {
			if err != nil {
				p.roles.Store(from)
				m.stop(errModeChanged)
			}
		}()
	}
	defer p.holds.watch()()
	if force {
		return m.forceOver(ctx, to)
	}
	return m.handOver(ctx, to)
}

func (m *mirror) handOver(ctx context.Context, to Mode) error {
	if err := m.mend(ctx); err != nil {
		return err
	}
	if err := m.rejoin(ctx); err != nil {
		return err
	}
	began, refused, losses := time.Now(), m.refused.Load(), m.losses.Load()
	pass := m.newPass(func(Report) {})
	if err := inOrder(ctx, m.settle, pass.verify, pass.copyIDs, m.mend, m.settle, m.copyHolds, m.copyChangedHolds, m.rejoin); err != nil {
		return err
	}
	approve := func() error {
		if m.failedSince(began) || m.refused.Load() != refused || m.losses.Load() != losses {
			return errors.New("it failed while it was being checked: try again")
		}
		m.inStep.Store(true)
		return nil
	}
	return within(ctx, m.opts.Timeout, func(draining context.Context) error {
		return m.fence.PauseAll(draining, func() error {
			return within(ctx, maxPause, func(ctx context.Context) error { return m.finish(ctx, to, approve) })
		})
	})
}

func (m *mirror) forceOver(ctx context.Context, to Mode) error {
	unmended := within(ctx, maxPause, m.mend)
	unmended = cmp.Or(unmended, within(ctx, maxPause, m.copyHolds))
	return m.fence.PauseAll(ctx, func() error {
		// The sender may first have to give up on the old leader.
		err := cmp.Or(within(ctx, m.opts.Timeout+maxPause, m.drain), unmended)
		if err == nil {
			err = within(ctx, maxPause, func(ctx context.Context) error {
				return m.finish(ctx, to, func() error { return nil })
			})
		}
		if err == nil || ctx.Err() != nil {
			return err
		}
		_ = within(ctx, maxPause, m.copyOwnHolds) // err says enough
		m.opts.Logger.Warn("quota: the lead is forced on a store that may lack writes", "error", err)
		m.swap(to)
		return nil
	})
}

// finish swaps the roles once nothing is on its way to the follower, if approve
// agrees. Writes are paused.
func (m *mirror) finish(ctx context.Context, to Mode, approve func() error) error {
	for m.isBehind() {
		if err := m.mend(ctx); err != nil {
			return err
		}
	}
	if err := m.copyChangedHolds(ctx); err != nil {
		return err
	}
	// A Sync may be running. A copy of its that was cut short could land after
	// the first writes to the new leader, so the mirror ends between two jobs.
	err := m.whileSenderIdle(ctx, func() error {
		err := cmp.Or(m.outage.Err(), approve())
		if err == nil {
			m.cancel(errModeChanged)
		}
		return err
	})
	if err == nil {
		m.swap(to)
	}
	return err
}

// swap changes the roles. Writes are paused.
func (m *mirror) swap(to Mode) {
	m.stop(errModeChanged)
	hadOwn := m.followerLed(m.lead)
	m.enterMode(to)
	m.setLed(m.lead, !m.inStep.Load() || m.lacksAcknowledged())
	if next := m.roles.Load().mirror; next != nil {
		next.inStep.Store(!hadOwn && m.inStep.Load())
		next.mendLater(m.keysToRecheck(), driver.ErrOutcomeUnknown)
	}
}

// verify fails at the first of the leader's counters that the follower has
// wrong. Nothing less finds a follower that lost writes it had acknowledged, as
// a restarted Redis does.
func (w *pass) verify(ctx context.Context) error {
	if w.isPooled() { // it would differ again at once
		refused := w.refused.Load()
		if err := w.copyCounters(ctx, fromTotals, 0); err != nil || w.refused.Load() == refused {
			return err
		}
		return fmt.Errorf("%s: sync it first", *w.lastRefusal.Load())
	}
	return w.eachKey(ctx, w.leader, fromTotals, 0, func(keys []Key) error {
		return w.do(ctx, func() error {
			comparisons, err := w.compare(keys, unasked)
			var right []comparison
			for _, c := range comparisons {
				c.Write = false
				if !c.isBehind() {
					right = append(right, c)
				} else if !w.isPending(c.lead.Key) {
					return fmt.Errorf("%s: sync it first", c)
				}
			}
			if err == nil {
				_, err = w.carryOut(right) // reports what is unsure, while that can be known
			}
			return err
		})
	})
}

// failedSince reports whether a check of the follower that began then can no
// longer be trusted.
func (m *mirror) failedSince(began time.Time) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failedAt.After(began) || time.Since(m.unansweredAt) < m.opts.Settle
}
