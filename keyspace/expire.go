package keyspace

import (
	"fmt"
	"math"
	"time"
)

// The two values of a write's ttl that are not a time to live.
const (
	// Forever creates the key without an expiry. It is also the TTL of such a key.
	Forever time.Duration = math.MaxInt64
	// NoCreate makes the write fail with [ErrNoKey] unless the key exists.
	NoCreate time.Duration = math.MinInt64 + 1
)

// A Condition limits when an expiry is changed. XX can be joined to GT or LT
// with |. A key without an expiry counts as expiring later than any other.
type Condition uint8

// Always is no condition.
const Always Condition = 0

// The conditions of Redis.
const (
	NX Condition = 1 << iota // the key has no expiry
	XX                       // the key has an expiry
	GT                       // the new expiry is later
	LT                       // the new expiry is sooner
)

func (c Condition) validate() error {
	switch c {
	case Always, NX, XX, GT, LT, XX | GT, XX | LT:
		return nil
	}
	return fmt.Errorf("%w: the only conditions that go together are XX with GT or LT", ErrInvalid)
}

func (c Condition) allows(old, deadline int64) bool {
	return (c&NX == 0 || old == never) && (c&XX == 0 || old != never) &&
		(c&GT == 0 || deadline > old) && (c&LT == 0 || deadline < old)
}

// checkTTL refuses zero, so that a ttl left unset makes no key that never goes.
func checkTTL(ttl time.Duration) error {
	if ttl <= 0 && ttl != NoCreate {
		return fmt.Errorf("%w: the ttl is %s; give a positive one, Forever or NoCreate", ErrInvalid, ttl)
	}
	return nil
}

// deadlineAfter rounds a positive ttl up to the millisecond.
func (at *slot) deadlineAfter(ttl time.Duration) int64 {
	switch {
	case ttl == Forever:
		return never
	case ttl > 0:
		return at.now() + (ttl - 1).Milliseconds() + 1
	}
	return at.now() + ttl.Milliseconds()
}

// Expire is EXPIRE and PEXPIRE. It reports whether the key exists and met the
// condition. A ttl that is not positive deletes the key.
func (k *Keyspace) Expire(key string, ttl time.Duration, c Condition) (bool, error) {
	return k.expire(key, c, func(at slot) int64 { return at.deadlineAfter(ttl) })
}

// ExpireAt is EXPIREAT and PEXPIREAT. It reports whether the key exists and met
// the condition. A time that is not in the future deletes the key.
func (k *Keyspace) ExpireAt(key string, t time.Time, c Condition) (bool, error) {
	if seconds := t.Unix(); seconds >= math.MaxInt64/1000 || seconds <= math.MinInt64/1000 {
		return false, fmt.Errorf("%w: the time does not fit in 64 bits of milliseconds", ErrInvalid)
	}
	return k.expire(key, c, func(slot) int64 { return t.UnixMilli() })
}

// expire asks for the deadline under the lock, so that no wait can shorten it.
func (k *Keyspace) expire(key string, c Condition, when func(slot) int64) (bool, error) {
	if err := c.validate(); err != nil {
		return false, err
	}
	at := k.lock(key)
	defer at.unlock()
	if !at.load(key) {
		return false, nil
	}
	now := at.now()
	switch deadline := when(at); {
	case !c.allows(at.deadline, deadline):
		return false, nil
	case deadline <= now:
		at.remove(at.position)
	default:
		at.setDeadline(at.position, deadline)
	}
	return true, nil
}

// Persist removes the expiry of key, and reports whether it had one.
func (k *Keyspace) Persist(key string) bool {
	had, _ := k.Expire(key, Forever, XX) // XX is valid
	return had
}

// TTL returns how long key has left, to the millisecond, and whether it exists.
// That is [Forever] if it has no expiry, and otherwise positive.
func (k *Keyspace) TTL(key string) (time.Duration, bool) {
	at := k.lock(key)
	defer at.unlock()
	switch {
	case !at.peek(key):
		return 0, false
	case at.deadline == never:
		return Forever, true
	}
	return min(time.UnixMilli(at.deadline).Sub(time.UnixMilli(at.now())), Forever-1), true
}

// ExpireTime returns when key expires, and whether it exists. That is the zero
// Time if it has no expiry.
func (k *Keyspace) ExpireTime(key string) (time.Time, bool) {
	at := k.lock(key)
	defer at.unlock()
	if exists := at.peek(key); !exists || at.deadline == never {
		return time.Time{}, exists
	}
	return time.UnixMilli(at.deadline), true
}
