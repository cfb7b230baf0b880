package quota

import (
	"context"
	"time"

	"github.com/quota/quota/internal/driver"
)

// A ProgressStore is a [Store] that records, beside the counts, how far the consumers
// of a queue have come. A consumer learns from that what the store has lost, and a
// reconciliation what is still on its way. All stores of this module are one, and
// package storetest checks it. Ask for it with [As].
//
// A record must never be ahead of the counts: if the store loses its latest writes,
// it must lose the records that were put after them too.
//
// A store that turns out to lack the ability returns [errors.ErrUnsupported].
type ProgressStore interface {
	Store

	// Progress returns the records, in no order.
	Progress(ctx context.Context) (Progress, error)
	// PutProgress replaces the records with those names, and keeps them for years. p
	// has the Epoch that Progress returned after the counts were written. If that epoch
	// is over, the counts may be gone, and PutProgress fails with [ErrConflict].
	PutProgress(ctx context.Context, p Progress) error
	// CorrectedWithin reports for each counter whether it had a [Correction] within the
	// last age, which is at most [CorrectionMemory].
	CorrectedWithin(ctx context.Context, keys []Key, age time.Duration) ([]bool, error)
}

// Progress is what a [ProgressStore] has recorded.
type Progress struct {
	Records []ProgressRecord
	// Epoch changes when the store may have lost writes that it had acknowledged, as in
	// a failover. It means something only to the value that returned it.
	Epoch int64
}

// A ProgressRecord is the position of a consumer in one partition of its queue.
type ProgressRecord struct {
	Name, Value string
	// Version grows with each write. A store with several shards keeps a copy on each,
	// and returns the one with the lowest version.
	Version int64
	// Partial says that a shard has lost its copy altogether.
	Partial bool
}

// IDWindow returns how long the ids of [Client.Apply] are remembered.
func (c *Client) IDWindow() time.Duration { return c.opts.IDWindow }

var _ ProgressStore = (*RedisStore)(nil)

// Progress implements [ProgressStore]. It needs an answer from every primary.
func (s *RedisStore) Progress(ctx context.Context) (Progress, error) {
	records, epoch, err := s.store.Progress(ctx)
	return Progress{driver.Map(records, func(r driver.ProgressRecord) ProgressRecord { return ProgressRecord(r) }), epoch}, err
}

// PutProgress implements [ProgressStore]. After an error, some primaries may have
// the records.
func (s *RedisStore) PutProgress(ctx context.Context, p Progress) error {
	return s.store.PutProgress(ctx, driver.Map(p.Records, func(r ProgressRecord) driver.ProgressRecord { return driver.ProgressRecord(r) }), p.Epoch)
}

// CorrectedWithin implements [ProgressStore].
func (s *RedisStore) CorrectedWithin(ctx context.Context, keys []Key, age time.Duration) ([]bool, error) {
	return s.store.Marked(ctx, driver.Map(keys, Key.driver), CorrectionMemory-age)
}
