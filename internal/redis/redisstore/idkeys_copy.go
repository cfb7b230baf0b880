package redisstore

import (
	"cmp"
	"context"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// mostKeysRead bounds the time for which one MGET keeps Redis to itself.
const mostKeysRead = 512

// A keysRead is the keys of one user that share a command.
type keysRead struct {
	keys   []string
	states []driver.IDState
	err    error
}

func (f idKeys) key(id driver.UserID) string { return f.keys.Named(id.User, KindEventID, id.ID) }

// find reads neighbours of the same user by one command.
func (f idKeys) find(ctx context.Context, ids []driver.UserID) ([]driver.IDState, error) {
	var reads []keysRead
	keys, states := driver.Map(ids, f.key), make([]driver.IDState, len(ids))
	for start, end := 0, 0; start < len(ids); start = end {
		for end < len(ids) && end-start < mostKeysRead && ids[end].User == ids[start].User {
			end++
		}
		reads = append(reads, keysRead{keys: keys[start:end], states: states[start:end]})
	}
	ended := f.pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, f.pipe, reads, func(r *keysRead) string { return r.keys[0] }, func(node []*keysRead) { f.findOnNode(ctx, node) })
	})
	if !ended {
		return nil, redispipe.Unavailable(ctx.Err())
	}
	for _, r := range reads {
		if r.err != nil {
			return nil, r.err
		}
	}
	return states, nil
}

// findOnNode falls back on a GET for each key, since a slot that is moving
// refuses a command with several.
func (f idKeys) findOnNode(ctx context.Context, reads []*keysRead) {
	together := driver.Map(reads, func(r *keysRead) *redispipe.Command {
		args := append(make([]any, 0, 1+len(r.keys)), "mget")
		for i := range r.keys {
			args = append(args, &r.keys[i])
		}
		return command(redispipe.Repeatable, r.keys[0], args)
	})
	f.pipe.RunOnce(ctx, together)

	var (
		apart  []*redispipe.Command
		failed []*keysRead
	)
	for i, r := range reads {
		values, _ := together[i].Reply().([]any)
		if len(values) != len(r.keys) {
			failed = append(failed, r)
			apart = append(apart, driver.Map(r.keys, readKey)...)
			continue
		}
		for n, value := range values {
			r.states[n] = stateOfKey(value).driver()
		}
	}
	f.pipe.Run(ctx, apart)
	for _, r := range failed {
		for n, get := range apart[:len(r.keys)] {
			r.states[n] = stateOfKey(get.Reply()).driver()
			r.err = cmp.Or(r.err, get.Refusal())
		}
		apart = apart[len(r.keys):]
	}
}

func (f idKeys) put(ctx context.Context, ids []driver.SeenID) error {
	groups := driver.Map(ids, func(id driver.SeenID) []*redispipe.Command {
		value := valueCounted
		if id.Unknown {
			value = valueUnknown
		}
		return []*redispipe.Command{redispipe.NewCommand(redispipe.Repeatable|redispipe.Durable, "set", f.key(id.UserID), value, "px", f.idMillis(id.TTL))}
	})
	return f.pipe.WriteEach(ctx, groups, func() {})
}

func (f idKeys) scan(ctx context.Context, visit func([]driver.SeenID) error) error {
	return f.pipe.Scan(ctx, f.keys.Glob(KindEventID, 0), func(keys []string) error {
		keys = slices.DeleteFunc(keys, func(key string) bool {
			_, id, ok := f.keys.ParseNamed(key, KindEventID)
			return !ok || id == ""
		})
		ids, err := redispipe.ReadEach(ctx, f.pipe, keys, func(key string) []*redispipe.Command {
			return []*redispipe.Command{readKey(key), redisexpiry.ReadTTL(key)}
		}, f.parseSeen)
		ids = slices.DeleteFunc(ids, func(id driver.SeenID) bool { return id.TTL == 0 })
		if len(ids) == 0 {
			return err
		}
		return visit(ids)
	})
}

// parseSeen returns the zero value for an id that has gone.
func (f idKeys) parseSeen(reads []*redispipe.Command) (seen driver.SeenID, err error) {
	if state := stateOfKey(reads[0].Reply()); state != absent {
		seen.User, seen.ID, _ = f.keys.ParseNamed(reads[0].Key(), KindEventID)
		seen.TTL = redisexpiry.TTL(reads[1])
		seen.Unknown = state != counted
	}
	return seen, redispipe.FirstRefusal(reads...)
}
