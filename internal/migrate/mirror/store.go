package mirror

import (
	"context"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// A Store is what a Pair needs of a quota.Store, whose contract it has.
type Store interface {
	Apply(ctx context.Context, writes []Write) []driver.Result
	ScanKeys(ctx context.Context, from, to driver.Day, visit func([]Key) error) error
	Lookup(ctx context.Context, keys []Key) ([]share.Counter, error)
	Put(ctx context.Context, counters []share.Counter) error
	ScanIDs(ctx context.Context, visit func([]SeenID) error) error
	PutIDs(ctx context.Context, ids []SeenID) error
	PlaceHold(ctx context.Context, user string, h driver.Hold, now time.Time) error
	Release(ctx context.Context, user, holdID string) error
}

// A Key names a counter.
type Key = driver.Key

// A Write is a change to a counter.
type Write struct {
	Key
	Delta    driver.Usage
	ID       string
	IDWindow time.Duration
}

// A SeenID is an event id that a store remembers.
type SeenID struct {
	User, ID string
	TTL      time.Duration
	Unsure   bool
}
