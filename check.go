package quota

import (
	"context"
	"errors"
	"fmt"

	"github.com/quota/quota/internal/settings"
)

// A redisLayout is a RedisStore, or a type that embeds one.
type redisLayout interface {
	CheckFormat(ctx context.Context) error
	dateLayout() string
}

// Check is for a service's start-up. It records in the store the client's zone,
// [Options.KeepTotals] and [Options.UploadsOnly], and the store's TTL and date layout,
// unless it has settings. It logs a TTL that differs, and returns [ErrSettings] if any of
// the others does, since the counts would not add up. It also does [RedisStore.CheckFormat].
//
// It checks both stores of a [Switch], and only logs a follower that is down. A
// store that is no [ShareStore] has nowhere to record settings, so Check logs a
// warning that it could not check them.
func (c *Client) Check(ctx context.Context) error { return c.check(ctx, c.store) }

func (c *Client) check(ctx context.Context, store Store) error {
	if both, ok := As[interface{ Stores() []Store }](store); ok {
		return c.checkEach(ctx, both.Stores())
	}
	ours := settings.Settings{Zone: c.opts.Location, TTL: store.TTL(), Counting: settings.Counting{Totals: c.opts.KeepTotals, UploadsOnly: c.opts.UploadsOnly}}
	if redis, ok := As[redisLayout](store); ok {
		if err := redis.CheckFormat(ctx); err != nil {
			return err
		}
		ours.DateLayout = redis.dateLayout()
	}
	records, ok := As[ShareStore](store)
	if !ok {
		c.opts.Logger.WarnContext(ctx, "quota: the store's zone, date layout and format could not be checked, as it keeps no records. "+
			"If it wraps another store, give it a method Unwrap", "store", fmt.Sprintf("%T", store))
		return nil
	}
	return ours.Check(ctx, records, c.opts.Logger)
}

// checkEach checks a leader and its followers.
func (c *Client) checkEach(ctx context.Context, stores []Store) error {
	for i, store := range stores {
		err := c.check(ctx, store)
		if i > 0 && errors.Is(err, ErrUnavailable) {
			c.opts.Logger.WarnContext(ctx, "quota: the settings of the following store could not be checked", "error", err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
