package redisexpiry

import (
	"context"
	"fmt"
	"time"

	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
)

// ScriptPrelude starts a script that writes to its first key. A script is not
// rolled back, so it must not begin a write whose expiry the user's ACL forbids.
const ScriptPrelude = `
local may = KEYS[1] and redis.acl_check_cmd
local forbidden = may and (not may('PTTL', KEYS[1]) and 'pttl' or not may('PEXPIRE', KEYS[1], '1') and 'pexpire')
if forbidden then
  return redis.error_reply("NOPERM this user may not run '" .. forbidden .. "', so a key would have no expiry")
end
`

// writeScript takes the TTL, the command's name and its arguments. It passes
// those on in even parts, because Lua's stack holds only some thousands, and
// reads an increment's result back, because Lua's numbers end at 2^53.
var writeScript = redispipe.NewScript(ScriptPrelude+`
local key, name, reply, added = KEYS[1], ARGV[2], 0, 0
for i = 3, #ARGV, 1000 do
  reply = redis.pcall(name, key, unpack(ARGV, i, math.min(i + 999, #ARGV)))
  if type(reply) == 'table' then return reply end
  added = added + reply
end
if redis.call('PTTL', key) == -1 then redis.call('PEXPIRE', key, ARGV[1]) end
if name == 'incrby' then return redis.call('GET', key) end
if name == 'hincrby' then return redis.call('HGET', key, ARGV[3]) end
if name == 'lpush' or name == 'rpush' then return reply end
return added
`, 0)

// Write runs a command whose reply is an integer, and gives its key an expiry
// if it has none.
func (k *Keeper) Write(ctx context.Context, scripted bool, name, key string, ttl time.Duration, args []any) (int64, error) {
	if err := k.Pipe.Enter(ctx); err != nil {
		return 0, err
	}
	defer k.Pipe.Leave()
	var (
		state redispipe.SendState
		write redispipe.Command
		guard Guard
	)
	cmds, expiry := []*redispipe.Command{&write}, k.Expiry(key, ttl)
	if scripted {
		args = append(append(redispipe.ScriptArgs(nil), key, expiry.Millis, name), args...)
		write.LoadScript(redispipe.Durable, &state, key, writeScript, 1, args)
	} else {
		write.Load(redispipe.Durable, &state, key, append([]any{name, key}, args...))
		cmds = append(cmds, k.Load(&guard, expiry, &state))
	}
	r := redispipe.NewRequest(cmds...)
	done := k.Pipe.Try(ctx, r) && redispipe.FirstFailed(cmds) == nil && (scripted || guard.Succeeded())
	if !done && !k.Pipe.Detach(ctx, func() {
		k.Pipe.Finish(ctx, r)
		switch {
		case scripted:
		case write.Got(goredis.WrongType):
			k.Undo(&guard)
		case write.MayHaveRun():
			k.Ensure(&guard)
		}
	}) {
		return 0, state.Interrupt(ctx)
	}
	if err := write.Failure(); err != nil {
		return 0, err
	}
	n, ok := redispipe.Integer(write.Reply())
	if !ok {
		return 0, redispipe.Unknown(fmt.Errorf("%s answered %v", name, write.Reply()))
	}
	return n, nil
}
