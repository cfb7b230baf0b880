package leveldbstore

import (
	"cmp"
	"context"
	"time"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/localholds"
)

var _ quota.HoldStore = (*Store)(nil)

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	room, err := s.FindHolds(ctx, quota.HoldQuery{Window: w})
	return room.Standing, err
}

// FindHolds implements [quota.HoldStore].
func (s *Store) FindHolds(ctx context.Context, q quota.HoldQuery) (quota.Room, error) {
	t, err := s.begin(ctx)
	if err != nil {
		return quota.Room{}, err
	}
	defer t.end()
	t.lock(q.User)
	stored, counts, err := t.holdsAndCounts(q.Window, q.WithTotal)
	if err != nil {
		return quota.Room{}, err
	}
	return stored.table.Find(q, counts), nil
}

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return s.update(ctx, w.User, func(t *txn) error {
		stored, counts, err := t.holdsAndCounts(w, false)
		if err == nil {
			t.saveHolds(stored, stored.table.Reserve(w.Now, counts.Days, h, admit), w.Now)
		}
		return err
	})
}

// PlaceHold implements [quota.HoldStore].
func (s *Store) PlaceHold(ctx context.Context, p quota.Placement) (quota.Hold, error) {
	var change localholds.Change
	err := s.update(ctx, p.User, func(t *txn) error {
		if err := localholds.CheckUnused(p, func(id string) (quota.IDState, error) { return t.idState(p.User, id) }); err != nil {
			return err
		}
		stored, counts, err := t.holdsAndCounts(p.Window, p.WithTotal)
		if err == nil {
			change = stored.table.Place(p, counts)
			t.saveHolds(stored, change, p.Now)
		}
		return err
	})
	if err != nil {
		return quota.Hold{}, err
	}
	return change.Put, nil
}

// Release implements [quota.Store].
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	return s.update(ctx, user, func(t *txn) error { return t.release(user, holdID) })
}

// ScanHolders implements [quota.HoldStore].
func (s *Store) ScanHolders(ctx context.Context, visit func(users []string) error) error {
	return scan(ctx, s, util.BytesPrefix([]byte{kindHolds}), visit, func(key, value []byte, now int64) (string, bool, error) {
		r, err := decodeRecord(value, now)
		return userOfKey(key), r.exists() || err != nil, nil
	})
}

// release removes a hold, or those of a name.
func (t *txn) release(user, holdID string) error {
	stored, err := t.holds(user)
	if err == nil {
		t.saveHolds(stored, stored.table.Release(holdID), time.Time{})
	}
	return err
}

func (t *txn) holdsAndCounts(w quota.Window, withTotal bool) (storedHolds, localholds.Counts, error) {
	stored, holdsErr := t.holds(w.User)
	counts, err := localholds.Read(w, withTotal, t.days)
	return stored, counts, cmp.Or(holdsErr, err)
}

// maxTogether is how many holds share their user's record. To rewrite it costs as much as
// it has holds, so beyond that each gets a record of its own, and the user's is left empty.
const maxTogether = 32

type storedHolds struct {
	user   string
	table  *localholds.Table
	expiry int64 // of the user's record, which is that of the longest hold
	apart  bool
}

func (t *txn) holds(user string) (storedHolds, error) {
	r, err := t.get(t.holdsKey(user))
	stored := storedHolds{user: user, table: new(localholds.Table), expiry: r.expiry, apart: r.exists() && len(r.payload) == 0}
	if err != nil {
		return stored, err
	}
	stripe := t.store.stripes.Of(user)
	if !stored.apart {
		delete(stripe.busy, user)
		return stored, loadHolds(stored.table, r.payload)
	}
	if table := stripe.busy[user]; table != nil {
		stored.table = table
		return stored, nil
	}
	if err := t.loadApart(stored); err != nil {
		return stored, err
	}
	stripe.keepBusy(user, stored.table)
	return stored, nil
}

func loadHolds(table *localholds.Table, payload []byte) error {
	holds, err := decodeHolds(payload)
	for _, h := range holds {
		table.Load(h)
	}
	return err
}

func (t *txn) loadApart(stored storedHolds) error {
	records := t.store.db.NewIterator(util.BytesPrefix(appendHoldKey(nil, stored.user, "")), nil)
	defer records.Release()
	for records.Next() {
		value, staged := t.staged[string(records.Key())]
		if !staged {
			value = records.Value()
		}
		r, err := decodeRecord(value, t.now)
		if err == nil {
			err = loadHolds(stored.table, r.payload)
		}
		if err != nil {
			return err
		}
	}
	if err := records.Error(); err != nil {
		return readError(err)
	}
	return nil
}

// saveHolds stages a change that was made to the table. now is on the clock of its holds.
func (t *txn) saveHolds(stored storedHolds, change localholds.Change, now time.Time) {
	placed := change.Put.ID != ""
	if !placed && len(change.Removed) == 0 {
		return
	}
	if placed {
		stored.expiry = max(stored.expiry, t.expiryAfter(max(change.Put.Until.Sub(now), time.Millisecond)))
	}
	putApart := func(h quota.Hold) { t.put(t.holdKey(stored.user, h.ID), stored.expiry, appendHold(nil, h)...) }
	var together []byte
	switch {
	case stored.apart:
		for _, id := range change.Removed {
			t.delete(t.holdKey(stored.user, id))
		}
		if placed {
			putApart(change.Put)
		}
	case placed && stored.table.Len() > maxTogether:
		for h := range stored.table.All() {
			putApart(h)
		}
	default:
		for h := range stored.table.All() {
			together = appendHold(together, h)
		}
	}
	if stored.table.Len() == 0 {
		t.delete(t.holdsKey(stored.user))
		delete(t.store.stripes.Of(stored.user).busy, stored.user)
	} else {
		t.put(t.holdsKey(stored.user), stored.expiry, together...)
	}
}
