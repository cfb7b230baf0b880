package rediscounter

import (
	"cmp"
	"context"
	"strings"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
)

// mostKeysRead bounds the time for which one MGET keeps Redis to itself.
const mostKeysRead = 512

// An idRead is the keys of one user that share a command.
type idRead struct {
	keys   []string
	states []driver.IDState
	err    error
}

// FindIDs returns the state of the event id under each key. Neighbours with the
// same hash tag are read by one command.
func (c *Counters) FindIDs(ctx context.Context, keys []string) ([]driver.IDState, error) {
	if err := c.pipe.Enter(ctx); err != nil {
		return nil, err
	}
	defer c.pipe.Leave()
	var reads []idRead
	states := make([]driver.IDState, len(keys))
	for start, end := 0, 0; start < len(keys); start = end {
		tag := keys[start][:strings.IndexByte(keys[start], '}')+1]
		for end < len(keys) && end-start < mostKeysRead && strings.HasPrefix(keys[end], tag) {
			end++
		}
		reads = append(reads, idRead{keys: keys[start:end], states: states[start:end]})
	}
	if !c.pipe.Detach(ctx, func() {
		redispipe.ByNode(ctx, c.pipe, reads, func(r *idRead) string { return r.keys[0] }, func(node []*idRead) { c.findOnNode(ctx, node) })
	}) {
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
func (c *Counters) findOnNode(ctx context.Context, reads []*idRead) {
	together := driver.Map(reads, func(r *idRead) *redispipe.Command {
		args := append(make([]any, 0, 1+len(r.keys)), "mget")
		for i := range r.keys {
			args = append(args, &r.keys[i])
		}
		cmd := new(redispipe.Command)
		cmd.Load(redispipe.Repeatable, nil, r.keys[0], args)
		return cmd
	})
	c.pipe.RunOnce(ctx, together)

	var (
		apart  []*redispipe.Command
		failed []*idRead
	)
	for i, r := range reads {
		values, _ := together[i].Reply().([]any)
		if len(values) == len(r.keys) {
			for n, value := range values {
				r.states[n] = stateOf(value)
			}
			continue
		}
		failed = append(failed, r)
		for _, key := range r.keys {
			apart = append(apart, redispipe.NewCommand(redispipe.Repeatable, "get", key))
		}
	}
	c.pipe.Run(ctx, apart)
	for _, r := range failed {
		for n := range r.keys {
			r.states[n], r.err, apart = stateOf(apart[0].Reply()), cmp.Or(r.err, apart[0].Refusal()), apart[1:]
		}
	}
}

func stateOf(reply any) driver.IDState {
	switch value, exists := reply.(string); {
	case !exists:
		return driver.IDAbsent
	case strings.HasPrefix(value, idUnsure):
		return driver.IDUnsure
	}
	return driver.IDCounted
}
