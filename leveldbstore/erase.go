package leveldbstore

import (
	"context"
	"slices"

	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/quota/quota/erase"
)

// Erase implements [erase.Eraser]. It takes expired records too, and then
// compacts the database, since a deleted record stays in its file until then.
func (s *Store) Erase(ctx context.Context, user string, apply bool) (found erase.Count, err error) {
	if err := s.calls.Enter(ctx); err != nil {
		return found, err
	}
	defer s.calls.Leave()
	pick := func(key, value []byte, _ int64) ([]byte, bool, error) {
		if userOfKey(key) != user {
			return nil, false, nil
		}
		switch key[0] {
		case kindCounter, kindTotal:
			found.Counters++
		case kindEventID:
			found.IDs++
		case kindHolds, kindHold:
			holds, err := decodeHolds(value[min(len(value), expirySize):])
			found.Holds += len(holds)
			if err != nil { // damage is erased too
				found.Holds++
			}
		default:
			found.Records++
		}
		return slices.Clone(key), apply, nil
	}
	remove := func(keys [][]byte) error {
		return s.update(ctx, user, func(t *txn) error {
			s.stripes.Of(user).forget()
			for _, key := range keys {
				t.delete(key)
			}
			return nil
		})
	}
	for _, kind := range kinds {
		if err := scan(ctx, s, util.BytesPrefix([]byte{kind}), remove, pick); err != nil {
			return found, err
		}
	}
	if !apply || s.readOnly {
		return found, nil
	}
	return found, s.db.CompactRange(util.Range{})
}
