package doctor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/keyscan"
)

// heldAfter is how long writes may go unanswered by a server that answers reads.
const heldAfter = 3 * time.Second

// A probe is a command that a write needs, in a form that changes nothing: its
// key does not exist, and where that is not enough an argument is invalid. Redis
// checks the ACL and its own state before either.
type probe struct {
	name string
	args []any
	job  string
}

var probes = []probe{
	{"hincrby", []any{"field", "NaN"}, "every write"},
	{"expire", []any{"NaN", "nx"}, "every write"},
	{"pexpire", []any{"NaN"}, "expiries"},
	{"pttl", nil, "expiries"},
	{"hmget", []any{"field"}, "reads"},
	{"set", []any{"value", "px", "NaN"}, "event ids"},
	{"get", nil, "event ids"},
	{"del", nil, "event ids"},
	{"hset", []any{"field", "value", "field"}, "reservations"},
	{"hvals", nil, "reservations"},
	{"hdel", []any{"field"}, "reservations"},
}

// checkWrites finds out whether the server would take the store's writes.
func (e *exam) checkWrites(ctx context.Context) error {
	pipe, key := e.server.Pipeline(), e.unusedKey(ctx)
	known := pipe.Do(ctx, "command", "info", "expire", "eval", "evalsha")
	lua := []*redis.Cmd{pipe.Do(ctx, "script", "exists", strings.Repeat("0", 40))}
	needed := probes
	if e.opts.Scripts {
		lua = []*redis.Cmd{pipe.Do(ctx, "eval", "return 1", 0), pipe.Do(ctx, "evalsha", strings.Repeat("0", 40), 0)}
		needed = slices.DeleteFunc(slices.Clone(probes), func(p probe) bool { return p.name == "expire" })
	}
	replies := make([]*redis.Cmd, len(needed))
	for i, p := range needed {
		replies[i] = pipe.Do(ctx, append([]any{p.name, key}, p.args...)...)
	}
	var wait *redis.Cmd
	if e.opts.WaitReplicas > 0 {
		wait = pipe.Do(ctx, "wait", e.opts.WaitReplicas, time.Second.Milliseconds())
		needed, replies = append(slices.Clip(needed), probe{name: "wait", job: "wait_replicas"}), append(replies, wait)
	}

	limited, cancel := context.WithTimeout(ctx, heldAfter)
	defer cancel()
	err := keyscan.Exec(limited, pipe)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && ctx.Err() == nil {
		e.note(Problem, "writes", "the server answers reads and holds writes, as during CLIENT PAUSE WRITE or FAILOVER",
			"Let the failover end, or send CLIENT UNPAUSE.")
		return nil
	} else if err != nil {
		return err
	}
	commands, _ := known.Slice() // empty if it is forbidden
	e.reportScripts(commands, lua)
	e.reportExpireNX(commands)
	e.reportPermissions(needed, replies)
	e.reportRefusal(replies[0].Err())
	if wait != nil {
		if confirmed, err := wait.Int64(); err == nil && confirmed < int64(e.opts.WaitReplicas) {
			e.tooFewReplicas(confirmed)
		}
	}
	return e.checkIngest(ctx)
}

// unusedKey returns the name of a counter that this primary would keep.
func (e *exam) unusedKey(ctx context.Context) (key string) {
	const tries = 100_000 // enough for a primary with one slot
	cluster, _ := e.rdb.(*redis.ClusterClient)
	for range tries {
		if key = e.store.Key(quota.Key{User: "doctor-" + rand.Text(), Day: quota.DayOf(e.opts.Now())}); cluster == nil {
			break
		}
		if node, _ := cluster.MasterForKey(ctx, key); node == e.server {
			break
		}
	}
	return key
}

func forbidden(err error) bool {
	return goredis.IsDenied(err) || redis.HasErrorPrefix(err, "unknown command")
}

func (e *exam) reportScripts(commands []any, lua []*redis.Cmd) {
	allowed := len(commands) != 3 || commands[1] != nil && commands[2] != nil
	for _, reply := range lua {
		if err := reply.Err(); err != nil && strings.Contains(err.Error(), "scripting engine") {
			e.note(Problem, "scripts", "the server has no Lua engine, so every write of this store fails",
				"Load its Lua module, or take scripts=true out of the store's URL.")
			return
		}
		allowed = allowed && !forbidden(reply.Err())
	}
	switch {
	case e.opts.Scripts && allowed:
		e.note(OK, "scripts", "Lua is allowed, and this store writes with it", "")
	case e.opts.Scripts:
		e.note(Problem, "scripts", "Lua is forbidden, so every write of this store fails", "Take scripts=true out of the store's URL.")
	case allowed:
		e.note(OK, "scripts", "this store does not need Lua, and has not tried it; to use it, add scripts=true to the store's URL and check again", "")
	default:
		e.note(OK, "scripts", "Lua is forbidden, and this store does not need it", "")
	}
}

func (e *exam) reportExpireNX(commands []any) {
	switch arity := firstArity(commands); {
	case e.opts.Scripts:
	case arity == 0:
		e.forbidden("writes", "for EXPIRE NX", "COMMAND INFO")
	case arity < 0: // it takes options
		e.note(OK, "writes", "plain commands with EXPIRE NX, one round trip a write", "")
	default:
		e.note(Advice, "writes", "plain commands without EXPIRE NX, so creating a counter takes a second round trip",
			"Upgrade to Redis 7.0 or later.")
	}
}

// firstArity reads a reply to COMMAND INFO, and returns zero if it cannot.
func firstArity(reply []any) (arity int64) {
	if len(reply) > 0 {
		if fields, _ := reply[0].([]any); len(fields) > 1 {
			arity, _ = fields[1].(int64)
		}
	}
	return arity
}

func (e *exam) reportPermissions(needed []probe, replies []*redis.Cmd) {
	var missing, rules []string
	for i, p := range needed {
		if forbidden(replies[i].Err()) {
			missing, rules = append(missing, fmt.Sprintf("%s (for %s)", strings.ToUpper(p.name), p.job)), append(rules, "+"+p.name)
		}
	}
	if len(missing) == 0 {
		e.note(OK, "commands", "this user may run every command that a write needs", "")
		return
	}
	e.note(Problem, "commands", "this user may not run "+strings.Join(missing, ", "),
		"If it is the service's user, allow the store's keys and add "+strings.Join(rules, " ")+" with ACL SETUSER.")
}

// reportRefusal names the state in which the server turned an increment away.
func (e *exam) reportRefusal(err error) {
	if err == nil {
		return
	}
	summary := "the server refuses writes: " + err.Error()
	switch code, _, _ := strings.Cut(err.Error(), " "); code {
	case "MISCONF":
		e.problemOnce("persistence", summary, checkDisk)
	case "OOM":
		e.problemOnce("memory", summary, addMemory)
	case "READONLY":
		e.problemOnce("replicas", summary, "Point the store at the primary.")
	case "NOREPLICAS":
		e.problemOnce("replicas", summary, "Bring the replicas back, or lower min-replicas-to-write.")
	case "CLUSTERDOWN":
		e.problemOnce("cluster", summary, "Bring every primary back, or set cluster-require-full-coverage no.")
	}
}
