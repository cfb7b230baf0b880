// Package holdset remembers the holds that this process placed, for a store
// that may have to place them elsewhere, or answer for them itself. A user with
// no hold takes no memory.
package holdset

import (
	"iter"
	"maps"
)

// A Set has an H for each user and hold id. Its zero value is empty. It is not
// safe for concurrent use.
type Set[H any] struct{ byUser map[string]map[string]H }

// Of returns a user's holds by id, for reading.
func (s *Set[H]) Of(user string) map[string]H { return s.byUser[user] }

// Users yields those who have a hold.
func (s *Set[H]) Users() iter.Seq[string] { return maps.Keys(s.byUser) }

// Put adds or replaces a hold.
func (s *Set[H]) Put(user, id string, h H) {
	if s.byUser == nil {
		s.byUser = map[string]map[string]H{}
	}
	if s.byUser[user] == nil {
		s.byUser[user] = map[string]H{}
	}
	s.byUser[user][id] = h
}

// Delete removes a hold, if it is there.
func (s *Set[H]) Delete(user, id string) {
	if delete(s.byUser[user], id); len(s.byUser[user]) == 0 {
		delete(s.byUser, user)
	}
}

// Keep removes the holds for which keep returns false, and counts the rest.
func (s *Set[H]) Keep(keep func(user, id string, h H) bool) (kept int) {
	for user, holds := range s.byUser {
		for id, h := range holds {
			if keep(user, id, h) {
				kept++
			} else {
				s.Delete(user, id)
			}
		}
	}
	return kept
}
