package mirror

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/quota/quota/internal/concurrent/holdset"
	"github.com/quota/quota/internal/driver"
)

// openHolds are the holds of a Pair, so that they can move with the lead. Most
// last for seconds, and to mirror them would be wasted work.
type openHolds struct {
	mu         sync.Mutex
	set        holdset.Set[hold]
	now        time.Time // the latest that the client's clock has shown
	untilPrune int
}

// A hold is as the leader has it, and as the other store may. Either is zero for none.
type hold struct{ open, copied driver.Hold }

// change edits one hold, and now and then forgets those that have lapsed.
func (o *openHolds) change(user, id string, edit func(*hold)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	h := o.set.Of(user)[id]
	edit(&h)
	if h == (hold{}) {
		o.set.Delete(user, id)
	} else {
		o.set.Put(user, id, h)
	}
	o.untilPrune--
	if o.untilPrune < 0 {
		o.untilPrune = 64 + o.eachLive(func(driver.UserID, hold) {})
	}
}

// eachLive is for a caller that holds o.mu.
func (o *openHolds) eachLive(visit func(driver.UserID, hold)) int {
	return o.set.Keep(func(user, id string, h hold) bool {
		live := h.open.Until.After(o.now) || h.copied.Until.After(o.now)
		if live {
			visit(driver.UserID{User: user, ID: id}, h)
		}
		return live
	})
}

// leadChanged records that the store which led keeps the holds that it had.
func (o *openHolds) leadChanged() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.eachLive(func(id driver.UserID, h hold) { o.set.Put(id.User, id.ID, hold{h.open, h.open}) })
}

// copyHolds gives the follower the open holds, and no others. The calls of a
// page run together, so that they can share round trips.
func (m *mirror) copyHolds(ctx context.Context) error {
	var outdated []driver.UserID
	m.holds.mu.Lock()
	m.holds.eachLive(func(id driver.UserID, h hold) {
		if h.open != h.copied {
			outdated = append(outdated, id)
		}
	})
	m.holds.mu.Unlock()
	return eachPage(outdated, func(ids []driver.UserID) error {
		return m.do(ctx, func() error {
			return m.onFollower(func(ctx context.Context) error {
				var calls sync.WaitGroup
				errs := make([]error, len(ids))
				for i, id := range ids {
					calls.Go(func() { errs[i] = m.copyHold(ctx, id) })
				}
				calls.Wait()
				return cmp.Or(errs...)
			})
		})
	})
}

func (m *mirror) copyHold(ctx context.Context, id driver.UserID) (err error) {
	var (
		open driver.Hold
		now  time.Time
	)
	m.holds.change(id.User, id.ID, func(h *hold) {
		open = h.open
		now = m.holds.now
		if open.ID != "" {
			h.copied = driver.Hold{Until: open.Until} // matches no hold, until the answer comes
		}
	})
	if open.ID != "" {
		err = m.follower.PlaceHold(ctx, id.User, open, now)
	} else {
		err = m.follower.Release(ctx, id.User, id.ID)
	}
	if err == nil {
		m.holds.change(id.User, id.ID, func(h *hold) { h.copied = open })
	}
	return err
}
