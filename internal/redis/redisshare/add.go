package redisshare

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// addScript takes a counter and its shares as keys. Its arguments are the TTL
// in ms, whether that replaces the counter's, and then a key's number, a field
// and an amount for each increment. One that fails undoes those before it.
var addScript = redispipe.NewScript(`
local before = {}
for a = 3, #ARGV, 3 do
  local key = KEYS[tonumber(ARGV[a])]
  before[a] = redis.pcall('HGET', key, ARGV[a + 1])
  local n = redis.pcall('HINCRBY', key, ARGV[a + 1], ARGV[a + 2])
  if type(n) == 'table' then
    for b = 3, a - 3, 3 do
      key = KEYS[tonumber(ARGV[b])]
      if before[b] then redis.call('HSET', key, ARGV[b + 1], before[b]) else redis.call('HDEL', key, ARGV[b + 1]) end
    end
    return n
  end
end
if ARGV[2] == '1' or redis.call('PTTL', KEYS[1]) == -1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
redis.call('PEXPIRE', KEYS[2], math.max(redis.call('PTTL', KEYS[1]), 1))
return redis.call('HMGET', KEYS[1], ARGV[7], ARGV[13])
`, 0)

// An increment is one of the four that make a change.
type increment struct {
	key, field string
	by         int64
}

func (inc increment) command() *redispipe.Command {
	return redispipe.NewCommand(redispipe.Durable, "hincrby", inc.key, inc.field, inc.by)
}

// An addition is a change on its way.
type addition struct {
	share.Change
	Names
	increments [4]increment // a share's field, and then the counter's
	cmds       []*redispipe.Command
	guards     []*redisexpiry.Guard
	expiries   []expiring
	result     driver.Result
}

// AddShares implements [share.Store].
func (s Shares) AddShares(ctx context.Context, changes []share.Change) []driver.Result {
	var ttls []time.Duration
	var err error
	if !s.Scripts {
		ttls, err = s.ttls(ctx, driver.Map(changes, func(c share.Change) driver.Key { return c.Key }))
	}
	if err != nil {
		return slices.Repeat([]driver.Result{{Err: err}}, len(changes))
	}
	additions := make([]*addition, len(changes))
	for i, c := range changes {
		names := s.Names(c.Key)
		a := &addition{Change: c, Names: names, increments: [...]increment{
			{names.Shares, c.Source + filesField, c.Share.Files}, {names.Counter, rediscounter.FilesField, c.Counter.Files},
			{names.Shares, c.Source + bytesField, c.Share.Bytes}, {names.Counter, rediscounter.BytesField, c.Counter.Bytes},
		}}
		if additions[i] = a; s.Scripts {
			s.loadScript(a)
		} else {
			s.loadPlain(a, ttls[i])
		}
	}
	var finished atomic.Bool
	err = s.Keeper.Pipe.WriteEach(ctx, driver.Map(additions, func(a *addition) []*redispipe.Command { return a.cmds }), func() {
		s.finish(additions)
		finished.Store(true)
	})
	if !finished.Load() {
		return slices.Repeat([]driver.Result{{Err: err}}, len(changes))
	}
	return driver.Map(additions, func(a *addition) driver.Result { return a.result })
}

func (s Shares) loadScript(a *addition) {
	millis, replace := redisexpiry.Millis(a.TTL), 1
	if a.TTL <= 0 {
		millis, replace = s.Keeper.Expiry(a.Names.Counter, s.TTL).Millis, 0
	}
	args := append(redispipe.ScriptArgs(nil), a.Names.Counter, a.Shares, millis, replace)
	for i, inc := range a.increments {
		args = append(args, 2-i%2, inc.field, inc.by)
	}
	a.cmds = []*redispipe.Command{new(redispipe.Command)}
	a.cmds[0].LoadScript(redispipe.Durable, nil, a.Names.Counter, addScript, 2, args)
}

// loadPlain gives both keys one expiry: the one asked for, or the counter's, or
// that of whichever process creates them first.
func (s Shares) loadPlain(a *addition, left time.Duration) {
	a.cmds = append(a.cmds, increment{a.Shares, a.Source + unsureField, 1}.command())
	for _, inc := range a.increments {
		a.cmds = append(a.cmds, inc.command())
	}
	a.cmds = append(a.cmds, increment{a.Shares, a.Source + unsureField, -1}.command())

	fresh := s.Keeper.Expiry(a.Names.Counter, s.TTL)
	for _, key := range []string{a.Names.Counter, a.Shares} {
		ttl := a.TTL
		if ttl <= 0 && key == a.Shares {
			ttl = left
		}
		if ttl > 0 {
			e := expireAfter(key, ttl)
			a.expiries, a.cmds = append(a.expiries, e), append(a.cmds, e.cmds...)
		} else {
			g := new(redisexpiry.Guard)
			a.guards, a.cmds = append(a.guards, g), append(a.cmds, s.Keeper.Load(g, redisexpiry.Expiry{Key: key, Millis: fresh.Millis}, nil))
		}
	}
}

func (s Shares) finish(additions []*addition) {
	var (
		guards []*redisexpiry.Guard
		bare   []redisexpiry.Expiry
	)
	for _, a := range additions {
		if s.Scripts {
			fields, _ := a.cmds[0].Reply().([]any)
			if a.result.Err = a.cmds[0].Failure(); a.result.Err == nil {
				a.result.Total, a.result.Err = rediscounter.ParseUsage(a.Names.Counter, fields)
			}
			continue
		}
		a.result = s.plainResult(a)
		if slices.ContainsFunc(a.cmds[:6], (*redispipe.Command).MayHaveRun) {
			guards = append(guards, a.guards...)
			for _, e := range a.expiries {
				if e.cmds[0].Err() != nil {
					bare = append(bare, e.Expiry)
				}
			}
		}
		if a.cmds[2].WrongType() && len(a.guards) > 0 {
			s.Keeper.Undo(a.guards[0])
		}
	}
	s.Keeper.Ensure(guards...)
	s.Keeper.Repair(bare...)
}

// plainResult undoes the increments that ran, if Redis refused others.
func (s Shares) plainResult(a *addition) driver.Result {
	writes := a.cmds[:6]
	for _, c := range writes {
		if err := c.Failure(); errors.Is(err, driver.ErrOutcomeUnknown) {
			return driver.Result{Err: err}
		}
	}
	refusal := redispipe.FirstRefusal(writes[1:5]...)
	if refusal == nil {
		total, err := rediscounter.ParseUsage(a.Names.Counter, []any{writes[2].Reply(), writes[4].Reply()})
		return driver.Result{Total: total, Err: err}
	}
	// The counter goes back before its share does, under the mark.
	var undo []*redispipe.Command
	for i, inc := range slices.Backward(a.increments[:]) {
		if inc.by = -inc.by; writes[1+i].Err() == nil {
			undo = append(undo, inc.command())
		}
	}
	if len(undo) > 0 {
		mark := increment{a.Shares, a.Source + unsureField, 1}
		undo = append([]*redispipe.Command{mark.command()}, undo...)
		if s.Keeper.Pipe.Run(context.Background(), undo); redispipe.FirstFailed(undo) != nil {
			return driver.Result{Err: redispipe.Unknown(fmt.Errorf("a part of it was refused, and the rest not taken back: %v", refusal))} //nolint:errorlint // the refusal no longer holds
		}
		mark.by = -1
		s.Keeper.Pipe.RunOrLog(context.Background(), []*redispipe.Command{mark.command()})
	}
	return driver.Result{Err: refusal}
}
