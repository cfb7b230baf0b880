package mirror

import (
	"context"
	"crypto/rand"
	"slices"
	"time"

	"github.com/quota/quota/internal/driver"
)

// Stores without shares keep no records either. All that a Pair can still learn is
// whether another first store is mirrored to its second. For that, each first store has
// a name, which it keeps as the id of an empty hold of this user and copies to the
// second store. Every store can keep a hold, and no scan or export shows one.
const sourcesUser = "quota:sources"

// announceEvery is how often the holds are renewed.
const announceEvery = time.Hour

// announceInSender lets its caller give up on a store that is stuck. A store that
// refuses the hold, as one that is read-only does, can still be synced.
func (m *mirror) announceInSender(ctx context.Context) error {
	return m.do(ctx, func() error {
		_ = m.announce(m.ctx) // A store that is down fails the next step.
		return nil
	})
}

// announce leaves the first store's name in both stores, unless they keep shares.
func (p *Pair) announce(ctx context.Context) error {
	if p.keepsShares() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, p.opts.Timeout)
	defer cancel()
	if err := p.joining.lock(ctx); err != nil {
		return err
	}
	defer p.joining.unlock()
	names, err := sourceNames(ctx, p.stores[0])
	if err != nil {
		return err
	}
	now := time.Now()
	hold := driver.Hold{ID: rand.Text(), Day: driver.Epoch, Until: now.Add(p.opts.TTL)}
	if len(names) > 0 {
		hold.ID = slices.Min(names) // Processes that share the store may each have made one.
	}
	if err := p.stores[0].PlaceHold(ctx, sourcesUser, hold, now); err != nil {
		return err
	}
	// A store that is read-only drops the hold, and would take its own name for another's.
	if names, err = sourceNames(ctx, p.stores[0]); !slices.Contains(names, hold.ID) {
		return err
	}
	return p.stores[1].PlaceHold(ctx, sourcesUser, hold, now)
}

// hasOtherSource reports whether the second store knows a name that the first does not.
func (p *Pair) hasOtherSource(ctx context.Context) (bool, error) {
	known, err := sourceNames(ctx, p.stores[1])
	if err != nil || len(known) == 0 {
		return false, err
	}
	ours, err := sourceNames(ctx, p.stores[0])
	return slices.ContainsFunc(known, func(name string) bool { return !slices.Contains(ours, name) }), err
}

func sourceNames(ctx context.Context, store Store) ([]string, error) {
	holds, err := store.Holds(ctx, sourcesUser)
	holds = slices.DeleteFunc(holds, func(h driver.Hold) bool { return !h.Until.After(time.Now()) })
	return driver.Map(holds, func(h driver.Hold) string { return h.ID }), err
}
