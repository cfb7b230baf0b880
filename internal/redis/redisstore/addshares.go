package redisstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// addShareScript takes a counter and its shares as keys. Its arguments are the TTL
// in ms, whether that replaces the counter's, and then a key's number, a field
// and an amount for each increment. One that fails undoes those before it.
var addShareScript = redispipe.NewScript(`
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

// A fieldIncrement is one of the four that make a change.
type fieldIncrement struct {
	key, field string
	by         int64
}

func (inc fieldIncrement) command() *redispipe.Command {
	return redispipe.NewCommand(redispipe.Durable, "hincrby", inc.key, inc.field, inc.by)
}

// An addition is a change on its way.
type addition struct {
	share.Change
	counterKey, sharesKey string
	increments            [4]fieldIncrement // a share's field, and then the counter's
	cmds                  []*redispipe.Command
	guards                []*redisexpiry.Guard
	expiries              []expiring
	result                driver.Result
}

// AddShares implements [share.Store].
//
// With scripts a counter and a share change in one step. Without, a connection can
// break between them, so the share is marked unknown first and unmarked last, and each
// of its fields moves before the counter's. A change that is cut short can then leave a
// counter short of its share, and says so; it cannot be made twice.
func (s *Store) AddShares(ctx context.Context, changes []share.Change) []driver.Result {
	defer forgetAll(changes, func(c share.Change) driver.Key { return c.Key })
	var ttls []time.Duration
	var err error
	if !s.scripts {
		ttls, err = s.ttls(ctx, driver.Map(changes, func(c share.Change) driver.Key { return c.Key }))
	}
	if err != nil {
		return slices.Repeat([]driver.Result{{Err: err}}, len(changes))
	}
	additions := make([]*addition, len(changes))
	for i, c := range changes {
		if c.Day == driver.TotalDay && c.TTL <= 0 {
			c.TTL = driver.TotalTTL
		}
		a := &addition{Change: c, counterKey: s.counterKey(c.Key), sharesKey: s.keys.Dated(c.Key, KindShares)}
		a.increments = [...]fieldIncrement{
			{a.sharesKey, c.Source + filesField, c.Share.Files}, {a.counterKey, FilesField, c.Counter.Files},
			{a.sharesKey, c.Source + bytesField, c.Share.Bytes}, {a.counterKey, BytesField, c.Counter.Bytes},
		}
		additions[i] = a
		if s.scripts {
			s.loadAdditionScript(a)
		} else {
			s.loadPlainAddition(a, ttls[i])
		}
	}
	var finished atomic.Bool
	err = s.pipe.WriteEach(ctx, driver.Map(additions, func(a *addition) []*redispipe.Command { return a.cmds }), func() {
		s.finishAdditions(additions)
		finished.Store(true)
	})
	if !finished.Load() {
		return slices.Repeat([]driver.Result{{Err: err}}, len(changes))
	}
	return driver.Map(additions, func(a *addition) driver.Result { return a.result })
}

func (s *Store) loadAdditionScript(a *addition) {
	millis, replace := redisexpiry.Millis(a.TTL), 1
	if a.TTL <= 0 {
		millis, replace = s.expiry.Expiry(a.counterKey, s.ttl).Millis, 0
	}
	args := append(redispipe.ScriptArgs(nil), a.counterKey, a.sharesKey, millis, replace)
	for i, inc := range a.increments {
		args = append(args, 2-i%2, inc.field, inc.by)
	}
	a.cmds = []*redispipe.Command{new(redispipe.Command)}
	a.cmds[0].LoadScript(redispipe.Durable, nil, a.counterKey, addShareScript, 2, args)
}

// loadPlainAddition gives both keys one expiry: the one asked for, or the counter's, or
// that of whichever process creates them first.
func (s *Store) loadPlainAddition(a *addition, left time.Duration) {
	a.cmds = append(a.cmds, fieldIncrement{a.sharesKey, a.Source + unknownField, 1}.command())
	for _, inc := range a.increments {
		a.cmds = append(a.cmds, inc.command())
	}
	a.cmds = append(a.cmds, fieldIncrement{a.sharesKey, a.Source + unknownField, -1}.command())

	fresh := s.expiry.Expiry(a.counterKey, s.ttl)
	for _, key := range []string{a.counterKey, a.sharesKey} {
		ttl := a.TTL
		if ttl <= 0 && key == a.sharesKey {
			ttl = left
		}
		if ttl > 0 {
			e := expireAfter(key, ttl)
			a.expiries = append(a.expiries, e)
			a.cmds = append(a.cmds, e.cmds...)
		} else {
			g := new(redisexpiry.Guard)
			a.guards = append(a.guards, g)
			a.cmds = append(a.cmds, s.expiry.Load(g, redisexpiry.Expiry{Key: key, Millis: fresh.Millis}, nil))
		}
	}
}

func (s *Store) finishAdditions(additions []*addition) {
	var (
		guards []*redisexpiry.Guard
		bare   []redisexpiry.Expiry
	)
	for _, a := range additions {
		if s.scripts {
			fields, _ := a.cmds[0].Reply().([]any)
			a.result.Err = a.cmds[0].Failure()
			if a.result.Err == nil {
				a.result.Total, a.result.Err = parseUsage(a.counterKey, fields)
			}
			continue
		}
		a.result = s.additionResult(a)
		if slices.ContainsFunc(a.cmds[:6], (*redispipe.Command).MayHaveRun) {
			guards = append(guards, a.guards...)
			for _, e := range a.expiries {
				if e.cmds[0].Err() != nil {
					bare = append(bare, e.Expiry)
				}
			}
		}
		if a.cmds[2].Got(goredis.WrongType) && len(a.guards) > 0 {
			s.expiry.Undo(a.guards[0])
		}
	}
	s.expiry.Ensure(guards...)
	s.expiry.Repair(bare...)
}

// additionResult undoes the increments that ran, if Redis refused others.
func (s *Store) additionResult(a *addition) driver.Result {
	writes := a.cmds[:6]
	for _, c := range writes {
		if err := c.Failure(); errors.Is(err, driver.ErrOutcomeUnknown) {
			return driver.Result{Err: err}
		}
	}
	refusal := redispipe.FirstRefusal(writes[1:5]...)
	if refusal == nil {
		total, err := parseUsage(a.counterKey, []any{writes[2].Reply(), writes[4].Reply()})
		return driver.Result{Total: total, Err: err}
	}
	// The counter goes back before its share does, under the mark.
	var undo []*redispipe.Command
	for i, inc := range slices.Backward(a.increments[:]) {
		inc.by = -inc.by
		if writes[1+i].Err() == nil {
			undo = append(undo, inc.command())
		}
	}
	if len(undo) > 0 {
		mark := fieldIncrement{a.sharesKey, a.Source + unknownField, 1}
		undo = append([]*redispipe.Command{mark.command()}, undo...)
		s.pipe.Run(context.Background(), undo)
		if redispipe.FirstFailed(undo) != nil {
			return driver.Result{Err: redispipe.Unknown(fmt.Errorf("a part of it was refused, and the rest not taken back: %v", refusal))} //nolint:errorlint // the refusal no longer holds
		}
		mark.by = -1
		s.pipe.RunOrLog(context.Background(), []*redispipe.Command{mark.command()})
	}
	return driver.Result{Err: refusal}
}
