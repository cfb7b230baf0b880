package offline

import (
	"context"
	"strings"

	"github.com/quota/quota"
	"github.com/quota/quota/erase"
	"github.com/quota/quota/keyspace"
)

// Erase implements [erase.Eraser] for what this process knows of a user, and what
// replayed writes have left in the buffer. [erase.User] goes on to Redis. It
// returns [ErrPending] while writes wait, which would bring the user back.
func (s *Store) Erase(ctx context.Context, user string, apply bool) (found erase.Count, err error) {
	err = s.maintain(ctx, func() error {
		buffered, err := erase.User(ctx, s.journal.local, user, &erase.Options{Apply: apply})
		found.Records = buffered.IDs + s.view.erase(user, apply)
		return err
	})
	return found, err
}

// erase returns how many values, ids and holds it knows of user.
func (v *view) erase(user string, apply bool) (found int) {
	dayLength, idPrefix := len(knownKey(quota.Key{})), sentKey(quota.Write{Key: quota.Key{User: user}})
	found += eraseKeys(v.known.values, apply, func(key string) bool { return key[dayLength:] == user })
	found += eraseKeys(v.sent.states, apply, func(key string) bool { return strings.HasPrefix(key, idPrefix) })

	st := v.users.Lock(user)
	defer st.Unlock()
	for id := range st.holds.Of(user) {
		if found++; apply {
			st.holds.Delete(user, id)
		}
	}
	return found
}

func eraseKeys(keys *keyspace.Keyspace, apply bool, match func(key string) bool) int {
	const pageSize = 512
	found := map[string]bool{} // a scan can repeat itself
	for cursor := uint64(0); ; {
		var page []string
		page, cursor = keys.Scan(cursor, "*", pageSize)
		for _, key := range page {
			if !match(key) {
				continue
			}
			if found[key] = true; apply {
				keys.Del(key)
			}
		}
		if cursor == 0 {
			return len(found)
		}
	}
}
