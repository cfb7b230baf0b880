package quota

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// A holdBook knows the open holds of a Switch, so that they can move with the
// lead. Most last for seconds, and to mirror them would be wasted work.
type holdBook struct {
	mu   sync.Mutex
	open map[userID]Hold
	// copies are the holds that the store which does not lead may have.
	copies  map[userID]Hold
	now     time.Time // the latest that the client's clock has shown
	pruneAt int
}

func newHoldBook() *holdBook { return &holdBook{open: map[userID]Hold{}, copies: map[userID]Hold{}} }

func (b *holdBook) add(w Window, h Hold) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.now = w.Now
	b.open[userID{w.User, h.ID}] = h
	if len(b.open) > b.pruneAt {
		b.prune()
	}
}

// prune forgets the holds that were neither committed nor released in time.
func (b *holdBook) prune() {
	lapsed := func(_ userID, h Hold) bool { return !h.Until.After(b.now) }
	maps.DeleteFunc(b.open, lapsed)
	maps.DeleteFunc(b.copies, lapsed)
	b.pruneAt = 2*len(b.open) + len(b.copies) + 64
}

func (b *holdBook) remove(user, id string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.open, userID{user, id})
}

// outdated returns the holds that the follower lacks, or should no longer have.
func (b *holdBook) outdated() (ids []userID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.prune()
	for id, h := range b.open {
		if b.copies[id] != h {
			ids = append(ids, id)
		}
	}
	for id := range b.copies {
		if _, open := b.open[id]; !open {
			ids = append(ids, id)
		}
	}
	return ids
}

// update places or releases one hold in the follower.
func (b *holdBook) update(ctx context.Context, follower Store, id userID) (err error) {
	b.mu.Lock()
	h, open := b.open[id]
	if open {
		b.copies[id] = Hold{Until: h.Until} // matches no hold, until the answer comes
	}
	now := b.now
	b.mu.Unlock()

	if open {
		err = follower.Reserve(ctx, Window{id.user, h.Day, h.Day, now}, h, nil)
	} else {
		err = follower.Release(ctx, id.user, id.id)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil && open {
		b.copies[id] = h
	} else if err == nil {
		delete(b.copies, id)
	}
	return err
}

// leadChanged records that the store which led keeps the holds that it had.
func (b *holdBook) leadChanged() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.copies = maps.Clone(b.open)
}

// copyTo gives the follower the open holds. The calls of a page run together,
// so that they can share round trips.
func (b *holdBook) copyTo(ctx context.Context, m *mirror) error {
	for ids := range slices.Chunk(b.outdated(), copyPage) {
		err := m.do(ctx, func() error {
			return m.onFollower(func(ctx context.Context) error {
				var wg sync.WaitGroup
				errs := make([]error, len(ids))
				for i, id := range ids {
					wg.Go(func() { errs[i] = b.update(ctx, m.follower, id) })
				}
				wg.Wait()
				return cmp.Or(errs...)
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
