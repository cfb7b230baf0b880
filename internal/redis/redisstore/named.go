package redisstore

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/redispipe"
)

// placeNamed takes two round trips. In the first a trial asks for room. In the second the
// hold takes the trial's place, and then the name's ids are read again. That is for a
// commit of the same name which runs in between:
//
//  1. We find the name unused, and its hold.
//  2. Another process counts the upload, sets the markers and removes the hold.
//  3. We write the hold again, and nobody would ever end it.
//
// A commit sets the markers before it removes holds. So either we see them after step 3
// and remove the hold ourselves, or the commit's removal is still to come.
func (s *Store) placeNamed(ctx context.Context, a *application) (driver.Hold, error) {
	a.written.ID, a.written.Until = holds.NewTrial(a.Name, a.Now)
	_, marker := holds.Markers(a.Name)
	a.idKeys = []string{s.keys.Named(a.User, KindEventID, a.EventID), s.keys.Named(a.User, KindEventID, marker)}
	switch err := s.apply(ctx, a); {
	case a.used:
		return driver.Hold{}, driver.ErrIDUsed
	case err != nil || a.granted.ID == "":
		return driver.Hold{}, err
	}

	key := s.holdsKey(a.User)
	replaced := []any{a.written.ID}
	for _, id := range a.older {
		if id != a.granted.ID {
			replaced = append(replaced, id)
		}
	}
	after := append([]*redispipe.Command{redispipe.NewCommand(redispipe.InSequence, "hdel", key, replaced...)}, readInSequence(a.idKeys)...)
	if err := s.putHold(ctx, a.Window, a.granted, func() { s.abandon(a.Window, a.written) }, after...); err != nil {
		return driver.Hold{}, err
	}
	if err := redispipe.FirstRefusal(after...); err != nil {
		return driver.Hold{}, err
	}
	ids := nameStateOf(after[1:])
	if !ids.used() {
		return a.granted, nil
	}
	// A commit that is under way, or may yet arrive, needs its room until it has counted.
	if ids.event != claimed && ids.event != unknown {
		s.abandon(a.Window, a.granted)
	}
	return driver.Hold{}, driver.ErrIDUsed
}

// A nameState is what the keys of a name's event id and second marker hold.
type nameState struct{ event, marker idState }

func (n nameState) used() bool { return n.event != absent || n.marker == unknown }

func nameStateOf(reads []*redispipe.Command) nameState {
	return nameState{stateOfKey(reads[0].Reply()), stateOfKey(reads[1].Reply())}
}

func readInSequence(keys []string) []*redispipe.Command {
	return driver.Map(keys, func(key string) *redispipe.Command { return redispipe.NewCommand(redispipe.InSequence, "get", key) })
}

// releaseName reads the user's holds to find those of a name.
func (s *Store) releaseName(ctx context.Context, user, name string) error {
	var ids []any
	err := s.visit(ctx, &visit{Window: driver.Window{User: user, From: 1}, see: func(table *holds.Table, _ driver.Counts) {
		ids = driver.Map(table.Named(name), func(id string) any { return id })
	}})
	if err != nil || len(ids) == 0 {
		return err
	}
	remove := removeHolds(s.holdsKey(user), ids...)
	if err := s.pipe.Do(ctx, []*redispipe.Command{remove}, nil); err != nil {
		return redispipe.Unavailable(err)
	}
	return remove.Refusal()
}

// A committedName is a name whose holds must go.
type committedName struct {
	name string
	// removal, unless nil, is of the only hold that the name had when it was last read.
	// Whoever gives the name another hold removes that one, so if it was still there,
	// nothing is left to find.
	removal *redispipe.Command
}

// endHold adds to ch what follows for the hold of a write that ended with err.
func (s *Store) endHold(ch *change, w *driver.Write, err error) {
	name := holds.NameOf(w.HoldID)
	if name != "" && (err == nil || errors.Is(err, driver.ErrOutcomeUnknown) && ch.mayHaveCounted()) {
		first, second := holds.Markers(name)
		life := s.idMillis(w.IDWindow) + holds.MarkerLife(0).Milliseconds()
		for _, marker := range []string{first, second} {
			ch.holds = append(ch.holds, redispipe.NewCommand(redispipe.InSequence, "set", s.keys.Named(w.User, KindEventID, marker), valueUnknown, "px", life))
		}
	}
	if err != nil {
		return
	}
	var removal *redispipe.Command
	if w.HoldID != name {
		removal = redispipe.NewCommand(redispipe.InSequence, "hdel", s.holdsKey(w.User), w.HoldID)
		ch.holds = append(ch.holds, removal)
	}
	if name != "" {
		ch.names = append(ch.names, committedName{name, removal})
	}
}

// mayHaveCounted is false of a change that only found another writer's claim, which
// that writer may yet give up.
func (ch *change) mayHaveCounted() bool { return !slices.Contains(ch.states, claimed) }

// freeNames follows the commands of endHold, and looks for the holds that they missed.
func (s *Store) freeNames(ctx context.Context, page []*change) {
	var searches sync.WaitGroup
	for _, ch := range page {
		for _, committed := range ch.names {
			if committed.removal == nil || committed.removal.Reply() != int64(1) {
				searches.Go(func() { s.freeName(ctx, ch.user, committed.name) })
			}
		}
	}
	searches.Wait()
}

func (s *Store) freeName(ctx context.Context, user, name string) {
	if s.releaseName(ctx, user, name) == nil {
		return
	}
	s.pipe.Background(func(ctx context.Context) {
		if err := s.releaseName(ctx, user, name); err != nil {
			s.pipe.LogError("quota: a committed hold stays until it lapses", s.holdsKey(user), err)
		}
	})
}

// adoptOlderCommits is for a name that has the shape of a compact id. A process of
// format 2 gives its commit a key of its own, and a repeat would not find that in the sets.
func (s *Store) adoptOlderCommits(ctx context.Context, writes []driver.Write) error {
	for i := range writes {
		w := &writes[i]
		if w.HoldID == "" || formOf(w.ID) != inSet {
			continue
		}
		id := driver.UserID{User: w.User, ID: w.ID}
		states, err := s.forms[inKey].find(ctx, []driver.UserID{id})
		if err == nil && states[0] != driver.IDAbsent {
			err = s.forms[inSet].put(ctx, []driver.SeenID{{UserID: id, TTL: w.IDWindow, Unknown: states[0] == driver.IDUnknown}})
		}
		if err != nil {
			return redispipe.Unavailable(errors.New(err.Error())) // Whatever became of the id, nothing has counted.
		}
	}
	return nil
}
