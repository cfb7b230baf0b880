package quota

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"time"

	"github.com/quota/quota/internal/holds"
)

// commitIDWindow is how long a store remembers the id that Commit makes up. It
// only has to cover retries, and every upload pays for it in memory.
const commitIDWindow = 15 * time.Minute

// An idSettler is a store that may be unable to settle a lost reply by sending
// the write's id again. A commit then saves itself the cost of an id.
type idSettler interface{ settlesIDs() bool }

func settlesIDs(store Store) bool {
	settler, ok := As[idSettler](store)
	return !ok || settler.settlesIDs()
}

// A Reservation is room for an upload, held under a lease. End it with Commit
// or Release; if neither comes, the room returns when the lease lapses. Its
// methods are safe for concurrent use.
type Reservation struct {
	client *Client
	user   string
	lease  time.Duration
	// These are empty unless it is from ReserveAs or Resume.
	name, eventID string

	mu       sync.Mutex
	hold     Hold
	foundOn  Day     // when a named one last heard from the store
	alone    bool    // the store had no other hold of the name
	ledger   *ledger // the latest reading
	released bool
	commit   *commit // nil until a commit has counted, or may have
}

type commit struct {
	write  Write
	began  time.Time
	result TotalResult
}

// Reserve holds want for user if it fits all of the user's limits, and
// otherwise returns a [*LimitError]. The upload belongs to the day on which it
// was reserved.
func (c *Client) Reserve(ctx context.Context, user string, want Usage) (r *Reservation, err error) {
	defer c.opts.Observer.end("reserve", c.opts.Observer.begin(), &err)
	r = &Reservation{client: c, user: user, lease: c.opts.Lease}
	if err := r.admit(ctx, want); err != nil {
		return nil, err
	}
	return r, nil
}

// Remaining returns how user stands against each limit, and spends nothing.
func (c *Client) Remaining(ctx context.Context, user string) (allowances []Allowance, err error) {
	defer c.opts.Observer.end("remaining", c.opts.Observer.begin(), &err)
	l, err := c.openLedger(ctx, user, Day{})
	if err != nil || len(l.rules) == 0 {
		return nil, err
	}
	room, err := c.holds.FindHolds(c.allowCache(ctx, &l), HoldQuery{Window: l.window, WithTotal: l.withTotal})
	if err != nil {
		return nil, err
	}
	l.Standing = Standing{room.Days, oncePerUpload(room.Holds)}
	l.running = room.Running
	for _, r := range l.rules {
		allowances = append(allowances, l.allowance(r, l.day, l.window.Now))
	}
	return allowances, nil
}

// admit replaces r's hold with one for want, if that fits. The new hold has a
// new id, so that a refusal leaves the old one in place.
func (r *Reservation) admit(ctx context.Context, want Usage) error {
	old := r.hold
	l, err := r.client.openLedger(ctx, r.user, old.Day)
	if err != nil {
		return err
	}
	if err := r.place(ctx, l, want, false); err != nil || old.ID == "" {
		return err
	}
	if err := r.client.store.Release(ctx, r.user, old.ID); err != nil {
		r.client.opts.Logger.WarnContext(ctx, "quota: a replaced hold stays until it lapses", "user", r.user, "error", err)
	}
	return nil
}

// A judgement is the latest answer to a store that asks whether a hold fits.
type judgement struct {
	ledger
	refusal *LimitError
	// otherDay, unless zero, is the reservation's own hold, which the ledger has the wrong days for.
	otherDay Hold
}

// place gives r a hold for want, if that fits in place of its own. If l guesses the day
// and is wrong, it takes the hold that it found and returns errOtherDay.
func (r *Reservation) place(ctx context.Context, l ledger, want Usage, guessesDay bool) error {
	c := r.client
	if want.isNegative() {
		return invalidf("cannot reserve %+v, which is negative", want)
	}
	j := &judgement{ledger: l}
	p := r.placement(l.window, l.day, want)
	p.WithTotal = l.withTotal
	p.Admit = func(room Room) bool {
		if guessesDay && room.Own.Day != j.day && room.Own.Until.After(j.window.Now) {
			j.otherDay = room.Own
			return false
		}
		j.otherDay = Hold{}
		return r.judge(j, room, want)
	}
	hold, err := c.holds.PlaceHold(c.allowCache(ctx, &l), p)
	switch {
	case err != nil:
		return err
	case j.otherDay.ID != "":
		r.keep(j.otherDay)
		return errOtherDay
	case j.refusal != nil:
		if report := c.opts.Observer.Refusal; report != nil {
			report(j.refusal, c.opts.Shadow)
		}
		if !c.opts.Shadow {
			return j.refusal
		}
		c.opts.Logger.InfoContext(ctx, "quota: shadow mode granted a reservation", "user", r.user, "refusal", j.refusal)
	}
	r.keep(hold)
	r.foundOn = DayOf(l.window.Now)
	r.alone = false
	j.Holds = nil // A busy user has many, and only the days are needed again.
	r.ledger = &j.ledger
	return nil
}

func (r *Reservation) placement(w Window, day Day, want Usage) Placement {
	p := Placement{Window: w, Hold: Hold{Day: day, Amount: want, Until: leaseEnd(w.Now, r.lease)}, Name: r.name, EventID: r.eventID}
	if r.name == "" {
		p.Hold.ID = rand.Text()
		p.Replaces = r.hold.ID
	} else {
		p.Hold.ID = holds.NewID(r.name, w.Now)
	}
	return p
}

// judge reports whether to grant want.
func (r *Reservation) judge(j *judgement, room Room, want Usage) bool {
	j.Standing = room.Standing
	j.running = room.Running
	j.recall(r.ledger, r.client.Complete)
	if room.Own.Day == j.day && r.surelyHolds(room.Own) {
		want = beyond(want, room.Own.Amount)
	}
	if room.Summed {
		j.refusal = nil
		_, exceeded := j.exceeded(want, j.day, j.window.Now)
		return !exceeded
	}
	j.Holds = oncePerUpload(j.Holds)
	j.refusal = j.ledger.refusal(want)
	return j.refusal == nil || r.client.opts.Shadow
}

func (r *Reservation) keep(h Hold) {
	h.Until = h.Until.In(r.client.opts.Location)
	r.hold = h
}

// beyond returns the parts of want that are more than held. The others were
// granted before, even if the user has passed a limit since.
func beyond(want, held Usage) Usage {
	if want.Files <= held.Files {
		want.Files = 0
	}
	if want.Bytes <= held.Bytes {
		want.Bytes = 0
	}
	return want
}

// surelyHolds reports whether h's lease runs on every host, also on one whose
// clock is ahead.
func (r *Reservation) surelyHolds(h Hold) bool {
	return r.client.Now().Add(min(r.lease/2, time.Minute)).Before(h.Until)
}

func leaseEnd(now time.Time, lease time.Duration) time.Time {
	return now.Add(lease + time.Millisecond - 1).Truncate(time.Millisecond)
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
	if r.name != "" {
		return r.resizeNamed(ctx, &want)
	}
	return r.admit(ctx, want)
}

// Extend renews the lease. Once it has lapsed, or is about to, others may have
// taken the room, so the limits are checked again.
func (r *Reservation) Extend(ctx context.Context) (err error) {
	c := r.client
	defer c.opts.Observer.end("extend", c.opts.Observer.begin(), &err)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkOpen(ctx); err != nil {
		return err
	}
	if r.name != "" {
		return r.resizeNamed(ctx, nil)
	}
	if r.surelyHolds(r.hold) {
		now, renewed := c.Now(), r.hold
		renewed.Until = leaseEnd(now, r.lease)
		if err := c.store.Reserve(ctx, Window{r.user, renewed.Day, renewed.Day, now}, renewed, nil); err != nil {
			return err
		}
		if r.surelyHolds(r.hold) { // the renewal came in time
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
func (r *Reservation) CommitAs(ctx context.Context, id string, actual Usage) Result {
	return r.commitAndWarn(ctx, id, actual, Usage{})
}

// CommitReplacing is Commit for a new version of a file. It counts actual less old,
// which is negative if the file has become smaller. Both are usually one file.
func (r *Reservation) CommitReplacing(ctx context.Context, actual, old Usage) (Usage, error) {
	result := r.commitAndWarn(ctx, "", actual, old)
	return result.Total, result.Err
}

func (r *Reservation) commitAndWarn(ctx context.Context, id string, actual, old Usage) (result Result) {
	c := r.client
	defer c.opts.Observer.end("commit", c.opts.Observer.begin(), &result.Err)
	result, warnings := r.count(ctx, cmp.Or(id, r.eventID), actual, old)
	for _, w := range warnings {
		if c.opts.OnWarning != nil {
			c.opts.OnWarning(ctx, w)
		} else {
			c.opts.Logger.InfoContext(ctx, "quota: a user has reached a share of a limit", "user", w.User, "limit", w.Limit.String(), "percent", w.Percent)
		}
	}
	return result
}

func (r *Reservation) count(ctx context.Context, id string, actual, old Usage) (Result, []Warning) {
	c := r.client
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.commit == nil:
		if err := r.firstCommit(ctx, id, actual, old); err != nil {
			return Result{Err: err}, nil
		}
	case r.commit.result.Err != nil:
		r.repeatCommit(ctx)
	default:
		return r.commit.result.Result, nil
	}
	result := r.commit.result
	if result.Err != nil || result.Duplicate || len(c.opts.WarnAt) == 0 {
		return result.Result, nil
	}
	return result.Result, r.ledger.crossings(c.opts.WarnAt, c.split(r.commit.write), result)
}

// firstCommit returns an error only if nothing was counted.
func (r *Reservation) firstCommit(ctx context.Context, id string, actual, old Usage) error {
	c := r.client
	switch {
	case actual.isNegative():
		return invalidf("cannot commit %+v, which is negative", actual)
	case old.isNegative():
		return invalidf("cannot replace %+v, which is negative", old)
	}
	delta := Usage{actual.Files - old.Files, actual.Bytes - old.Bytes}
	if err := cmp.Or(validateID(id), ctx.Err()); err != nil {
		return err
	}
	w := Write{Key: Key{r.user, r.hold.Day}, Delta: delta, ID: id, IDWindow: c.opts.IDWindow, HoldID: r.hold.ID}
	if r.name != "" {
		w.Day, w.HoldID = r.namedTarget(ctx)
	}
	if id == "" && settlesIDs(c.store) {
		w.ID, w.IDWindow = r.hold.ID, commitIDWindow
	}
	began := c.Now()
	result := c.write(ctx, w)
	if result.Err != nil && !errors.Is(result.Err, ErrOutcomeUnknown) {
		return result.Err
	}
	r.commit = &commit{w, began, result}
	return nil
}

// repeatCommit tries to settle a commit whose outcome is unknown, while the
// store surely remembers its id.
func (r *Reservation) repeatCommit(ctx context.Context) {
	c := r.commit
	if c.write.ID != "" && r.client.Now().Sub(c.began) < c.write.IDWindow/2 {
		if result := r.client.write(ctx, c.write); result.Err == nil {
			c.result = result
		}
	}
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
	err = r.client.holds.Release(ctx, r.user, cmp.Or(r.name, r.hold.ID))
	r.released = err == nil
	return err
}
