package mirror

import (
	"context"
	"slices"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/driver"
)

// copyPage bounds the users whose writes wait for one read of the leader.
const copyPage = 256

// eachPage passes visit copyPage items at a time.
func eachPage[T any](items []T, visit func([]T) error) error {
	for page := range slices.Chunk(items, copyPage) {
		if err := visit(page); err != nil {
			return err
		}
	}
	return nil
}

// repage passes visit what scan yields, in full pages but for the last.
func repage[T any](scan func(yield func([]T) error) error, visit func([]T) error) error {
	var items []T
	err := scan(func(more []T) error {
		items = append(items, more...)
		full := len(items) / copyPage * copyPage
		err := eachPage(items[:full], visit)
		items = slices.Delete(items, 0, full)
		return err
	})
	if err != nil {
		return err
	}
	return eachPage(items, visit)
}

// A throttle keeps a scan to a number of items a second, if that is positive.
type throttle struct {
	rate int
	next time.Time
}

// wait returns when n more items are due. It saves up no time for a burst.
func (t *throttle) wait(ctx context.Context, n int) {
	if t.rate > 0 {
		pace.Sleep(ctx, time.Until(t.next))
		t.next = time.Now().Add(time.Duration(n) * time.Second / time.Duration(t.rate))
	}
}

// eachKey takes only the keys from a scan, whose values live writes outdate.
func (t *throttle) eachKey(ctx context.Context, store Store, from, to driver.Day, visit func([]Key) error) error {
	return repage(func(yield func([]Key) error) error { return store.ScanKeys(ctx, from, to, yield) }, func(keys []Key) error {
		t.wait(ctx, len(keys))
		return visit(keys)
	})
}
