package quotahttp

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/quota/quota"
)

// A body of unknown length reserves as much again as it has sent, within these
// bounds, and never more than a small share of the user's spare room.
const (
	minAhead   = 256 << 10
	maxAhead   = 64 << 20
	spareShare = 32
)

// begin reserves what the request announces.
func (u *upload) begin() error {
	want, least := u.needs()
	if u.m.opts.Deferred && u.length != 0 && !u.taken {
		want, least = quota.Usage{}, quota.Usage{}
	}
	u.stopUnless(u.reserve(want, least))
	return u.stopped
}

// needs returns the room for the body as it is known so far, and the least that
// will do: a form's boundaries and fields need none once the room runs out.
func (u *upload) needs() (want, least quota.Usage) {
	want = quota.Usage{Files: 1, Bytes: max(u.size(), u.length, u.tus.length)}
	if u.declared != nil {
		want.Files = u.declared.Files
	} else if u.tus.continues {
		want.Files = 0
	}
	least = want
	if u.form != nil {
		least.Bytes = max(u.form.fileBytes(), want.Bytes-maxFormOverhead, min(want.Bytes, 1), u.tus.length)
	}
	return u.growth(want), u.growth(least)
}

// change returns usage less what it replaces. Neither is negative, so it cannot
// overflow.
func (u *upload) change(usage quota.Usage) quota.Usage {
	return quota.Usage{Files: usage.Files - u.replaced.Files, Bytes: usage.Bytes - u.replaced.Bytes}
}

func (u *upload) growth(usage quota.Usage) quota.Usage {
	return atLeast(u.change(usage), quota.Usage{})
}

func atLeast(a, b quota.Usage) quota.Usage {
	return quota.Usage{Files: max(a.Files, b.Files), Bytes: max(a.Bytes, b.Bytes)}
}

func (u *upload) lacks(need quota.Usage) bool {
	return u.stopped == nil && !u.unlimited && atLeast(need, u.held) != u.held
}

// cover makes sure of the room for the body so far, or stops the upload.
func (u *upload) cover() {
	want, least := u.needs()
	if !u.lacks(least) && (u.tight || !u.lacks(want)) {
		return
	}
	want = atLeast(want, u.held)
	if u.size() > u.length {
		ahead, err := u.ahead(want.Bytes)
		if err == nil && ahead > 0 {
			more := quota.Usage{Files: want.Files, Bytes: want.Bytes + ahead}
			err = u.reserve(more, more)
		}
		if !errors.Is(err, quota.ErrOverLimit) {
			u.stopUnless(err)
		}
	}
	if u.lacks(want) {
		u.stopUnless(u.reserve(want, least))
	}
}

// ahead returns how much to reserve beyond need, to spare calls. It looks
// first, so that its guess is not reported as a refusal.
func (u *upload) ahead(need int64) (ahead int64, err error) {
	ahead = min(max(need, minAhead), maxAhead)
	err = u.m.call(u.ctx, func(ctx context.Context) error {
		allowances, err := u.m.client.Remaining(ctx, u.user)
		for _, a := range allowances {
			// A limit that is passed already may be a shadow one.
			if a.Limit.Unit == quota.Bytes && a.Held <= a.Limit.Max-a.Used {
				ahead = min(ahead, (a.Left-(need-u.held.Bytes))/spareShare)
			}
		}
		return err
	})
	return ahead, err
}

// reserve holds want, or else the bytes that are left if least fits in them.
func (u *upload) reserve(want, least quota.Usage) error {
	for tight := false; ; tight = true {
		err := u.m.call(u.ctx, func(ctx context.Context) (err error) {
			if u.reservation != nil {
				return u.reservation.Resize(ctx, want)
			}
			u.reservation, err = u.m.client.Reserve(ctx, u.user, want)
			return err
		})
		if err == nil {
			u.held, u.tight = want, tight
		}
		over, refused := errors.AsType[*quota.LimitError](err)
		if !refused || over.Limit.Unit != quota.Bytes || want.Bytes <= least.Bytes {
			return err
		}
		// That want can never fit does not show that least cannot.
		if over.Left < least.Bytes && (!over.RetryAt.IsZero() || least.Bytes > over.Limit.Max) {
			return err
		}
		want.Bytes = max(over.Left, least.Bytes)
	}
}

// stopUnless lets the upload go on if it got its room, or may fail open.
func (u *upload) stopUnless(err error) {
	switch {
	case err == nil || u.stopped != nil:
	case errors.Is(err, quota.ErrOverLimit):
		u.stopped = err
	case down(err) && u.m.policy == FailOpen:
		u.unlimited = true
		u.m.opts.Logger.WarnContext(u.ctx, "quotahttp: an upload goes on without limits", "user", u.user, "error", err)
	default:
		u.stopped = err
		u.m.opts.Logger.ErrorContext(u.ctx, "quotahttp: an upload's limits could not be checked", "user", u.user, "error", err)
	}
}

// keepLease renews the lease until stop is called. A renewal can fail without
// harm for as long as the lease lasts.
func (u *upload) keepLease() (stop func()) {
	if u.reservation == nil {
		return func() {}
	}
	client, done := u.m.client, make(chan struct{})
	ticker := time.NewTicker(max(u.reservation.Until().Sub(u.began)/4, time.Millisecond))
	var renewing sync.WaitGroup
	renewing.Go(func() {
		defer ticker.Stop()
		for u.refusal() == nil {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			if err := u.m.call(u.ctx, u.reservation.Extend); err != nil && !client.Now().Before(u.reservation.Until()) {
				u.lose(err)
			}
		}
	})
	return func() {
		close(done)
		renewing.Wait()
	}
}

// lose makes an upload whose lease has lapsed ask for room at its next read. It
// is not stopped here: a handler that reads no more may have stored it.
func (u *upload) lose(err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.m.opts.Logger.WarnContext(u.ctx, "quotahttp: an upload lost its lease", "user", u.user, "error", err)
	u.held, u.tight = quota.Usage{}, false
}
