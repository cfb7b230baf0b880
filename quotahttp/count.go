package quotahttp

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
)

// maxBacklog bounds the memory that an outage can take.
const maxBacklog = 10_000

// A charge is an accepted upload on its way into the counters.
type charge struct {
	event quota.Event
	// replayID, unless empty, is remembered as having counted too.
	replayID string
	send     func(context.Context) error // safe to repeat
	err      error
}

// count tries once before the request ends, and after that in the
// background. If it gives up, the room stays held until the lease lapses.
func (m *Middleware) count(ctx context.Context, reservation *quota.Reservation, c *charge) {
	id := c.event.ID
	c.event.ID = cmp.Or(id, rand.Text())
	c.send = func(ctx context.Context) (err error) {
		if delta := c.event.Delta; reservation != nil && delta == atLeast(delta, quota.Usage{}) {
			err = reservation.CommitAs(ctx, id, delta).Err
		} else if _, err = m.client.Apply(ctx, []quota.Event{c.event}); err == nil {
			m.release(ctx, reservation, c.event.User)
		}
		if err == nil && c.replayID != "" {
			if _, err := m.client.Apply(ctx, []quota.Event{{User: c.event.User, At: c.event.At, ID: c.replayID}}); err != nil {
				m.opts.Logger.WarnContext(ctx, "quotahttp: a replay of an upload may count as an empty file", "user", c.event.User, "error", err)
			}
		}
		return err
	}
	if !m.try(ctx, c) || !m.retryLater(ctx, c) {
		m.report(ctx, c)
	}
}

func (m *Middleware) release(ctx context.Context, reservation *quota.Reservation, user string) {
	if reservation == nil {
		return
	}
	if err := m.call(ctx, reservation.Release); err != nil {
		m.opts.Logger.WarnContext(ctx, "quotahttp: an upload that has ended holds its room until the lease lapses", "user", user, "error", err)
	}
}

// try reports whether another try is called for.
func (m *Middleware) try(ctx context.Context, c *charge) bool {
	err := m.call(ctx, c.send)
	// A later failure does not undo a write that may have counted.
	if err == nil || !errors.Is(c.err, quota.ErrOutcomeUnknown) {
		c.err = err
	}
	return down(err) && !errors.Is(err, quota.ErrClosed)
}

func (m *Middleware) retryLater(ctx context.Context, c *charge) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.backlog == maxBacklog || m.closing.Err() != nil {
		return false
	}
	m.backlog++
	m.background.Go(func() {
		// If the process dies now, this line is all that is left of the count.
		m.log(ctx, slog.LevelWarn, "quotahttp: an upload is not counted yet", c)
		patience, cancel := context.WithTimeout(m.closing, m.opts.RetryFor)
		defer cancel()
		backoff := pace.Backoff{First: 100 * time.Millisecond, Longest: 2 * time.Second}
		for {
			last := !backoff.Wait(patience)
			if !m.try(ctx, c) || last {
				break
			}
		}
		if c.err == nil {
			m.log(ctx, slog.LevelInfo, "quotahttp: an upload was counted late", c)
		}
		m.report(ctx, c)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.backlog--
	})
	return true
}

// report makes it known if c has failed.
func (m *Middleware) report(ctx context.Context, c *charge) {
	if c.err == nil {
		return
	}
	m.log(ctx, slog.LevelError, "quotahttp: gave up counting an upload", c)
	if m.opts.OnLost != nil {
		m.opts.OnLost(c.event, c.err)
	}
}

func (m *Middleware) log(ctx context.Context, level slog.Level, message string, c *charge) {
	e := c.event
	m.opts.Logger.Log(ctx, level, message,
		"user", e.User, "at", e.At, "files", e.Delta.Files, "bytes", e.Delta.Bytes, "id", e.ID, "error", c.err)
}
