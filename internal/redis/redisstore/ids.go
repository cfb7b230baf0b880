package redisstore

import (
	"context"
	"fmt"
	"time"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// The forms in which an id is stored.
const (
	inKey = iota // see idKeys
	inSet        // see idSets
	formCount
)

// formOf is the only place that decides how an id is stored. It goes by the id alone,
// so that every call looks for an id where any other has put it.
func formOf(id string) int {
	if _, compact := compactid.Parse(id); compact {
		return inSet
	}
	return inKey
}

// byForm returns, for each form, the positions of the items whose ids have it.
func byForm[T any](items []T, idOf func(*T) string) (positions [formCount][]int) {
	for i := range items {
		form := formOf(idOf(&items[i]))
		if positions[form] == nil {
			positions[form] = make([]int, 0, len(items)-i)
		}
		positions[form] = append(positions[form], i)
	}
	return positions
}

func pick[T any](items []T, positions []int) []T {
	if len(positions) == len(items) {
		return items
	}
	return driver.Map(positions, func(i int) T { return items[i] })
}

// An idForm is a way to store event ids. It only knows the commands. When they are
// sent, and what follows from their replies, is the same for every form.
type idForm interface {
	// queueUp divides writes, given by their positions, into queues.
	queueUp(writes []driver.Write, positions []int) []queue
	// take makes ch the next change of its queue.
	take(ch *change, writes []driver.Write)

	// countByScript sets the state of each id and the result of each change.
	countByScript(ctx context.Context, page []*change)

	// claim keeps other writers from the ids of each change, and sets their states.
	// It may leave that to change.lookup.
	claim(ctx context.Context, page []*change)
	// marks returns the commands which record that the absent ids have counted. again
	// is set if those that it returned before did not.
	marks(ch *change, origin redispipe.Origin, again bool) []*redispipe.Command
	// markUnknown records that the absent ids may have counted, and returns the
	// changes for which that has succeeded.
	markUnknown(ctx context.Context, changes []*change) []*change
	// release gives up what is left of the claims. It leaves to the background what
	// it cannot do at once.
	release(changes []*change)

	find(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error)
	put(ctx context.Context, ids []driver.SeenID) error
	scan(ctx context.Context, visit func([]driver.SeenID) error) error
}

// An idState is what a writer knows of an id. A later one in this list prevails.
type idState uint8

const (
	absent  idState = iota
	claimed         // by another writer, who may yet count it or let it go
	unknown
	counted
)

func (s idState) driver() driver.IDState {
	return [...]driver.IDState{absent: driver.IDAbsent, claimed: driver.IDUnknown, unknown: driver.IDUnknown, counted: driver.IDCounted}[s]
}

func earlierTryUnknown(id string) error {
	return redispipe.Unknown(fmt.Errorf("an earlier try of event %q got no answer", id))
}

// idMillis takes a window that is not positive as the longest life of a counter.
func (s *Store) idMillis(window time.Duration) int64 {
	if window <= 0 {
		window = s.ttl + s.expiry.Spread
	}
	return redisexpiry.Millis(window)
}

// FindIDs is quickest if each user's ids are together.
func (s *Store) FindIDs(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error) {
	if err := s.pipe.Enter(ctx); err != nil {
		return nil, err
	}
	defer s.pipe.Leave()
	states := make([]driver.IDState, len(ids))
	for form, positions := range byForm(ids, func(id *driver.UserID) string { return id.ID }) {
		if len(positions) == 0 {
			continue
		}
		found, err := s.forms[form].find(ctx, pick(ids, positions))
		if err != nil {
			return nil, err
		}
		for n, i := range positions {
			states[i] = found[n]
		}
	}
	return states, nil
}

// PutIDs remembers event ids without counting anything.
func (s *Store) PutIDs(ctx context.Context, ids []driver.SeenID) error {
	if err := s.pipe.Enter(ctx); err != nil {
		return err
	}
	defer s.pipe.Leave()
	for form, positions := range byForm(ids, func(id *driver.SeenID) string { return id.ID }) {
		if len(positions) == 0 {
			continue
		}
		if err := s.forms[form].put(ctx, pick(ids, positions)); err != nil {
			return err
		}
	}
	return nil
}

// ScanIDs passes visit the ids of every form.
func (s *Store) ScanIDs(ctx context.Context, visit func([]driver.SeenID) error) error {
	for _, form := range s.forms {
		if err := form.scan(ctx, visit); err != nil {
			return err
		}
	}
	return nil
}
