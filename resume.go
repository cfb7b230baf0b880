package quota

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
)

// ErrIDUsed is returned for a named reservation that has been committed. More
// room under its id would be an upload that does not count.
var ErrIDUsed = driver.ErrIDUsed

// ReserveAs is Reserve for an upload that may end in another process, which
// finds it with [Client.Resume]. id is the service's name for one upload of
// this user, and can be any text. A lease of 0 is [Options.Lease], and the most
// is 7 days.
//
// A repeat holds the room once: it resizes the reservation to want, and never
// shortens its lease. For [Options.IDWindow] after a commit it fails with
// [ErrIDUsed], so a second upload to the same place needs another id.
func (c *Client) ReserveAs(ctx context.Context, user, id string, want Usage, lease time.Duration) (r *Reservation, err error) {
	defer c.opts.Observer.end("reserve", c.opts.Observer.begin(), &err)
	if lease < 0 || lease > max(holds.MaxLease, c.opts.Lease) {
		return nil, invalidf("the lease is %s, and must be from 0 to %s", lease, holds.MaxLease)
	}
	if r, err = c.named(ctx, user, id, lease); err != nil {
		return nil, err
	}
	if err := r.admitNamed(ctx, want); err != nil {
		return nil, err
	}
	return r, nil
}

// Resume returns the reservation that [Client.ReserveAs] made under id, in any
// process. It succeeds also if that has been committed, has lapsed or was never
// made, and checks no limit. Its Commit counts under the event id id, and so
// once within [Options.IDWindow], however many processes call it.
//
// If the lease has ended, the upload counts on the day of its commit. Once the
// store has dropped the reservation, Until is zero and Extend fails.
func (c *Client) Resume(ctx context.Context, user, id string) (r *Reservation, err error) {
	defer c.opts.Observer.end("resume", c.opts.Observer.begin(), &err)
	if r, err = c.named(ctx, user, id, 0); err != nil {
		return nil, err
	}
	l := ledger{window: c.todayOf(user)}
	if len(c.opts.WarnAt) > 0 {
		if limited, err := c.openLedger(ctx, user, Day{}); err == nil {
			l = limited
		} else { // the upload must still count
			c.opts.Logger.WarnContext(ctx, "quota: a commit will give no warnings", "user", user, "error", err)
		}
	}
	if l.Days, err = r.find(ctx, l.window); err != nil {
		return nil, err
	}
	r.ledger = &l
	return r, nil
}

func (c *Client) named(ctx context.Context, user, id string, lease time.Duration) (*Reservation, error) {
	if id == "" {
		return nil, invalidf("the upload's id is empty")
	}
	r := &Reservation{client: c, user: user, name: holds.Name(id), eventID: holds.EventID(id, maxIDBytes), lease: cmp.Or(lease, c.opts.Lease)}
	return r, cmp.Or(Key{user, c.Today()}.Validate(), ctx.Err())
}

func (c *Client) todayOf(user string) Window {
	now := c.Now()
	return Window{user, DayOf(now), DayOf(now), now}
}

// find takes r's hold from the store, as another process may have changed it, and
// returns the days of w.
func (r *Reservation) find(ctx context.Context, w Window) ([]Usage, error) {
	room, err := r.client.holds.FindHolds(ctx, HoldQuery{Window: w, Name: r.name})
	if err != nil {
		return nil, err
	}
	r.alone = room.Alone && room.Own.ID != ""
	r.foundOn = DayOf(w.Now)
	if room.Own.ID != "" {
		r.keep(room.Own)
	} else {
		r.hold.Until = time.Time{} // It has been released or lost. Extend can still use the amount.
	}
	return room.Days, nil
}

// ownDay returns the day of a hold that has not lapsed, or else the zero Day.
func (r *Reservation) ownDay() Day {
	if r.hold.Until.After(r.client.Now()) {
		return r.hold.Day
	}
	return Day{}
}

// resizeNamed keeps the amount if want is nil.
func (r *Reservation) resizeNamed(ctx context.Context, want *Usage) error {
	today := r.client.todayOf(r.user)
	if _, err := r.find(ctx, today); err != nil {
		return err
	}
	if want != nil || r.hold.ID != "" {
		return r.admitNamed(ctx, *cmp.Or(want, &r.hold.Amount))
	}
	// All that is left to ask is whether it has gone because it was committed.
	p := r.placement(today, today.From, Usage{})
	p.Admit = func(Room) bool { return false }
	_, err := r.client.holds.PlaceHold(ctx, p)
	return cmp.Or(r.explain(err), invalidf("the reservation is gone, and its size with it; call Resize"))
}

// errOtherDay is for a name that turns out to have a hold from an earlier day.
var errOtherDay = errors.New("the reservation is from another day")

// admitNamed is admit for a hold that the store may have already. Which days the limits
// look at depends on that hold. Nearly always there is none or it is from today, so the
// first try takes that for granted and spares a round trip.
func (r *Reservation) admitNamed(ctx context.Context, want Usage) error {
	err := r.tryNamed(ctx, want, r.hold.ID == "")
	if errors.Is(err, errOtherDay) {
		err = r.tryNamed(ctx, want, false)
	}
	return r.explain(err)
}

func (r *Reservation) tryNamed(ctx context.Context, want Usage, guessesDay bool) error {
	c := r.client
	l, err := c.openLedger(ctx, r.user, r.ownDay())
	if err == nil && !c.Complete(l.window.From) && (!r.surelyHolds(r.hold) || beyond(want, r.hold.Amount) != Usage{}) {
		l, err = c.openLedger(ctx, r.user, Day{}) // the room on its own day can no longer be told
	}
	if err != nil {
		return err
	}
	return r.place(ctx, l, want, guessesDay)
}

func (r *Reservation) explain(err error) error {
	if errors.Is(err, ErrIDUsed) {
		return fmt.Errorf("%w: %q", err, r.eventID)
	}
	return err
}

// namedTarget returns the day on which a named upload counts, and the [Write.HoldID].
func (r *Reservation) namedTarget(ctx context.Context) (day Day, holdID string) {
	c := r.client
	if today := c.Today(); r.foundOn != today || r.hold.ID != "" && r.hold.Day != today && r.ownDay().IsZero() {
		// The day depends on what other processes have done to the hold since. If the
		// store cannot say, the upload must still count.
		_, _ = r.find(ctx, c.todayOf(r.user))
	}
	// Given the hold's own id, a store need not read all of the user's holds to find it.
	holdID = r.name
	if r.alone {
		holdID = r.hold.ID
	}
	return cmp.Or(r.ownDay(), c.Today()), holdID
}
