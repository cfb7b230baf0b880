// Package settings keeps in a store the zone, TTL, date layout and way of counting that
// it has, so that a process with others is told before it writes.
package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/quota/quota/internal/driver"
)

// ErrDiffer is the error of a setting that is not the store's.
var ErrDiffer = errors.New("the store is counted with other settings")

// DefaultDateLayout is the day in a Redis key, unless another is set.
const DefaultDateLayout = "20060102"

// The names of the records.
const (
	zoneRecord   = "zone"
	ttlRecord    = "ttl"
	layoutRecord = "date-layout"

	totalsRecord      = "totals"
	uploadsOnlyRecord = "uploads-only"
	on                = "true"
)

// Settings have the zero value for what is not known.
type Settings struct {
	Zone       *time.Location
	TTL        time.Duration
	DateLayout string
	Counting
}

// Counting is what becomes of a write. Only what is on is recorded, so all is off in a
// store that an earlier release has set up.
type Counting struct{ Totals, UploadsOnly bool }

// Flags returns those of quota settings --set that give c.
func (c Counting) Flags() string {
	return fmt.Sprintf("--totals=%t --uploads-only=%t", c.Totals, c.UploadsOnly)
}

// Record replaces what the store has.
func (c Counting) Record(ctx context.Context, store driver.RecordStore) error {
	values := map[bool]string{true: on}
	err := cmp.Or(store.PutRecord(ctx, totalsRecord, values[c.Totals], true), store.PutRecord(ctx, uploadsOnlyRecord, values[c.UploadsOnly], true))
	if err != nil {
		return fmt.Errorf("record the store's settings: %w", err)
	}
	return nil
}

// Compare returns [ErrDiffer] if c is not what the store has.
func (c Counting) Compare(stored Counting) error {
	const change = "to change that on purpose, run quota settings --set"
	switch {
	case c.Totals && !stored.Totals:
		return fmt.Errorf("%w: it keeps no totals; %s --totals, once every writer has been upgraded", ErrDiffer, change)
	case !c.Totals && stored.Totals:
		return fmt.Errorf("%w: it keeps totals, so set KeepTotals; %s --totals=false", ErrDiffer, change)
	case c.UploadsOnly && !stored.UploadsOnly:
		return fmt.Errorf("%w: its days count deletes; %s --uploads-only, once every writer has been upgraded", ErrDiffer, change)
	case !c.UploadsOnly && stored.UploadsOnly:
		return fmt.Errorf("%w: its days count uploads only, so set UploadsOnly; %s --uploads-only=false", ErrDiffer, change)
	}
	return nil
}

// Read returns what a store has recorded.
func Read(ctx context.Context, store driver.RecordStore) (Settings, error) {
	records, err := store.Records(ctx)
	if err != nil {
		return Settings{}, err
	}
	return parse(records, nil)
}

// parse needs no zone database for a zone that has the name of ours.
func parse(records map[string]string, ours *time.Location) (s Settings, err error) {
	s.DateLayout = records[layoutRecord]
	s.Counting = Counting{Totals: records[totalsRecord] == on, UploadsOnly: records[uploadsOnlyRecord] == on}
	if name := records[zoneRecord]; name != "" {
		if s.Zone, err = LoadZone(name); err != nil && ours != nil && ours.String() == name {
			s.Zone, err = ours, nil
		}
	}
	if text := records[ttlRecord]; text != "" && err == nil {
		s.TTL, err = time.ParseDuration(text)
	}
	if err != nil {
		return Settings{}, fmt.Errorf("%w, which cannot be read: %w", ErrDiffer, err)
	}
	return s, nil
}

// Record writes what s knows. Without replace, it leaves what the store has.
func (s Settings) Record(ctx context.Context, store driver.RecordStore, replace bool) error {
	records := map[string]string{layoutRecord: s.DateLayout}
	if s.TTL != 0 {
		records[ttlRecord] = s.TTL.String()
	}
	if s.Zone != nil {
		if records[zoneRecord] = nameOf(s.Zone); records[zoneRecord] == "" {
			return fmt.Errorf("%w: the zone %q has no name that other processes could load: use time.LoadLocation", driver.ErrInvalid, s.Zone)
		}
	}
	// These come first, as a store that has a zone and lacks them has them off.
	if s.Counting != (Counting{}) {
		if err := s.Counting.Record(ctx, store); err != nil {
			return err
		}
	}
	for name, value := range records {
		if value == "" {
			continue
		}
		if err := store.PutRecord(ctx, name, value, replace); err != nil {
			return fmt.Errorf("record the store's settings: %w", err)
		}
	}
	return nil
}

// Forget undoes Record. It leaves a Counting that s does not have, which someone has set
// on purpose.
func (s Settings) Forget(ctx context.Context, store driver.RecordStore) (err error) {
	names := []string{zoneRecord, ttlRecord, layoutRecord}
	if s.Counting != (Counting{}) {
		names = append(names, totalsRecord, uploadsOnlyRecord)
	}
	for _, name := range names {
		err = cmp.Or(err, store.PutRecord(ctx, name, "", true))
	}
	return err
}

// Check records s where the store has nothing, and compares it with the rest.
// Of processes that start together, one records each setting and the others see it.
func (s Settings) Check(ctx context.Context, store driver.RecordStore, logger *slog.Logger) error {
	for written := false; ; written = true {
		records, err := store.Records(ctx)
		if err != nil {
			return fmt.Errorf("read the store's settings: %w", err)
		}
		stored, err := parse(records, s.Zone)
		complete := stored.Zone != nil && stored.TTL != 0 && (stored.DateLayout != "" || s.DateLayout == "")
		// A process that starts beside this one may have recorded only a part so far.
		if isNew := stored.Zone == nil; isNew {
			stored.Counting = Counting{stored.Totals || s.Totals, stored.UploadsOnly || s.UploadsOnly}
		}
		if err = cmp.Or(err, s.Compare(stored), s.Counting.Compare(stored.Counting)); err != nil || complete || written {
			s.WarnOfTTL(stored, logger)
			return err
		}
		if err := s.Record(ctx, store, false); err != nil {
			return err
		}
	}
}

// Compare returns [ErrDiffer] for another zone or date layout. It leaves out Counting,
// which a command takes from the store.
func (s Settings) Compare(stored Settings) error {
	const change = "to change that on purpose, run quota settings --set"
	switch {
	case s.Zone != nil && stored.Zone != nil && !sameDays(s.Zone, stored.Zone):
		return fmt.Errorf("%w: its days are those of %s, not %s; %s with --tz", ErrDiffer, stored.Zone, s.Zone, change)
	case s.DateLayout != "" && stored.DateLayout != "" && s.DateLayout != stored.DateLayout:
		return fmt.Errorf("%w: its date layout is %q, not %q; %s with date_layout in the URL", ErrDiffer, stored.DateLayout, s.DateLayout, change)
	}
	return nil
}

// WarnOfTTL logs another TTL.
func (s Settings) WarnOfTTL(stored Settings, logger *slog.Logger) {
	if s.TTL != 0 && stored.TTL != 0 && s.TTL != stored.TTL {
		logger.Warn("quota: new counters get another TTL than the store has recorded; quota settings --set changes the record", "ttl", s.TTL, "recorded", stored.TTL)
	}
}
