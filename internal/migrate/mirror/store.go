package mirror

import (
	"context"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// A Store is what a Pair needs of a quota.Store, whose contract it has.
type Store interface {
	Apply(ctx context.Context, writes []driver.Write) []driver.Result
	// ScanKeys takes the running totals too, if from is their day.
	ScanKeys(ctx context.Context, from, to driver.Day, visit func([]Key) error) error
	Lookup(ctx context.Context, keys []Key) ([]share.Counter, error)
	Put(ctx context.Context, counters []share.Counter) error
	ScanIDs(ctx context.Context, visit func([]driver.SeenID) error) error
	PutIDs(ctx context.Context, ids []driver.SeenID) error
	// These two return [errors.ErrUnsupported] if the store lacks the ability.
	FindIDs(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error)
	ScanHolders(ctx context.Context, visit func(users []string) error) error
	// Holds returns those that have lapsed too, and none if the store will not tell.
	Holds(ctx context.Context, user string) ([]driver.Hold, error)
	PlaceHold(ctx context.Context, user string, h driver.Hold, now time.Time) error
	Release(ctx context.Context, user, holdID string) error
}

// fromTotals starts a range of days that has the running totals too.
const fromTotals = driver.TotalDay

// A Key names a counter.
type Key = driver.Key
