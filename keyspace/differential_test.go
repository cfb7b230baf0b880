package keyspace

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/redistest"
)

var (
	twinKeys = []string{"a", "b", "ab", "[a]", "", strings.Repeat("w", 40), strings.Repeat("x", 100)}
	words    = []string{
		"", "x", "y", "0", "7", "-3", "007", "+1", "-0", " 1", "1.5", "9223372036854775807", "-9223372036854775808",
		"9223372036854775808",
	}
	amounts = []int64{0, 1, 1, 1, -1, 5, math.MaxInt64, math.MinInt64}
)

// A twin sends the same commands to a keyspace and to a real Redis.
//
// The clock of Redis cannot be moved. So all expiries are whole hours from
// start, and for time to pass there, they are moved back.
type twin struct {
	*testing.T
	*rand.Rand
	k     *Keyspace
	clock *clocktest.Clock
	rdb   *redis.Client
	start time.Time
	seen  map[string]bool // the errors that commands have given
}

func TestCommandsAgreeWithRedis(t *testing.T) {
	server := redistest.Start(t)
	seen := map[string]bool{}
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			server.Do("flushall")
			w := &twin{T: t, Rand: rand.New(rand.NewPCG(seed, 0)), rdb: server.Admin, start: time.Now(), seen: seen}
			w.k, w.clock = idle(t, Options{})
			groups := []func(string){w.keyCommand, w.expiryCommand, w.stringCommand, w.hashCommand, w.setCommand, w.listCommand}
			own := map[string]int{} // a key stays with one type for a while, or most commands would be refused
			for range 3000 {
				key := pick(w, twinKeys)
				if !w.k.Exists(key) {
					own[key] = 2 + w.IntN(4)
				}
				groups[pick(w, []int{own[key], own[key], own[key], 1, w.IntN(len(groups))})](key)
				w.compare(key)
			}
		})
	}
	for _, kind := range []error{ErrWrongType, ErrNotInteger, ErrOverflow, ErrNoKey, ErrInvalid} {
		require.True(t, seen[kind.Error()], "no command gave %v", kind)
	}
}

func pick[T any](w *twin, from []T) T { return from[w.IntN(len(from))] }

// some returns a few words, or now and then more than a page of them.
func (w *twin) some() []string {
	if w.IntN(25) == 0 {
		return names("", 100+w.IntN(300))
	}
	list := make([]string, 1+w.IntN(3))
	for i := range list {
		list[i] = pick(w, words)
	}
	return list
}

func (w *twin) hours(least int) time.Duration { return time.Duration(least+w.IntN(8)) * time.Hour }

// A reply is a result in a form that both sides can give.
type reply struct {
	value string
	err   error
}

func answer[T any](v T, err error) reply {
	for _, kind := range []error{ErrWrongType, ErrNotInteger, ErrOverflow, ErrNoKey, ErrInvalid} {
		if errors.Is(err, kind) {
			return reply{err: kind}
		}
	}
	if done, ok := any(v).(bool); ok {
		return answer(map[bool]int{true: 1}[done], err)
	}
	return reply{fmt.Sprint(v), err}
}

func optional(s string, found bool, err error) reply {
	if !found {
		return answer("(nil)", err)
	}
	return answer(s, err)
}

func status(err error) reply { return answer("OK", err) }

func sorted(list []string, err error) reply { return answer(slices.Sorted(slices.Values(list)), err) }

func (w *twin) redis(args ...any) reply {
	var flat []any
	for _, arg := range args {
		list, ok := arg.([]string)
		if !ok {
			flat = append(flat, arg)
		}
		for _, s := range list {
			flat = append(flat, s)
		}
	}
	v, err := w.rdb.Do(w.Context(), flat...).Result()
	if errors.Is(err, redis.Nil) {
		return optional("", false, nil)
	}
	for text, kind := range map[string]error{
		"WRONGTYPE": ErrWrongType, "not an integer": ErrNotInteger, "would overflow": ErrOverflow,
		"no such key": ErrNoKey, "invalid expire": ErrInvalid, "not compatible": ErrInvalid,
	} {
		if err != nil && strings.Contains(err.Error(), text) {
			return reply{err: kind}
		}
	}
	if list, ok := v.([]any); ok && (args[0] == "smembers" || args[0] == "keys") {
		slices.SortFunc(list, func(a, b any) int { return strings.Compare(a.(string), b.(string)) })
	}
	return answer(v, err)
}

// same requires Redis to answer a command as the keyspace has.
func (w *twin) same(got reply, args ...any) {
	w.Helper()
	require.Equal(w, w.redis(args...), got, "%q", args)
	if got.err != nil {
		w.seen[got.err.Error()] = true
	}
}

// creating is same for a write that sets an expiry if it creates the key, which
// takes Redis three commands.
func (w *twin) creating(write func(ttl time.Duration) reply, command, key string, args ...any) {
	w.Helper()
	ttl := pick(w, []time.Duration{Forever, NoCreate, w.hours(1), w.hours(1)})
	existed := w.redis("exists", key).value == "1"
	if got := write(ttl); !existed && ttl == NoCreate {
		require.Equal(w, reply{err: ErrNoKey}, got)
	} else {
		w.same(got, append([]any{command, key}, args...)...)
	}
	if !existed && ttl != Forever && ttl != NoCreate {
		w.redis("pexpire", key, ttl.Milliseconds())
	}
}

// left returns the TTL that key has in Redis, and pins it to the hour.
func (w *twin) left(key string) (time.Duration, bool) {
	at := must(strconv.ParseInt(w.redis("pexpiretime", key).value, 10, 64))
	switch at {
	case -2:
		return 0, false
	case -1:
		return Forever, true
	}
	ttl := time.UnixMilli(at).Sub(w.start).Round(time.Hour)
	w.redis("pexpireat", key, w.start.Add(ttl).UnixMilli())
	return ttl, true
}

func (w *twin) compare(key string) {
	w.Helper()
	wantTTL, wantExists := w.left(key)
	ttl, exists := w.k.TTL(key)
	require.Equal(w, fmt.Sprint(wantTTL, wantExists), fmt.Sprint(ttl, exists), "the TTL of %q", key)
	switch w.k.Type(key) {
	case None, String:
		w.same(optional(w.k.Get(key)), "get", key)
	case Hash:
		w.same(answer(w.k.HGetAll(key)), "hgetall", key)
	case Set:
		w.same(sorted(w.k.SMembers(key)), "smembers", key)
	case List:
		w.same(answer(w.k.LRange(key, 0, -1)), "lrange", key, 0, -1)
	}
}

func (w *twin) keyCommand(key string) {
	switch w.IntN(6) {
	case 0:
		w.same(answer(w.k.Del(key), nil), "del", key)
	case 1:
		w.same(answer(w.k.Exists(key), nil), "exists", key)
		w.same(answer(w.k.Type(key), nil), "type", key)
	case 2, 3:
		to := pick(w, twinKeys)
		w.same(status(w.k.Rename(key, to)), "rename", key, to)
		w.compare(to)
	case 4:
		w.same(sorted(scanAll(w.k, ""), nil), "keys", "*")
	case 5:
		w.pass(time.Duration(1+w.IntN(3)) * time.Hour)
	}
}

func (w *twin) pass(d time.Duration) {
	w.clock.Advance(d)
	if w.IntN(2) == 0 {
		w.k.cycle(0)
	}
	for _, key := range twinKeys {
		if ttl, exists := w.left(key); exists && ttl != Forever {
			w.redis("pexpireat", key, w.start.Add(ttl-d).UnixMilli())
		}
	}
}

func (w *twin) expiryCommand(key string) {
	var (
		c     Condition
		flags []string
	)
	for range w.IntN(3) {
		i := w.IntN(4)
		c, flags = c|NX<<i, append(flags, []string{"nx", "xx", "gt", "lt"}[i])
	}
	ttl := w.hours(-1)
	old, _ := w.left(key)
	switch n := w.IntN(5); {
	case n == 0:
		w.same(answer(w.k.Persist(key), nil), "persist", key)
	case n == 1 && ttl != old: // the running clock of Redis would break the tie
		w.same(answer(w.k.Expire(key, ttl, c)), "expire", key, int64(ttl.Seconds()), flags)
	case n == 2 && ttl != old:
		w.same(answer(w.k.Expire(key, ttl, c)), "pexpire", key, ttl.Milliseconds(), flags)
	case n == 3 && ttl != old:
		w.same(answer(w.k.ExpireAt(key, w.clock.Now().Add(ttl), c)), "expireat", key, w.start.Add(ttl).Unix(), flags)
	default:
		w.same(answer(w.k.ExpireAt(key, w.clock.Now().Add(ttl), c)), "pexpireat", key, w.start.Add(ttl).UnixMilli(), flags)
	}
}

func (w *twin) stringCommand(key string) {
	value, n := pick(w, words), pick(w, amounts)
	switch w.IntN(9) {
	case 0:
		w.same(status(w.k.Set(key, value)), "set", key, value)
	case 1:
		ttl := w.hours(-1)
		w.same(status(w.k.SetEx(key, value, ttl)), "setex", key, int64(ttl.Seconds()), value)
	case 2:
		w.same(optional(w.k.GetSet(key, value)), "getset", key, value)
	case 3:
		w.same(optional(w.k.Get(key)), "get", key)
	case 4:
		w.same(optional(w.k.GetDel(key)), "getdel", key)
	case 5:
		w.creating(func(ttl time.Duration) reply { return answer(w.k.SetNX(key, value, ttl)) }, "setnx", key, value)
	case 6:
		w.creating(func(ttl time.Duration) reply { return status(w.k.SetKeepTTL(key, value, ttl)) }, "set", key, value, "keepttl")
	default:
		w.creating(func(ttl time.Duration) reply { return answer(w.k.IncrBy(key, n, ttl)) }, "incrby", key, n)
	}
}

func (w *twin) hashCommand(key string) {
	field, n := pick(w, []string{"x", "x", "x", "y", ""}), pick(w, amounts)
	switch w.IntN(10) {
	case 0:
		fields, pairs := map[string]string{}, []string(nil)
		for _, name := range w.some() {
			fields[name] = pick(w, words)
			pairs = append(pairs, name, fields[name])
		}
		w.creating(func(ttl time.Duration) reply { return answer(w.k.HSet(key, fields, ttl)) }, "hset", key, pairs)
	case 1:
		fields := append(w.some(), field)
		w.same(answer(w.k.HDel(key, fields...)), "hdel", key, fields)
	case 2:
		w.same(optional(w.k.HGet(key, field)), "hget", key, field)
		w.same(answer(w.k.HLen(key)), "hlen", key)
	default:
		for range 1 + w.IntN(3) { // the third in a row comes through the index
			w.creating(func(ttl time.Duration) reply { return answer(w.k.HIncrBy(key, field, n, ttl)) }, "hincrby", key, field, n)
		}
	}
}

func (w *twin) setCommand(key string) {
	members := w.some()
	switch w.IntN(6) {
	case 0, 1:
		w.same(answer(w.k.SRem(key, members...)), "srem", key, members)
	case 2:
		w.same(answer(w.k.SIsMember(key, members[0])), "sismember", key, members[0])
		w.same(answer(w.k.SCard(key)), "scard", key)
	case 3:
		if member, found, err := w.k.SPop(key); found {
			w.same(answer(1, err), "srem", key, member)
		} else {
			w.same(optional(member, found, err), "spop", key)
		}
	default:
		w.creating(func(ttl time.Duration) reply { return answer(w.k.SAdd(key, members, ttl)) }, "sadd", key, members)
	}
}

func (w *twin) listCommand(key string) {
	indexes := []int{0, 1, 2, -1, -2, -3, 126, 127, 200, -127, -128, -200, math.MaxInt, math.MinInt + 1}
	elements, start, stop := w.some(), pick(w, indexes), pick(w, indexes)
	switch w.IntN(7) {
	case 0:
		w.same(optional(w.k.LPop(key)), "lpop", key)
	case 1:
		w.same(optional(w.k.RPop(key)), "rpop", key)
	case 2, 3:
		w.same(answer(w.k.LRange(key, start, stop)), "lrange", key, start, stop)
		w.same(answer(w.k.LLen(key)), "llen", key)
	case 4:
		w.same(status(w.k.LTrim(key, start, stop)), "ltrim", key, start, stop)
	case 5:
		w.creating(func(ttl time.Duration) reply { return answer(w.k.LPush(key, elements, ttl)) }, "lpush", key, elements)
	case 6:
		w.creating(func(ttl time.Duration) reply { return answer(w.k.RPush(key, elements, ttl)) }, "rpush", key, elements)
	}
}

func TestPatternsAgreeWithRedis(t *testing.T) {
	w := &twin{T: t, Rand: rand.New(rand.NewPCG(1, 0)), rdb: redistest.Start(t).Admin}
	w.k, _ = idle(t, Options{})
	text := func(alphabet string, most int) string {
		b := make([]byte, 1+w.IntN(most))
		for i := range b {
			b[i] = pick(w, []byte(alphabet))
		}
		return string(b)
	}
	for range 100 {
		key := text(`aabbc-]^*\`, 4)
		w.same(status(w.k.Set(key, "")), "set", key, "")
	}
	for range 3000 {
		pattern := text(`abc**?[[]]^-\`, 7)
		w.same(sorted(scanAll(w.k, pattern), nil), "keys", pattern)
	}
}
