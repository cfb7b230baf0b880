package quota

import (
	"context"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/mirror"
	"github.com/quota/quota/internal/migrate/share"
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

func keyOf(k driver.Key) Key { return Key{k.User, Day{k.Day}} }

func (k Key) driver() driver.Key { return driver.Key{User: k.User, Day: k.Day.ordinal} }

func (id SeenID) mirror() mirror.SeenID { return mirror.SeenID(id) }

// A mirrorStore is a Store as package mirror sees it.
type mirrorStore struct{ Store }

func (s mirrorStore) Apply(ctx context.Context, writes []mirror.Write) []driver.Result {
	return driver.Map(s.Store.Apply(ctx, driver.Map(writes, func(w mirror.Write) Write {
		return Write{Key: keyOf(w.Key), Delta: Usage(w.Delta), ID: w.ID, IDWindow: w.IDWindow}
	})), Result.driver)
}

func (s mirrorStore) ScanKeys(ctx context.Context, from, to driver.Day, visit func([]driver.Key) error) error {
	return s.Scan(ctx, Day{from}, Day{to}, func(page []Counter) error { return visit(driver.Map(page, Counter.driver)) })
}

func (s mirrorStore) Lookup(ctx context.Context, keys []driver.Key) ([]share.Counter, error) {
	counters, err := s.Store.Lookup(ctx, driver.Map(keys, keyOf))
	return driver.Map(counters, func(c Counter) share.Counter { return share.Counter{Key: c.driver(), Value: c.value()} }), err
}

func (s mirrorStore) Put(ctx context.Context, counters []share.Counter) error {
	return s.Store.Put(ctx, driver.Map(counters, func(c share.Counter) Counter { return counterOf(keyOf(c.Key), c.Value) }))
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

func shareOf(s share.Share) Share {
	return Share{keyOf(s.Key), s.Source, Usage(s.Usage), s.Unsure, s.Corrections}
}

func (s Share) share() share.Share {
	return share.Share{Key: s.driver(), Source: s.Source, Usage: driver.Usage(s.Usage), Unsure: s.Unsure, Corrections: s.Corrections}
}

func sharedCounterOf(c share.Counter) SharedCounter {
	return SharedCounter{counterOf(keyOf(c.Key), c.Value), driver.Map(c.Shares, shareOf), c.Corrections}
}

func (c ShareChange) change() share.Change {
	return share.Change{Key: c.driver(), Source: c.Source, Counter: driver.Usage(c.Counter), Share: driver.Usage(c.Share), TTL: c.TTL}
}

// A shareStore is a ShareStore as package share sees it.
type shareStore struct {
	ShareStore
	reader shareReader
}

// A shareReader is asked for apart from the ShareStore, since a wrapper that keeps
// writes back has a Shares of its own, which refuses until it has passed them on.
type shareReader interface {
	Shares(ctx context.Context, keys []Key) ([]SharedCounter, error)
}

// shareStores returns nils unless both stores keep shares.
func shareStores(stores [2]Store) (shares [2]share.Store) {
	for i, store := range stores {
		inner, ok := As[ShareStore](store)
		if !ok {
			return [2]share.Store{}
		}
		reader, _ := As[shareReader](store)
		shares[i] = shareStore{inner, reader}
	}
	return shares
}

func (s shareStore) Shares(ctx context.Context, keys []driver.Key) ([]share.Counter, error) {
	counters, err := s.reader.Shares(ctx, driver.Map(keys, keyOf))
	return driver.Map(counters, func(c SharedCounter) share.Counter {
		return share.Counter{Key: c.driver(), Value: c.value(), Shares: driver.Map(c.Shares, Share.share), Corrections: c.Corrections}
	}), err
}

func (s shareStore) PutShares(ctx context.Context, shares []share.Share) error {
	return s.ShareStore.PutShares(ctx, driver.Map(shares, shareOf))
}

func (s shareStore) AddShares(ctx context.Context, changes []share.Change) []driver.Result {
	return driver.Map(s.ShareStore.AddShares(ctx, driver.Map(changes, func(c share.Change) ShareChange {
		return ShareChange{keyOf(c.Key), c.Source, Usage(c.Counter), Usage(c.Share), c.TTL}
	})), Result.driver)
}
