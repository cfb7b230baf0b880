package standing

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/settings"
)

// settingsTimeout keeps a dead shard from holding up the readings on others.
const settingsTimeout = time.Second

// A Follower gives a long-running process readers that keep to the zone, TTL and totals
// that the store has recorded. The first writer records them, which may be after
// the process has started. A Follower is safe for concurrent use.
type Follower struct {
	own    Reader
	latest atomic.Pointer[following]
}

type following struct {
	recorded settings.Settings
	reader   Reader
}

// Follow returns a Follower that starts from own.
func Follow(own Reader) *Follower {
	f := &Follower{own: own}
	f.latest.Store(&following{reader: own})
	return f
}

// Own returns the reader that f started from.
func (f *Follower) Own() Reader { return f.own }

// Reader reads the store's settings, and returns a reader for them. With an error,
// it returns the reader for the last settings that it saw.
func (f *Follower) Reader(ctx context.Context) (Reader, error) {
	latest := f.latest.Load()
	recorded, err := readSettings(ctx, f.own.Store)
	if err != nil {
		return latest.reader, err
	}
	if sameName(recorded.Zone, latest.recorded.Zone) && recorded.TTL == latest.recorded.TTL && recorded.Counting == latest.recorded.Counting {
		return latest.reader, nil
	}
	reader, err := f.own.with(recorded)
	if err != nil {
		return latest.reader, err
	}
	f.latest.Store(&following{recorded, reader})
	return reader, nil
}

func sameName(a, b *time.Location) bool {
	return (a == nil) == (b == nil) && a.String() == b.String()
}

// readSettings returns those of the store that leads, and none if it keeps no records.
func readSettings(ctx context.Context, store quota.Store) (settings.Settings, error) {
	if both, ok := quota.As[*quota.Switch](store); ok {
		return readSettings(ctx, both.Stores()[0])
	}
	records, ok := quota.As[quota.ShareStore](store)
	if !ok {
		return settings.Settings{}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, settingsTimeout)
	defer cancel()
	return settings.Read(ctx, records)
}

// Zone returns the zone whose days r reads.
func (r Reader) Zone() *time.Location { return r.Client.Now().Location() }

// KeepsTotals reports whether the store has running totals to show.
func (r Reader) KeepsTotals() bool { return r.Client.KeepsTotals() || r.recorded.Totals }

// UploadsOnly reports whether the days leave deletes out.
func (r Reader) UploadsOnly() bool { return r.Client.UploadsOnly() || r.recorded.UploadsOnly }

// with returns r in the recorded zone, with the recorded TTL if that is longer, and with
// totals if they are recorded.
func (r Reader) with(recorded settings.Settings) (_ Reader, err error) {
	r.recorded = recorded.Counting
	zone := r.Zone()
	if (settings.Settings{Zone: zone}).Compare(recorded) != nil {
		zone = recorded.Zone
	}
	// Limits in code come through the client, which holds them to its own options.
	canEnforceMore := recorded.TTL > r.Store.TTL() || r.KeepsTotals() != r.Client.KeepsTotals()
	if zone == r.Zone() && (!canEnforceMore || r.File == nil) {
		return r, nil
	}
	limits := r.limitsInCode
	if r.File != nil {
		limits = r.File.Limits
	}
	other := r
	other.Store = withTTL{r.Store, max(r.Store.TTL(), recorded.TTL)}
	other.Client, err = quota.New(other.Store, &quota.Options{
		Location: zone, KeepTotals: r.KeepsTotals(), UploadsOnly: r.UploadsOnly(),
		Now: r.Client.Now, Logger: slog.New(slog.DiscardHandler), Limits: limits,
	})
	return other, err
}

// limitsInCode learns the client's limits from its allowances.
func (r Reader) limitsInCode(ctx context.Context, user string) ([]quota.Limit, error) {
	allowances, err := r.Client.Remaining(ctx, user)
	limits := make([]quota.Limit, len(allowances))
	for i, a := range allowances {
		if a.Limit.Days == quota.AllDays { // an allowance does not have the limit's base
			return nil, fmt.Errorf("%w: the limit %q has its base in the days of %s", quota.ErrSettings, a.Limit, r.Zone())
		}
		limits[i] = a.Limit
	}
	return limits, err
}

// withTTL is for reading a store whose writers give counters another TTL.
type withTTL struct {
	quota.Store
	ttl time.Duration
}

func (s withTTL) TTL() time.Duration { return s.ttl }

func (s withTTL) Unwrap() quota.Store { return s.Store }
