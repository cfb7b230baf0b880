package offline

import "github.com/quota/quota"

// Unwrap returns the store behind s, which keeps the records of a
// [quota.ShareStore] for it.
func (s *Store) Unwrap() quota.Store { return s.remote }
