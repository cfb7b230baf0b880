package leveldbstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/quota/quota"
)

// pageSize bounds how many items share a transaction or a page of a scan.
const pageSize = 256

// A txn is a read-modify-write under the locks of its users. Its changes reach
// the database in one atomic write.
type txn struct {
	store   *Store
	now     int64 // Unix milliseconds
	stripes []*stripe
	batch   leveldb.Batch
	staged  map[string][]byte // lets later items see earlier ones; nil for a lone item

	key, value []byte // scratch
}

func (s *Store) begin(ctx context.Context) (*txn, error) {
	if err := s.calls.Enter(ctx); err != nil {
		return nil, err
	}
	return s.txns.Get().(*txn), nil
}

// beginRead is for a transaction that takes no lock.
func (s *Store) beginRead(ctx context.Context) (*txn, error) {
	t, err := s.begin(ctx)
	if err == nil {
		t.now = s.opts.Now().UnixMilli()
	}
	return t, err
}

func (t *txn) lock(users ...string) {
	if t.stripes = t.store.stripes.LockAll(t.stripes, users); len(users) > 1 {
		t.staged = make(map[string][]byte, len(users))
	}
	t.now = t.store.opts.Now().UnixMilli()
}

func (t *txn) end() {
	s := t.store
	for _, stripe := range t.stripes {
		stripe.Unlock()
	}
	t.stripes, t.staged = t.stripes[:0], nil
	t.batch.Reset()
	s.txns.Put(t)
	s.calls.Leave()
}

var errReadOnly = errors.New("the folder was opened read-only")

func (t *txn) commit() error {
	err := t.store.commit(&t.batch)
	if err != nil {
		for _, stripe := range t.stripes {
			stripe.forget()
		}
	}
	return err
}

// commit fails an empty batch too while the journal is behind, as the id that it
// found may be in no file yet.
func (s *Store) commit(batch *leveldb.Batch) error {
	err := s.disk.catchUp()
	switch {
	case err == nil && batch.Len() == 0:
		return nil
	case s.readOnly:
		err = errReadOnly
	}
	if err != nil {
		return fmt.Errorf("%w: %w", quota.ErrUnavailable, err)
	}
	// A write that failed before the journal looks like one that failed inside it.
	if err := cmp.Or(s.db.Write(batch, &s.write), s.disk.catchUp()); err != nil {
		return fmt.Errorf("%w: %w", quota.ErrOutcomeUnknown, err)
	}
	return nil
}

// update calls change under the lock of user, and commits what it staged.
func (s *Store) update(ctx context.Context, user string, change func(*txn) error) error {
	t, err := s.begin(ctx)
	if err != nil {
		return err
	}
	defer t.end()
	t.lock(user)
	if err := change(t); err != nil {
		return err
	}
	return t.commit()
}

// updateEach calls change for each item, a page to a transaction, and returns
// each item's error. A change that fails must have staged nothing.
func updateEach[T any](ctx context.Context, s *Store, items []T, userOf func(T) string, change func(*txn, int) error) []error {
	errs := make([]error, len(items))
	users := make([]string, 0, min(len(items), pageSize))
	for first := 0; first < len(items); first += pageSize {
		page := errs[first:min(first+pageSize, len(items))]
		t, err := s.begin(ctx)
		if err == nil {
			users = users[:0]
			for i := range page {
				users = append(users, userOf(items[first+i]))
			}
			t.lock(users...)
			for i := range page {
				page[i] = change(t, first+i)
			}
			err = t.commit()
			t.end()
		}
		for i := range page {
			if page[i] == nil {
				page[i] = err
			}
		}
	}
	return errs
}

func (t *txn) dayKey(kind byte, key quota.Key) []byte {
	t.key = appendDayKey(t.key[:0], kind, key)
	return t.key
}

func (t *txn) idKey(user, id string) []byte {
	t.key = appendIDKey(t.key[:0], user, id)
	return t.key
}

func (t *txn) holdsKey(user string) []byte {
	t.key = appendHoldsKey(t.key[:0], user)
	return t.key
}

func (t *txn) holdKey(user, id string) []byte {
	t.key = appendHoldKey(t.key[:0], user, id)
	return t.key
}

// expiryAfter takes a ttl that is not positive as a counter's full life.
func (t *txn) expiryAfter(ttl time.Duration) int64 {
	if ttl <= 0 {
		ttl = t.store.opts.TTL
	}
	return t.now + int64((ttl-1)/time.Millisecond) + 1
}

func (t *txn) get(key []byte) (record, error) {
	value, staged := t.staged[string(key)]
	if !staged {
		var err error
		if value, err = t.store.db.Get(key, nil); errors.Is(err, leveldb.ErrNotFound) {
			return record{}, nil
		} else if err != nil {
			return record{}, readError(err)
		}
	}
	return decodeRecord(value, t.now)
}

func (t *txn) put(key []byte, expiry int64, payload ...byte) {
	t.value = append(appendInt(t.value[:0], expiry), payload...)
	t.batch.Put(key, t.value)
	if t.staged != nil {
		t.staged[string(key)] = slices.Clone(t.value)
	}
}

func (t *txn) delete(key []byte) {
	t.batch.Delete(key)
	if t.staged != nil {
		t.staged[string(key)] = make([]byte, expirySize) // reads as expired
	}
}

func (t *txn) counter(key quota.Key) (quota.Counter, error) {
	if len(t.stripes) > 0 {
		if c, ok := t.store.stripes.Of(key.User).recall(key, t.now); ok {
			return c, nil
		}
	}
	r, err := t.get(t.dayKey(kindCounter, key))
	if err != nil {
		return quota.Counter{}, err
	}
	usage, err := r.usage()
	return quota.Counter{Key: key, Usage: usage, TTL: r.ttl(t.now)}, err
}

func (t *txn) putCounter(c quota.Counter) {
	var payload [usageSize]byte
	if c.TTL <= 0 {
		c = changed(c)
	}
	expiry := t.expiryAfter(c.TTL)
	t.put(t.dayKey(kindCounter, c.Key), expiry, appendUsage(payload[:0], c.Usage)...)
	// Bulk work, which comes in pages, would only push the busy counters out.
	t.store.stripes.Of(c.User).update(c.Key, recentCounter{c.Usage, expiry}, t.staged == nil)
}

func (t *txn) days(user string, from, to quota.Day) ([]quota.Usage, error) {
	values := make([]quota.Usage, to.Sub(from)+1)
	for i := range values {
		c, err := t.counter(quota.Key{User: user, Day: from.AddDays(i)})
		if err != nil {
			return nil, err
		}
		values[i] = c.Usage
	}
	return values, nil
}
