package mirror

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// ErrNotOver is the error of a Finish while the first store is still in use.
var ErrNotOver = errors.New("the migration is not over")

// Finish removes the first store's shares from the second.
func (p *Pair) Finish(ctx context.Context) error {
	if err := p.changing.lock(ctx); err != nil {
		return err
	}
	defer p.changing.unlock()
	switch {
	case p.Mode() != Mode{Lead: 1}:
		return ErrNotOver
	case !p.keepsShares():
		return nil
	case p.stale() != "":
		return fmt.Errorf("%w: %s", ErrBehind, p.stale())
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	p.cancelChange.Store(&cancel)
	// The state comes first: with it, a share that is missing does not read as zero.
	if err := p.join(ctx, share.Finished); err != nil {
		return err
	}
	source, throttle := p.link(0).Leader, throttle{rate: p.opts.SyncRate}
	return throttle.eachKey(ctx, p.stores[0], fromTotals, 0, func(keys []Key) error {
		counters, err := p.shares[1].Shares(ctx, keys)
		if err != nil {
			return err
		}
		return p.shares[1].PutShares(ctx, slices.Concat(driver.Map(counters, func(c share.Counter) []share.Share { return c.Removals(source) })...))
	})
}
