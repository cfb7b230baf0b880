package quota

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/quota/quota/internal/holds"
)

// A HoldStore is a [Store] that knows named reservations, and can list its holds. All
// stores of this module are one, and package storetest checks it. [WithHolds] makes one
// of any other, at the cost of more calls.
//
// A name is 33 capital letters and digits, and the id of a named hold starts with it. Two
// methods of the Store then do more:
//
//   - A [Write] whose HoldID starts with a name frees every hold of that name, whichever
//     process has placed it.
//   - Release does the same for a holdID that is a name alone.
type HoldStore interface {
	Store

	// PlaceHold is Reserve for a hold that may replace another. It returns the hold as it
	// was stored, or the zero Hold if Admit refused it, which changes nothing. It returns
	// [ErrIDUsed] if the name was committed, or the store remembers the EventID.
	PlaceHold(ctx context.Context, p Placement) (Hold, error)
	// FindHolds is Standing for a query.
	FindHolds(ctx context.Context, q HoldQuery) (Room, error)
	// ScanHolders passes visit the users who may have holds, as Scan does counters. A store
	// that turns out to lack the ability returns [errors.ErrUnsupported].
	ScanHolders(ctx context.Context, visit func(users []string) error) error
}

// A HoldQuery asks how a user stands.
type HoldQuery struct {
	Window
	// Name, unless empty, asks for the hold of that reservation in place of all holds.
	Name string
	// WithTotal asks a [TotalStore] for the running total too. It is read after the holds.
	WithTotal bool
}

// A Placement asks for room.
type Placement struct {
	Window
	// Hold has a new id. If its name has a hold that has not lapsed, that one is changed
	// instead: it keeps its id, and its lease if that is longer.
	Hold Hold
	// Name and EventID are those of a named reservation, which will count under EventID.
	Name, EventID string
	// Replaces is the id of a hold without a name that this one succeeds. The caller
	// releases it afterwards.
	Replaces string
	// WithTotal is as in a [HoldQuery].
	WithTotal bool
	// Admit is as for [Store.Reserve].
	Admit func(Room) bool
}

// A Room is how a user stands, as one reservation sees it.
type Room struct {
	// Standing leaves out the reservation's own holds.
	Standing
	// Running is the user's running total, if that was asked for.
	Running Usage
	// Summed says that Holds has one for each day, which is no less than that day's holds
	// together. If Admit refuses such a Room, it is asked again with the holds themselves.
	Summed bool
	// Own is the hold that the reservation has, even if that has lapsed, or the zero Hold.
	// Alone says that no racing call has left it another.
	Own   Hold
	Alone bool
}

// WithHolds returns store as a [HoldStore]. If [As] finds none, named reservations are
// made of the store's plain calls, and ScanHolders is not supported. The result is a
// [TotalStore] to [As] if store is one.
func WithHolds(store Store) HoldStore { return withHolds(store, slog.Default()) }

func withHolds(store Store, logger *slog.Logger) HoldStore {
	if able, ok := store.(HoldStore); ok {
		return able
	}
	if inner, ok := As[HoldStore](store); ok {
		return wrappedHolds{store, inner}
	}
	if totals := totalsOf(store); totals != nil {
		return plainTotals{plainHolds{store, logger}, totals}
	}
	return plainHolds{store, logger}
}

// wrappedHolds goes around a wrapper only for what the wrapper has no method for.
type wrappedHolds struct {
	Store
	inner HoldStore
}

func (s wrappedHolds) Unwrap() Store { return s.Store }

func (s wrappedHolds) PlaceHold(ctx context.Context, p Placement) (Hold, error) {
	if p.Name == "" && !p.WithTotal {
		return placeByReserve(ctx, s.Store, p, p.Hold)
	}
	return s.inner.PlaceHold(ctx, p)
}

func (s wrappedHolds) FindHolds(ctx context.Context, q HoldQuery) (Room, error) {
	if q.Name == "" && !q.WithTotal {
		return findByStanding(ctx, s.Store, q)
	}
	return s.inner.FindHolds(ctx, q)
}

func (s wrappedHolds) ScanHolders(ctx context.Context, visit func([]string) error) error {
	return s.inner.ScanHolders(ctx, visit)
}

// placeByReserve asks for room with the hold h, and returns the one that p should keep.
func placeByReserve(ctx context.Context, store Store, p Placement, h Hold) (kept Hold, err error) {
	placement := p.driver()
	decide := func(room Room) bool {
		kept = Hold{}
		if p.Admit == nil || p.Admit(room) {
			kept = holdOf(placement.Kept(room.Own.driver()))
		}
		return kept.ID != ""
	}
	var room Room
	err = store.Reserve(ctx, p.Window, h, func(s Standing) bool {
		room = roomIn(s, placement.Own())
		return p.WithTotal || decide(room)
	})
	if err != nil {
		return Hold{}, err
	}
	if !p.WithTotal {
		return kept, nil
	}
	// The total must be read after the holds, and admit cannot call the store.
	if room.Running, err = readTotal(ctx, store, p.User); err != nil || !decide(room) {
		_ = store.Release(context.WithoutCancel(ctx), p.User, h.ID) // or else it lapses
		return Hold{}, err
	}
	return kept, nil
}

func findByStanding(ctx context.Context, store Store, q HoldQuery) (room Room, err error) {
	if q.Name != "" {
		q.Now = q.Now.Add(-holds.MaxLease)
	}
	if room.Standing, err = store.Standing(ctx, q.Window); err != nil {
		return Room{}, err
	}
	if q.Name != "" {
		room = roomIn(room.Standing, q.Name)
		room.Holds = nil
	}
	if q.WithTotal {
		room.Running, err = readTotal(ctx, store, q.User)
	}
	return room, err
}

// roomIn takes the holds of one upload out of a standing. id is one of them, or their name.
func roomIn(s Standing, id string) Room {
	room := Room{Standing: Standing{Days: s.Days}}
	upload := holds.Upload(id)
	for _, h := range s.Holds {
		switch {
		case holds.Upload(h.ID) != upload:
			room.Holds = append(room.Holds, h)
		case !holds.IsTrial(h.ID) && h.ID > room.Own.ID:
			room.Own = h
		}
	}
	return room
}

// plainHolds builds named reservations on a store that does not know them.
type plainHolds struct {
	Store
	logger *slog.Logger
}

// probeWindow is how long a look at a marker leaves a trace.
const probeWindow = time.Minute

func (s plainHolds) PlaceHold(ctx context.Context, p Placement) (Hold, error) {
	if p.Name == "" {
		return placeByReserve(ctx, s.Store, p, p.Hold)
	}
	if err := s.checkUnused(ctx, Key{p.User, p.Hold.Day}, p.Name); err != nil {
		return Hold{}, err
	}
	trial := p.Hold
	trial.ID, trial.Until = holds.NewTrial(p.Name, p.Now)
	kept, err := placeByReserve(ctx, s.Store, p, trial)
	if kept.ID == "" {
		return Hold{}, err
	}
	defer s.Store.Release(context.WithoutCancel(ctx), p.User, trial.ID) //nolint:errcheck // it lapses soon
	if err := s.Reserve(ctx, Window{p.User, kept.Day, kept.Day, p.Now}, kept, nil); err != nil {
		return Hold{}, err
	}
	return kept, nil
}

// checkUnused looks at the markers. An outage gives unknown outcomes too, so between the
// two a write without an id must go through.
func (s plainHolds) checkUnused(ctx context.Context, key Key, name string) error {
	look := func(id string) error { return s.Store.Add(ctx, Write{Key: key, ID: id, IDWindow: probeWindow}).Err }
	first, second := holds.Markers(name)
	err := look(first)
	if !errors.Is(err, ErrOutcomeUnknown) {
		return err
	}
	if err = look(""); err == nil {
		if err = look(second); errors.Is(err, ErrOutcomeUnknown) && ctx.Err() == nil {
			return ErrIDUsed
		}
	}
	if errors.Is(err, ErrOutcomeUnknown) {
		return fmt.Errorf("%w: %v", ErrUnavailable, err) //nolint:errorlint // it has changed no counter
	}
	return err
}

func (s plainHolds) FindHolds(ctx context.Context, q HoldQuery) (Room, error) {
	return findByStanding(ctx, s.Store, q)
}

func (plainHolds) ScanHolders(context.Context, func([]string) error) error {
	return errors.ErrUnsupported
}

func (s plainHolds) Add(ctx context.Context, w Write) Result {
	result := s.Store.Add(ctx, w)
	s.endName(ctx, w, result)
	return result
}

func (s plainHolds) Apply(ctx context.Context, writes []Write) []Result {
	results := s.Store.Apply(ctx, writes)
	for i, w := range writes {
		s.endName(ctx, w, results[i])
	}
	return results
}

// endName follows a write that may have committed a name.
func (s plainHolds) endName(ctx context.Context, w Write, result Result) {
	name := holds.NameOf(w.HoldID)
	if name == "" || result.Err != nil && !errors.Is(result.Err, ErrOutcomeUnknown) {
		return
	}
	ctx = context.WithoutCancel(ctx)
	if err := s.PutIDs(ctx, w.markers(s.TTL())); err != nil {
		s.logger.WarnContext(ctx, "quota: ReserveAs may accept a committed id again, and that upload would not count", "user", w.User, "id", w.ID, "error", err)
	}
	if result.Err != nil {
		return
	}
	if err := s.Release(ctx, w.User, name); err != nil {
		s.logger.WarnContext(ctx, "quota: a committed hold may stay until it lapses", "user", w.User, "id", w.ID, "error", err)
	}
}

func (s plainHolds) Release(ctx context.Context, user, holdID string) error {
	if !holds.IsName(holdID) {
		return s.Store.Release(ctx, user, holdID)
	}
	standing, err := s.Standing(ctx, everyHoldOf(user))
	for _, h := range standing.Holds {
		if err == nil && strings.HasPrefix(h.ID, holdID) {
			err = s.Store.Release(ctx, user, h.ID)
		}
	}
	return err
}

// everyHoldOf returns a window in which no hold has lapsed, whatever the client's clock says.
func everyHoldOf(user string) Window {
	epoch := time.Unix(0, 0).UTC()
	return Window{user, DayOf(epoch), DayOf(epoch), epoch}
}

// markers returns the ids that a named commit leaves beside its own. ttl is the store's.
func (w Write) markers(ttl time.Duration) []SeenID {
	first, second := holds.Markers(holds.NameOf(w.HoldID))
	if w.IDWindow > 0 {
		ttl = w.IDWindow
	}
	return []SeenID{{w.User, first, holds.MarkerLife(ttl), true}, {w.User, second, holds.MarkerLife(ttl), true}}
}

// oncePerUpload merges the holds that one upload has on a day, as while it is resized. It
// can commit only once, so the largest is all the room that it takes.
func oncePerUpload(all []Hold) []Hold {
	if len(all) < 2 || !slices.ContainsFunc(all, func(h Hold) bool { return holds.Upload(h.ID) != h.ID }) {
		return all
	}
	type uploadDay struct {
		upload string
		day    Day
	}
	merged := make([]Hold, 0, len(all))
	places := make(map[uploadDay]int, len(all))
	for _, h := range all {
		key := uploadDay{holds.Upload(h.ID), h.Day}
		at, seen := places[key]
		if !seen {
			places[key] = len(merged)
			merged = append(merged, h)
			continue
		}
		m := &merged[at]
		m.Amount = Usage{max(m.Amount.Files, h.Amount.Files), max(m.Amount.Bytes, h.Amount.Bytes)}
		if h.Until.After(m.Until) {
			m.Until = h.Until
		}
	}
	return merged
}
