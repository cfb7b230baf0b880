package quota

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A named reservation is three things in the store:
//
//   - A hold whose id starts with a hash of the name, so any process finds it.
//     The rest sorts by time, and is new after a lapse: some process may be about
//     to sweep the lapsed hold by its id.
//   - The commit, an event with the name as its id.
//   - Markers of that commit, since a Store can look at an event id only by
//     claiming it. A marker is another id, which the commit puts as unknown. A
//     write of nothing under it succeeds until then, and is unknown afterwards.

// ErrIDUsed is returned for a named reservation that has been committed. More
// room under its id would be an upload that does not count.
var ErrIDUsed = errors.New("upload id has been used")

const (
	// maxLease is as long as a presigned URL of S3 can last. Redis keeps a user's
	// holds no longer after the latest one was placed.
	maxLease = 7 * 24 * time.Hour

	grantedMark  = "G"
	trialMark    = "T"
	markerPrefix = "upload-committed:"
	hashedPrefix = "upload-hashed:"
	// probeWindow is how long a look at a marker leaves a trace.
	probeWindow = time.Minute
)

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
	if lease < 0 || lease > max(maxLease, c.opts.Lease) {
		return nil, invalidf("the lease is %s, and must be from 0 to %s", lease, maxLease)
	}
	if r, err = c.named(ctx, user, id, lease); err != nil {
		return nil, err
	}
	if _, err := r.find(ctx, c.todayOf(user)); err != nil {
		return nil, err
	}
	if !r.hold.Until.After(c.Now()) {
		r.hold = Hold{}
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
// Once the store has dropped a lapsed reservation, Until is zero, Extend fails
// and the upload counts on today.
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
	if l.Standing, err = r.find(ctx, l.window); err != nil {
		return nil, err
	}
	r.ledger, r.hold.Day = &l, cmp.Or(r.hold.Day, DayOf(l.window.Now))
	return r, nil
}

func (c *Client) named(ctx context.Context, user, id string, lease time.Duration) (*Reservation, error) {
	if id == "" {
		return nil, invalidf("the upload's id is empty")
	}
	sum := sha256.Sum256([]byte(id))
	hash := base32.StdEncoding.EncodeToString(sum[:20])
	// An id that could be another upload's marker must not count as that.
	if validateID(id) != nil || strings.HasPrefix(id, markerPrefix) || strings.HasPrefix(id, hashedPrefix) {
		id = hashedPrefix + hash
	}
	r := &Reservation{client: c, user: user, id: id, hash: hash, lease: cmp.Or(lease, c.opts.Lease)}
	return r, cmp.Or(Key{user, c.Today()}.Validate(), ctx.Err())
}

func (c *Client) todayOf(user string) Window {
	now := c.Now()
	return Window{user, DayOf(now), DayOf(now), now}
}

// find reads w, and takes r's newest hold from the store, even a lapsed one.
func (r *Reservation) find(ctx context.Context, w Window) (Standing, error) {
	now := w.Now
	w.Now = now.Add(-maxLease)
	standing, err := r.client.store.Standing(ctx, w)
	if err != nil {
		return Standing{}, err
	}
	if holds := r.grantedHolds(standing); len(holds) > 0 {
		newest := slices.MaxFunc(holds, func(a, b Hold) int { return strings.Compare(a.ID, b.ID) })
		if newest.Until = newest.Until.In(now.Location()); newest.ID >= r.hold.ID || newest.Until.After(now) {
			r.hold = newest
		}
	}
	return standing, nil
}

func (r *Reservation) grantedHolds(s Standing) []Hold {
	return slices.DeleteFunc(slices.Clone(s.Holds), func(h Hold) bool { return !strings.HasPrefix(h.ID, r.hash+grantedMark) })
}

// refresh follows what other processes have done to the reservation, and removes
// the older holds that racing calls have left. If the store cannot be read,
// those lapse.
func (r *Reservation) refresh(ctx context.Context) {
	standing, _ := r.find(ctx, r.client.todayOf(r.user))
	for _, h := range r.grantedHolds(standing) {
		if h.ID < r.hold.ID && r.hold.Until.After(r.client.Now()) {
			r.discard(ctx, h.ID)
		}
	}
}

// resizeNamed starts from the store, as another process may have changed the
// reservation. A nil want keeps the amount.
func (r *Reservation) resizeNamed(ctx context.Context, want *Usage) error {
	if _, err := r.find(ctx, r.client.todayOf(r.user)); err != nil {
		return err
	}
	if want == nil && r.hold.Until.IsZero() {
		return cmp.Or(r.checkUnused(ctx), invalidf("the reservation is gone, and its size with it; call Resize"))
	}
	return r.admitNamed(ctx, *cmp.Or(want, &r.hold.Amount))
}

// admitNamed is admit for a hold that other processes rely on. A store may show
// a hold before it refuses and removes it, so a trial hold asks for the room, and
// keeps it until the granted one is written.
func (r *Reservation) admitNamed(ctx context.Context, want Usage) error {
	c := r.client
	l, err := c.openLedger(ctx, r.user, r.hold.Day)
	if err == nil && !c.Complete(l.window.From) && (!r.surelyHeld() || beyond(want, r.hold.Amount) != Usage{}) {
		l, err = c.openLedger(ctx, r.user, Day{}) // the room on its own day can no longer be told
	}
	if err == nil {
		err = r.checkUnused(ctx)
	}
	if err != nil {
		return err
	}
	trial := Hold{ID: r.hash + trialMark + rand.Text(), Day: l.day, Amount: want, Until: leaseEnd(l.window.Now, c.opts.Lease)}
	if err := r.place(ctx, l, trial); err != nil {
		return err
	}
	defer r.discard(context.WithoutCancel(ctx), trial.ID)
	hold := Hold{ID: r.hold.ID, Day: l.day, Amount: want, Until: leaseEnd(l.window.Now, r.lease)}
	if now := c.Now(); !r.hold.Until.After(now) {
		hold.ID = fmt.Sprintf("%s%s%012X%s", r.hash, grantedMark, uint64(now.UnixMilli()), rand.Text()[:8])
	}
	if r.hold.Until.After(hold.Until) {
		hold.Until = r.hold.Until
	}
	if err := c.store.Reserve(ctx, Window{r.user, l.day, l.day, l.window.Now}, hold, nil); err != nil {
		return err
	}
	r.hold = hold
	r.refresh(ctx)
	return nil
}

// markers come in a pair, because a look whose reply is lost can leave one unknown.
func (r *Reservation) markers() (first, second string) {
	return markerPrefix + r.hash + "1", markerPrefix + r.hash + "2"
}

// markUsed makes the markers outlast the id of the commit.
func (r *Reservation) markUsed(ctx context.Context) {
	c := r.client
	first, second := r.markers()
	life := c.opts.IDWindow + time.Minute
	if err := c.store.PutIDs(context.WithoutCancel(ctx), []SeenID{{r.user, first, life, true}, {r.user, second, life, true}}); err != nil {
		c.opts.Logger.WarnContext(ctx, "quota: ReserveAs may accept a committed id again, and that upload would not count", "user", r.user, "id", r.id, "error", err)
	}
}

// checkUnused looks at the markers. An outage gives unknown outcomes too, so
// between the two a write without an id must go through.
func (r *Reservation) checkUnused(ctx context.Context) error {
	look := func(id string) error {
		return r.client.store.Add(ctx, Write{Key: Key{r.user, r.client.Today()}, ID: id, IDWindow: probeWindow}).Err
	}
	first, second := r.markers()
	err := look(first)
	if !errors.Is(err, ErrOutcomeUnknown) {
		return err
	}
	if err = look(""); err == nil {
		if err = look(second); errors.Is(err, ErrOutcomeUnknown) && ctx.Err() == nil {
			return fmt.Errorf("%w: %q", ErrIDUsed, r.id)
		}
	}
	if errors.Is(err, ErrOutcomeUnknown) {
		return fmt.Errorf("%w: %v", ErrUnavailable, err) //nolint:errorlint // it has changed no counter
	}
	return err
}
