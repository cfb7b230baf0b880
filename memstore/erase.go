package memstore

import (
	"context"

	"github.com/quota/quota/erase"
)

// Erase implements [erase.Eraser].
func (s *Store) Erase(ctx context.Context, user string, apply bool) (found erase.Count, err error) {
	seen := map[string]bool{} // a scan can repeat itself
	pick := func(name string) (string, bool, error) {
		keep := userOfKey(name) == user && !seen[name]
		if keep {
			seen[name] = true
		}
		return name, keep, nil
	}
	err = scan(ctx, s, "", func(names []string) error {
		return s.locked(ctx, user, func() error {
			for _, name := range names {
				switch name[:1] {
				case kindCounter:
					found.Counters++
				case kindEventID:
					found.IDs++
				case kindHolds:
					holds, _ := s.keys.HLen(name) // it is a hash
					found.Holds += holds
				default:
					found.Records++
				}
				if apply {
					s.keys.Del(name)
				}
			}
			return nil
		})
	}, pick)
	return found, err
}

func userOfKey(name string) string {
	switch name[:1] {
	case kindEventID:
		user, _ := parseIDKey(name)
		return user
	case kindHolds:
		return name[1:]
	}
	return parseDayKey(name).User
}
