package offline

import (
	"cmp"
	"encoding/binary"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/daynumber"
	"github.com/quota/quota/keyspace"
)

// A knowledge is the last value that Redis gave for each counter. The lock of
// the user's stripe guards a counter's value.
type knowledge struct {
	values *keyspace.Keyspace
	ttl    time.Duration
	ticks  atomic.Uint64
}

// A span is when a call to Redis began and ended, in ticks.
type span struct{ began, ended uint64 }

func (k *knowledge) tick() uint64 { return k.ticks.Add(1) }

func (k *knowledge) since(began uint64) span { return span{began, k.tick()} }

func knownKey(key quota.Key) string {
	return string(binary.LittleEndian.AppendUint32(make([]byte, 0, 4), uint32(daynumber.Of(key.Day)))) + key.User
}

// get also returns when the call that gave the value ended.
func (k *knowledge) get(key quota.Key) (value quota.Usage, learned uint64) {
	text, found, _ := k.values.Get(knownKey(key)) // it holds only strings
	if !found {
		return quota.Usage{}, 0
	}
	word := func(i int) uint64 { return binary.LittleEndian.Uint64([]byte(text[8*i : 8*i+8])) }
	return quota.Usage{Files: int64(word(0)), Bytes: int64(word(1))}, word(2)
}

// learn notes a value from Redis, and returns the one that it had. Of two calls that overlap,
// either may have the newer value, so it keeps the higher: limits then err on the safe side.
func (k *knowledge) learn(key quota.Key, value quota.Usage, call span) (old quota.Usage) {
	old, learned := k.get(key)
	if learned > call.began && learned != call.ended {
		value = quota.Usage{Files: max(old.Files, value.Files), Bytes: max(old.Bytes, value.Bytes)}
	}
	if learned == 0 && value == (quota.Usage{}) {
		return old
	}
	b := make([]byte, 0, 3*8)
	for _, word := range []uint64{uint64(value.Files), uint64(value.Bytes), max(learned, call.ended)} {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	_ = k.values.SetEx(knownKey(key), string(b), k.ttl) // fails only under a limit too small for one value
	return old
}

// valuesOf returns what is known of the counters that w changes.
func (k *knowledge) valuesOf(w write) (known quota.TotalResult) {
	known.Total, _ = k.get(w.Key)
	if w.withTotal {
		known.Running, _ = k.get(w.totalKey())
	}
	return known
}

// learnResult is learn for the counters that w changes. It returns what it had of the day.
func (k *knowledge) learnResult(w write, result quota.TotalResult, call span) quota.Usage {
	if w.withTotal {
		k.learn(w.totalKey(), result.Running, call)
	}
	return k.learn(w.Key, result.Total, call)
}

// sentIDs are the event ids that this process has sent to Redis, for as long as
// Redis remembers them and there is room.
type sentIDs struct {
	states *keyspace.Keyspace
	ttl    time.Duration
}

type idState string

const (
	idCounted idState = "1"
	idInDoubt idState = "?"
)

func sentKey(w quota.Write) string { return strconv.Itoa(len(w.User)) + ":" + w.User + w.ID }

func (s sentIDs) note(w quota.Write, result quota.Result) {
	state := idInDoubt
	switch {
	case w.ID == "":
		return
	case result.Err == nil && !result.Duplicate && !hasMadeID(w): // a duplicate's window began earlier
		state = idCounted
	case !errors.Is(result.Err, quota.ErrOutcomeUnknown) || s.state(w) == idCounted:
		return
	}
	_ = s.states.SetEx(sentKey(w), string(state), cmp.Or(w.IDWindow, s.ttl)) // fails only under a limit too small for one
}

func (s sentIDs) state(w quota.Write) idState {
	state, _, _ := s.states.Get(sentKey(w)) // it holds only strings
	return idState(state)
}
