package quota

import (
	"context"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/mirror"
)

// Internal packages cannot import this one, so values are converted on their
// way down and on their way back.

func usageOf(u driver.Usage) Usage { return Usage(u) }

func resultOf(r driver.Result) Result { return Result{Usage(r.Total), r.Duplicate, r.Err} }

func (r Result) driver() driver.Result {
	return driver.Result{Total: driver.Usage(r.Total), Duplicate: r.Duplicate, Err: r.Err}
}

func holdOf(h driver.Hold) Hold { return Hold{h.ID, Day{h.Day}, Usage(h.Amount), h.Until} }

func (h Hold) driver() driver.Hold {
	return driver.Hold{ID: h.ID, Day: h.Day.ordinal, Amount: driver.Usage(h.Amount), Until: h.Until}
}

func counterOf(key Key, v driver.Value) Counter { return Counter{key, Usage(v.Usage), v.TTL, v.Err} }

func (c Counter) value() driver.Value {
	return driver.Value{Usage: driver.Usage(c.Usage), TTL: c.TTL, Err: c.Err}
}

func keyOf(k mirror.Key) Key { return Key{k.User, Day{k.Day}} }

func (k Key) mirror() mirror.Key { return mirror.Key{User: k.User, Day: k.Day.ordinal} }

func (id SeenID) mirror() mirror.SeenID { return mirror.SeenID(id) }

// A mirrorStore is a Store as package mirror sees it.
type mirrorStore struct{ Store }

func (s mirrorStore) Apply(ctx context.Context, writes []mirror.Write) []driver.Result {
	return driver.Map(s.Store.Apply(ctx, driver.Map(writes, func(w mirror.Write) Write {
		return Write{Key: keyOf(w.Key), Delta: Usage(w.Delta), ID: w.ID, IDWindow: w.IDWindow}
	})), Result.driver)
}

func (s mirrorStore) ScanKeys(ctx context.Context, from, to driver.Day, visit func([]mirror.Key) error) error {
	return s.Scan(ctx, Day{from}, Day{to}, func(page []Counter) error { return visit(driver.Map(page, Counter.mirror)) })
}

func (s mirrorStore) Lookup(ctx context.Context, keys []mirror.Key) ([]mirror.Counter, error) {
	counters, err := s.Store.Lookup(ctx, driver.Map(keys, keyOf))
	return driver.Map(counters, func(c Counter) mirror.Counter { return mirror.Counter{Key: c.mirror(), Value: c.value()} }), err
}

func (s mirrorStore) Put(ctx context.Context, counters []mirror.Counter) error {
	return s.Store.Put(ctx, driver.Map(counters, func(c mirror.Counter) Counter { return counterOf(keyOf(c.Key), c.Value) }))
}

func (s mirrorStore) ScanIDs(ctx context.Context, visit func([]mirror.SeenID) error) error {
	return s.Store.ScanIDs(ctx, func(page []SeenID) error { return visit(driver.Map(page, SeenID.mirror)) })
}

func (s mirrorStore) PutIDs(ctx context.Context, ids []mirror.SeenID) error {
	return s.Store.PutIDs(ctx, driver.Map(ids, func(id mirror.SeenID) SeenID { return SeenID(id) }))
}

func (s mirrorStore) PlaceHold(ctx context.Context, user string, h driver.Hold, now time.Time) error {
	return s.Reserve(ctx, Window{user, Day{h.Day}, Day{h.Day}, now}, holdOf(h), nil)
}
