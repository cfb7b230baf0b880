package leveldbstore

import (
	"context"
	"slices"

	"github.com/quota/quota"
)

// Standing implements [quota.Store].
func (s *Store) Standing(ctx context.Context, w quota.Window) (quota.Standing, error) {
	t, err := s.begin(ctx)
	if err != nil {
		return quota.Standing{}, err
	}
	defer t.end()
	t.lock(w.User)
	return t.standing(w, "")
}

// Reserve implements [quota.Store].
func (s *Store) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return s.update(ctx, w.User, func(t *txn) error {
		standing, err := t.standing(w, h.ID)
		if err != nil || admit != nil && !admit(standing) {
			return err
		}
		holds := slices.Concat(standing.Holds, []quota.Hold{h})
		last := slices.MaxFunc(holds, func(a, b quota.Hold) int { return a.Until.Compare(b.Until) })
		t.putHolds(w.User, t.expiryAfter(last.Until.Sub(w.Now)), holds)
		return nil
	})
}

// Release implements [quota.Store].
func (s *Store) Release(ctx context.Context, user, holdID string) error {
	return s.update(ctx, user, func(t *txn) error { return t.release(user, holdID) })
}

func (t *txn) standing(w quota.Window, exceptID string) (standing quota.Standing, err error) {
	holds, _, err := t.holds(w.User, exceptID)
	if err != nil {
		return standing, err
	}
	standing.Holds = slices.DeleteFunc(holds, func(h quota.Hold) bool { return !h.Until.After(w.Now) })
	standing.Days, err = t.days(w.User, w.From, w.To)
	return standing, err
}

func (t *txn) release(user, holdID string) error {
	holds, expiry, err := t.holds(user, holdID)
	if err == nil && expiry != 0 {
		t.putHolds(user, expiry, holds)
	}
	return err
}

func (t *txn) holds(user, exceptID string) (holds []quota.Hold, expiry int64, err error) {
	r, err := t.get(t.holdsKey(user))
	if err == nil {
		holds, err = decodeHolds(r.payload)
	}
	return slices.DeleteFunc(holds, func(h quota.Hold) bool { return h.ID == exceptID }), r.expiry, err
}

func (t *txn) putHolds(user string, expiry int64, holds []quota.Hold) {
	if len(holds) == 0 {
		t.delete(t.holdsKey(user))
		return
	}
	var payload []byte
	for _, h := range holds {
		payload = appendHold(payload, h)
	}
	t.put(t.holdsKey(user), expiry, payload...)
}
