package quota

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// commitIDWindow is how long a store remembers the id that Commit makes up. It
// only has to cover retries, and every upload pays for it in memory.
const commitIDWindow = 15 * time.Minute

// An idSettler is a store that may be unable to settle a lost reply by sending
// the write's id again. A commit then saves itself the cost of an id.
type idSettler interface{ settlesIDs() bool }

// A Reservation is room for an upload, held under a lease. End it with Commit
// or Release; if neither comes, the room returns when the lease lapses. Its
// methods are safe for concurrent use.
type Reservation struct {
	client *Client
	user   string

	mu       sync.Mutex
	hold     Hold
	released bool
	commit   *commit // nil until a commit has counted, or may have
}

type commit struct {
	write  Write
	began  time.Time
	result Result
}

// Reserve holds want for user if it fits all of the user's limits, and
// otherwise returns a [*LimitError]. The upload belongs to the day on which it
// was reserved.
func (c *Client) Reserve(ctx context.Context, user string, want Usage) (r *Reservation, err error) {
	defer c.opts.Observer.end("reserve", c.opts.Observer.begin(), &err)
	r = &Reservation{client: c, user: user}
	if err := r.admit(ctx, want); err != nil {
		return nil, err
	}
	return r, nil
}

// Remaining returns how user stands against each limit, and spends nothing.
func (c *Client) Remaining(ctx context.Context, user string) (allowances []Allowance, err error) {
	defer c.opts.Observer.end("remaining", c.opts.Observer.begin(), &err)
	l, err := c.openLedger(ctx, user, Day{})
	if err != nil || len(l.limits) == 0 {
		return nil, err
	}
	if l.Standing, err = c.store.Standing(ctx, l.window); err != nil {
		return nil, err
	}
	for _, limit := range l.limits {
		allowances = append(allowances, l.allowance(limit, l.window.To, l.window.Now))
	}
	return allowances, nil
}

// openLedger gets user's limits and the window that they span, which ends on
// day, or today if that is zero.
func (c *Client) openLedger(ctx context.Context, user string, day Day) (l ledger, err error) {
	now := c.Now()
	day = cmp.Or(day, DayOf(now))
	if err := cmp.Or(Key{user, day}.Validate(), ctx.Err()); err != nil {
		return l, err
	}
	if c.opts.Limits != nil {
		if l.limits, err = c.opts.Limits(ctx, user); err != nil {
			return l, fmt.Errorf("get the user's limits: %w", err)
		}
	}
	days := 1
	for _, limit := range l.limits {
		if err := limit.validate(c.store.TTL()); err != nil {
			return l, err
		}
		days = max(days, limit.Days)
	}
	l.window = Window{User: user, From: day.AddDays(1 - days), To: day, Now: now}
	return l, Key{user, l.window.From}.Validate()
}

// admit replaces r's hold with one for want, if that fits. The new hold has a
// new id, so that a refusal leaves the old one in place.
func (r *Reservation) admit(ctx context.Context, want Usage) error {
	c, old := r.client, r.hold
	if want.Files < 0 || want.Bytes < 0 {
		return invalidf("cannot reserve %+v, which is negative", want)
	}
	l, err := c.openLedger(ctx, r.user, old.Day)
	if err != nil {
		return err
	}
	hold := Hold{ID: rand.Text(), Day: l.window.To, Amount: want, Until: c.leaseEnd(l.window.Now)}
	var refusal *LimitError
	err = c.store.Reserve(ctx, l.window, hold, func(s Standing) bool {
		if l.Standing = s; old.ID != "" {
			l.Holds = slices.DeleteFunc(slices.Clone(s.Holds), func(h Hold) bool { return h.ID == old.ID })
		}
		refusal = l.refusal(want)
		return refusal == nil || c.opts.Shadow
	})
	if err != nil {
		return err
	}
	if refusal != nil {
		if report := c.opts.Observer.Refusal; report != nil {
			report(refusal, c.opts.Shadow)
		}
		if !c.opts.Shadow {
			return refusal
		}
		c.opts.Logger.InfoContext(ctx, "quota: shadow mode granted a reservation", "user", r.user, "refusal", refusal)
	}
	r.hold = hold
	if old.ID != "" {
		if err := c.store.Release(ctx, r.user, old.ID); err != nil {
			c.opts.Logger.WarnContext(ctx, "quota: a replaced hold stays until it lapses", "user", r.user, "error", err)
		}
	}
	return nil
}

func (c *Client) leaseEnd(now time.Time) time.Time {
	return now.Add(c.opts.Lease + time.Millisecond - 1).Truncate(time.Millisecond)
}

// Until returns when the lease lapses.
func (r *Reservation) Until() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.hold.Until
}

// Resize changes the room held to want and renews the lease. After a
// [*LimitError] the reservation is as it was.
func (r *Reservation) Resize(ctx context.Context, want Usage) (err error) {
	defer r.client.opts.Observer.end("resize", r.client.opts.Observer.begin(), &err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkOpen(ctx); err != nil {
		return err
	}
	return r.admit(ctx, want)
}

// Extend renews the lease. Once it has lapsed, others may have taken the room,
// so the limits are checked again.
func (r *Reservation) Extend(ctx context.Context) (err error) {
	c := r.client
	defer c.opts.Observer.end("extend", c.opts.Observer.begin(), &err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkOpen(ctx); err != nil {
		return err
	}
	if now := c.Now(); now.Before(r.hold.Until) {
		renewed := r.hold
		renewed.Until = c.leaseEnd(now)
		if err := c.store.Reserve(ctx, Window{r.user, renewed.Day, renewed.Day, now}, renewed, nil); err != nil {
			return err
		}
		if c.Now().Before(r.hold.Until) { // the renewal came in time
			r.hold = renewed
			return nil
		}
	}
	return r.admit(ctx, r.hold.Amount)
}

func (r *Reservation) checkOpen(ctx context.Context) error {
	if r.released || r.commit != nil {
		return invalidf("the reservation has ended")
	}
	return ctx.Err()
}

// Commit counts actual, frees the room and returns the new total of the
// reservation's day. It records what happened, so it counts even if actual is
// more than was reserved, or the lease has ended. It is safe to repeat: the
// first call that may have counted fixes the amount.
func (r *Reservation) Commit(ctx context.Context, actual Usage) (Usage, error) {
	result := r.CommitAs(ctx, "", actual)
	return result.Total, result.Err
}

// CommitAs is Commit under an event id, for an upload that a client may send
// again. If the id has counted already, it only frees the room.
func (r *Reservation) CommitAs(ctx context.Context, id string, actual Usage) (result Result) {
	c := r.client
	defer c.opts.Observer.end("commit", c.opts.Observer.begin(), &result.Err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.commit != nil {
		return r.repeatCommit(ctx)
	}
	if actual.Files < 0 || actual.Bytes < 0 {
		return Result{Err: invalidf("cannot commit %+v, which is negative", actual)}
	}
	if err := cmp.Or(validateID(id), ctx.Err()); err != nil {
		return Result{Err: err}
	}
	w := Write{Key: Key{r.user, r.hold.Day}, Delta: actual, ID: id, IDWindow: c.opts.IDWindow, HoldID: r.hold.ID}
	if settler, ok := c.store.(idSettler); id == "" && (!ok || settler.settlesIDs()) {
		w.ID, w.IDWindow = r.hold.ID, commitIDWindow
	}
	began := c.Now()
	result = c.store.Add(ctx, w)
	if result.Err == nil || errors.Is(result.Err, ErrOutcomeUnknown) {
		r.commit = &commit{w, began, result}
	}
	return result
}

// repeatCommit tries to settle a commit whose outcome is unknown, while the
// store surely remembers its id.
func (r *Reservation) repeatCommit(ctx context.Context) Result {
	c := r.commit
	if c.result.Err != nil && c.write.ID != "" && r.client.Now().Sub(c.began) < c.write.IDWindow/2 {
		if result := r.client.store.Add(ctx, c.write); result.Err == nil {
			c.result = result
		}
	}
	return c.result
}

// Release frees the room without counting anything. It is safe to repeat, and
// does nothing after a commit, so it can be deferred. A commit whose outcome
// is unknown keeps the room until the lease lapses, as it may yet arrive.
func (r *Reservation) Release(ctx context.Context) (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.released || r.commit != nil {
		return nil
	}
	defer r.client.opts.Observer.end("release", r.client.opts.Observer.begin(), &err)
	err = r.client.store.Release(ctx, r.user, r.hold.ID)
	r.released = err == nil
	return err
}
