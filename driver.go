package quota

import (
	"context"
	"errors"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/redis/goredis"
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

func (w Window) driver() driver.Window {
	return driver.Window{User: w.User, From: w.From.ordinal, To: w.To.ordinal, Now: w.Now}
}

func standingOf(s driver.Standing) Standing {
	return Standing{driver.Map(s.Days, usageOf), driver.Map(s.Holds, holdOf)}
}

func (p Placement) driver() driver.Placement {
	return driver.Placement{Window: p.Window.driver(), Hold: p.Hold.driver(), Name: p.Name, EventID: p.EventID, Replaces: p.Replaces, WithTotal: p.WithTotal}
}

func roomOf(r driver.Room) Room {
	return Room{standingOf(r.Standing), Usage(r.Running), r.Summed, holdOf(r.Own), r.Alone}
}

func writeOf(w driver.Write) Write {
	return Write{keyOf(w.Key), Usage(w.Delta), w.ID, w.IDWindow, w.HoldID}
}

func (w Write) write() driver.Write {
	return driver.Write{Key: w.driver(), Delta: driver.Usage(w.Delta), ID: w.ID, IDWindow: w.IDWindow, HoldID: w.HoldID}
}

func totalWriteOf(w driver.Write) TotalWrite { return TotalWrite{writeOf(w), Usage(w.Running)} }

func (w TotalWrite) write() driver.Write {
	write := w.Write.write()
	write.WithTotal = true
	write.Running = driver.Usage(w.Running)
	return write
}

func totalResultOf(r driver.Result) TotalResult { return TotalResult{resultOf(r), Usage(r.Running)} }

func counterOf(c driver.Counter) Counter { return Counter{keyOf(c.Key), Usage(c.Usage), c.TTL, c.Err} }

func (c Counter) counter() driver.Counter { return driver.Counter{Key: c.driver(), Value: c.value()} }

func (c Counter) value() driver.Value {
	return driver.Value{Usage: driver.Usage(c.Usage), TTL: c.TTL, Err: c.Err}
}

func keyOf(k driver.Key) Key { return Key{k.User, Day{k.Day}} }

func (k Key) driver() driver.Key { return driver.Key{User: k.User, Day: k.Day.ordinal} }

func seenIDOf(id driver.SeenID) SeenID { return SeenID{id.User, id.ID, id.TTL, id.Unknown} }

func (id SeenID) driver() driver.SeenID {
	return driver.SeenID{UserID: driver.UserID{User: id.User, ID: id.ID}, TTL: id.TTL, Unknown: id.Unsure}
}

// A mirrorStore is a Store as package mirror sees it.
type mirrorStore struct {
	Store
	holds  HoldStore
	totals TotalStore // nil unless both stores keep totals
}

// Apply keeps the order of the writes, and sends those with totals apart from the others.
func (s mirrorStore) Apply(ctx context.Context, writes []driver.Write) (results []driver.Result) {
	for len(writes) > 0 {
		n := 1
		for n < len(writes) && writes[n].WithTotal == writes[0].WithTotal {
			n++
		}
		if writes[0].WithTotal {
			results = append(results, driver.Map(s.totals.ApplyWithTotals(ctx, driver.Map(writes[:n], totalWriteOf)), TotalResult.driver)...)
		} else {
			results = append(results, driver.Map(s.Store.Apply(ctx, driver.Map(writes[:n], writeOf)), Result.driver)...)
		}
		writes = writes[n:]
	}
	return results
}

func (s mirrorStore) ScanKeys(ctx context.Context, from, to driver.Day, visit func([]driver.Key) error) error {
	visitKeys := func(page []Counter) error { return visit(driver.Map(page, Counter.driver)) }
	if to != driver.TotalDay {
		if err := s.Scan(ctx, Day{max(from, 0)}, Day{to}, visitKeys); err != nil {
			return err
		}
	}
	if from != driver.TotalDay || s.totals == nil {
		return nil
	}
	return s.Scan(ctx, TotalDay(), TotalDay(), visitKeys)
}

func (s mirrorStore) Lookup(ctx context.Context, keys []driver.Key) ([]share.Counter, error) {
	counters, err := s.Store.Lookup(ctx, driver.Map(keys, keyOf))
	return driver.Map(counters, func(c Counter) share.Counter { return share.Counter{Key: c.driver(), Value: c.value()} }), err
}

func (s mirrorStore) Put(ctx context.Context, counters []share.Counter) error {
	return s.Store.Put(ctx, driver.Map(counters, func(c share.Counter) Counter { return counterOf(driver.Counter{Key: c.Key, Value: c.Value}) }))
}

func (s mirrorStore) ScanIDs(ctx context.Context, visit func([]driver.SeenID) error) error {
	return s.Store.ScanIDs(ctx, func(page []SeenID) error { return visit(driver.Map(page, SeenID.driver)) })
}

func (s mirrorStore) PutIDs(ctx context.Context, ids []driver.SeenID) error {
	return s.Store.PutIDs(ctx, driver.Map(ids, seenIDOf))
}

func (s mirrorStore) FindIDs(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error) {
	finder, ok := As[IDFinder](s.Store)
	if !ok {
		return nil, errors.ErrUnsupported
	}
	states, err := finder.FindIDs(ctx, driver.Map(ids, func(id driver.UserID) UserID { return UserID(id) }))
	return driver.Map(states, func(state IDState) driver.IDState { return driver.IDState(state) }), err
}

func (s mirrorStore) ScanHolders(ctx context.Context, visit func([]string) error) error {
	return s.holds.ScanHolders(ctx, visit)
}

func (s mirrorStore) Holds(ctx context.Context, user string) ([]driver.Hold, error) {
	standing, err := s.Standing(ctx, everyHoldOf(user))
	return driver.Map(standing.Holds, Hold.driver), unlessRefused(err)
}

func (s mirrorStore) Release(ctx context.Context, user, holdID string) error {
	return unlessRefused(s.holds.Release(ctx, user, holdID))
}

// unlessRefused drops an error that no retry can mend. A user's holds that are damaged or
// forbidden must not stop the mirroring of everyone's counts.
func unlessRefused(err error) error {
	if goredis.IsDenied(err) || errors.Is(err, ErrCorrupt) {
		return nil
	}
	return err
}

func (s mirrorStore) PlaceHold(ctx context.Context, user string, h driver.Hold, now time.Time) error {
	return unlessRefused(s.Reserve(ctx, Window{user, Day{h.Day}, Day{h.Day}, now}, holdOf(h), nil))
}

func shareOf(s share.Share) Share {
	return Share{keyOf(s.Key), s.Source, Usage(s.Usage), s.Unknown, s.Corrections}
}

func (s Share) share() share.Share {
	return share.Share{Key: s.driver(), Source: s.Source, Usage: driver.Usage(s.Usage), Unknown: s.Unsure, Corrections: s.Corrections}
}

func sharedCounterOf(c share.Counter) SharedCounter {
	return SharedCounter{counterOf(driver.Counter{Key: c.Key, Value: c.Value}), driver.Map(c.Shares, shareOf), c.Corrections}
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
