package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"
)

// ErrBehind is returned by [Switch.SetMode] when the store that would take the
// lead differs from the leader, or cannot be shown not to. The mode is as it was.
var ErrBehind = errors.New("the store that would lead may be behind")

var (
	errModeChanged = errors.New("the mode has changed")
	errOverruled   = errors.New("a forced change of mode took over")
)

// maxPause limits how long the follower can hold up writes when it takes the
// lead.
const maxPause = 2 * time.Second

// SetMode is [Switch.SetModeContext] with no way to give up.
func (s *Switch) SetMode(mode Mode) error { return s.SetModeContext(context.Background(), mode) }

// SetModeContext changes the mode under live traffic.
//
// Before the lead changes, it compares every counter and copies the event ids,
// which takes about as long as a [Switch.Sync] and holds up nobody. It returns
// [ErrBehind] if the stores differ or either fails. Then writes pause while the
// last of them and the open reservations reach the new leader.
func (s *Switch) SetModeContext(ctx context.Context, mode Mode) error {
	return s.changeMode(ctx, mode, false)
}

// ForceMode is SetModeContext for when the leader is down or has lost data. It
// compares nothing, and gives up what cannot reach the new leader in a few
// seconds. It still waits for the writes under way, until ctx ends.
func (s *Switch) ForceMode(ctx context.Context, mode Mode) error {
	return s.changeMode(ctx, mode, true)
}

func (s *Switch) interruptChange(cause error) {
	if cancel := s.cancelChange.Load(); cancel != nil {
		(*cancel)(cause)
	}
}

func (s *Switch) changeMode(ctx context.Context, to Mode, force bool) error {
	if err := cmp.Or(to.validate(), ctx.Err()); err != nil {
		return err
	}
	if force {
		s.interruptChange(errOverruled)
	}
	if err := s.changing.take(ctx); err != nil {
		return err
	}
	defer s.changing.give()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	s.cancelChange.Store(&cancel)
	if s.traffic.isClosed() {
		return ErrClosed
	}

	from := s.roles.Load()
	switch {
	case to == from.mode:
		return nil
	case to.lead() == from.mode.lead():
		s.enterMode(to)
		if from.mirror != nil {
			from.mirror.retire(errModeChanged)
		}
	default:
		if err := s.changeLead(ctx, from, to, force); err != nil {
			return cmp.Or(context.Cause(ctx), fmt.Errorf("%w: %w", ErrBehind, err))
		}
	}
	s.stats.logger.Info("quota: the mode has changed", "from", from.mode, "to", to, "forced", force)
	return nil
}

func (s *Switch) changeLead(ctx context.Context, from *switchRoles, to Mode, force bool) (err error) {
	h := &handover{Switch: s, mirror: from.mirror, to: to}
	if h.mirror == nil {
		// The other store has to follow before it can lead.
		h.mirror = s.startMirror(from.mode)
		s.roles.Store(&switchRoles{from.mode, from.leader, h.mirror})
		defer func() {
			if err != nil {
				s.roles.Store(from)
				h.mirror.stop(errModeChanged)
			}
		}()
	}
	if force {
		return h.forced(ctx)
	}
	return h.checked(ctx)
}

// A handover gives the lead to the follower of a mirror.
type handover struct {
	*Switch
	mirror *mirror
	to     Mode
}

func (h *handover) checked(ctx context.Context) error {
	m := h.mirror
	if err := m.mend(ctx); err != nil {
		return err
	}
	began := time.Now()
	walk := m.newWalk(func(SyncReport) {})
	if err := inOrder(ctx, m.settle, walk.verify, walk.copyIDs, m.mend, m.settle, h.copyHolds); err != nil {
		return err
	}
	return within(ctx, h.opts.Timeout, func(draining context.Context) error {
		return h.traffic.fence(draining, []stripe{everyone}, func() error {
			return within(ctx, maxPause, func(ctx context.Context) error {
				return h.finish(ctx, func() error { return m.failedSince(began) })
			})
		})
	})
}

func (h *handover) forced(ctx context.Context) error {
	m := h.mirror
	unmended := within(ctx, maxPause, m.mend)
	_ = within(ctx, maxPause, h.copyHolds) // a head start on what follows
	return h.traffic.fence(ctx, []stripe{everyone}, func() error {
		// The sender may first have to give up on the old leader.
		err := cmp.Or(within(ctx, h.opts.Timeout+maxPause, m.drain), unmended)
		if err == nil {
			err = within(ctx, maxPause, func(ctx context.Context) error {
				return h.finish(ctx, func() error { return nil })
			})
		}
		if err == nil || ctx.Err() != nil {
			return err
		}
		_ = within(ctx, maxPause, h.copyHolds) // err says enough
		h.stats.logger.Warn("quota: the lead is forced on a store that may lack writes", "error", err)
		h.swap()
		return nil
	})
}

func (h *handover) copyHolds(ctx context.Context) error { return h.holds.copyTo(ctx, h.mirror) }

// finish swaps the roles once nothing is on its way to the follower, if approve
// agrees. Writes are paused.
func (h *handover) finish(ctx context.Context, approve func() error) error {
	m := h.mirror
	for m.isBehind() {
		if err := m.mend(ctx); err != nil {
			return err
		}
	}
	if err := h.copyHolds(ctx); err != nil {
		return err
	}
	// A Sync may be running. A copy of its that was cut short could land after
	// the first writes to the new leader, so the mirror ends between two jobs.
	err := m.whileSenderRests(ctx, func() error {
		err := cmp.Or(m.queue.currentOutage(), approve())
		if err == nil {
			m.cancel(errModeChanged)
		}
		return err
	})
	if err == nil {
		h.swap()
	}
	return err
}

// swap changes the roles. Writes are paused.
func (h *handover) swap() {
	h.mirror.stop(errModeChanged)
	h.holds.leadChanged()
	h.enterMode(h.to)
	if next := h.roles.Load().mirror; next != nil {
		next.mendLater(h.mirror.doubtfulKeys(), ErrOutcomeUnknown)
	}
}

// verify fails at the first of the leader's counters that the follower has
// wrong. Nothing less finds a follower that lost writes it had acknowledged, as
// a restarted Redis does.
func (w *storeWalk) verify(ctx context.Context) error {
	return w.eachKey(ctx, w.leader, Day{}, Day{}, func(keys []Key) error {
		differences, err := w.differences(ctx, keys)
		for _, p := range differences {
			if !p.isExtra() { // which has expired since the scan
				return fmt.Errorf("for %q on %s it has %+v, and the leader %+v: sync it first",
					p.leading.User, p.leading.Day, p.following.Usage, p.leading.Usage)
			}
		}
		return err
	})
}

// failedSince returns an error if a check of the follower that began then can no
// longer be trusted.
func (m *mirror) failedSince(began time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failedAt.After(began) || time.Since(m.unansweredAt) < m.opts.Settle {
		return errors.New("it failed while it was being checked: try again")
	}
	return nil
}
