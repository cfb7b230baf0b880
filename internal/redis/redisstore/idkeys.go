package redisstore

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/holds"
	"github.com/quota/quota/internal/redis/redispipe"
)

// An id's key holds one of these, or any other integer if a script counted it.
const (
	valueCounted     = "1"
	valueUnknown     = "?"
	valueClaimPrefix = "?" // followed by the claimant's token
)

// idKeys is the form with a key for each id. SET NX claims the id, and the claim is
// then overwritten with what became of the write, or deleted if that surely failed.
// Each write is a change of its own. Writes without an id take this form too.
type idKeys struct{ *Store }

// A keyClaim is the part of a change that idKeys needs.
type keyClaim struct {
	// setID claims the id, and then marks it.
	setID     redispipe.Command
	idArgs    [6]any
	firstMark [1]*redispipe.Command
	// claim is our value for the key, and empty unless that may be there.
	claim string
}

func stateOfKey(reply any) idState {
	switch value, exists := reply.(string); {
	case !exists:
		return absent
	case value == valueUnknown:
		return unknown
	case strings.HasPrefix(value, valueClaimPrefix):
		return claimed
	}
	return counted
}

func (f idKeys) queueUp(writes []driver.Write, positions []int) []queue {
	queues := make([]queue, len(positions))
	for n, i := range positions {
		queues[n] = queue{counter: f.counterKey(writes[i].Key), pending: positions[n : n+1], most: 1}
	}
	return queues
}

func (f idKeys) take(ch *change, writes []driver.Write) {
	ch.writes = ch.queue.pending
	ch.claim = ""
	w := writes[ch.writes[0]]
	if !f.scripts || holds.NameOf(w.HoldID) != "" {
		w.HoldID = "" // Only a script releases a hold along with the write, and only by its id.
	}
	ch.reset(ch.queue.counter, w.Delta)
	f.attach(&ch.increment, &w)
}

func (f idKeys) countByScript(ctx context.Context, page []*change) {
	f.run(ctx, incrementsOf(page), func() {})
	for _, ch := range page {
		ch.err = ch.result.Err
		if ch.result.Duplicate {
			ch.states[0] = counted
			ch.delta = driver.Usage{}
			ch.running = driver.Usage{}
		}
	}
}

func (f idKeys) claim(ctx context.Context, page []*change) {
	var sets []*redispipe.Command
	for _, ch := range page {
		if ch.id != "" {
			ch.claim = string(strconv.AppendInt(append(make([]byte, 0, 32), valueClaimPrefix...), ch.token, 10))
			ch.setID.Load(redispipe.Repeatable|redispipe.Identifies, nil, ch.idKey, append(ch.idArgs[:0], "set", &ch.idKey, &ch.claim, "nx", "px", &ch.idMillis))
			sets = append(sets, &ch.setID)
		}
	}
	f.pipe.Run(ctx, sets)

	var repeated []*change // The key may hold the claim of a try whose reply was lost.
	for _, ch := range page {
		if ch.id == "" || ch.setID.Reply() != nil {
			continue
		}
		ch.err = ch.setID.Refusal()
		if ch.err == nil {
			ch.states[0] = claimed
			ch.lookup = readKey(ch.idKey)
		}
		if ch.setID.Unknown() == nil {
			ch.claim = ""
		} else if ch.err == nil {
			repeated = append(repeated, ch)
		}
	}
	if repeated == nil {
		return
	}
	for i, read := range f.readIDs(ctx, repeated) {
		if ch := repeated[i]; read.Reply() == ch.claim {
			ch.states[0] = absent
			ch.lookup = nil
		}
	}
}

func readKey(key string) *redispipe.Command {
	return redispipe.NewCommand(redispipe.Repeatable, "get", key)
}

func (f idKeys) readIDs(ctx context.Context, page []*change) []*redispipe.Command {
	reads := driver.Map(page, func(ch *change) *redispipe.Command { return readKey(ch.idKey) })
	f.pipe.Run(ctx, reads)
	return reads
}

// marks keeps the claim's expiry at first. That costs Redis less, but needs the claim
// to be there, and Redis 6.
func (idKeys) marks(ch *change, origin redispipe.Origin, again bool) []*redispipe.Command {
	if ch.id == "" {
		return nil
	}
	args := append(ch.idArgs[:0], "set", &ch.idKey, valueCounted)
	if again {
		args = append(args, "px", &ch.idMillis)
	} else {
		args = append(args, "xx", "keepttl")
	}
	ch.setID.Load(redispipe.Repeatable, nil, ch.idKey, args)
	return append(ch.firstMark[:0], ch.setID.OnlyOn(origin))
}

// markUnknown looks first, since a mark whose reply was lost may be there after all.
// It leaves no claim to release.
func (f idKeys) markUnknown(ctx context.Context, page []*change) []*change {
	page = slices.DeleteFunc(page, func(ch *change) bool { return ch.id == "" })
	var sets []*redispipe.Command
	for i, read := range f.readIDs(ctx, page) {
		if stateOfKey(read.Reply()) != counted {
			sets = append(sets, redispipe.NewCommand(redispipe.Repeatable, "set", read.Key(), valueUnknown, "px", page[i].idMillis))
		}
	}
	f.pipe.RunOrLog(ctx, sets)
	return nil
}

func (f idKeys) release(page []*change) {
	claims := map[string]string{}
	for _, ch := range page {
		if ch.claim != "" && ch.marks == nil {
			claims[ch.idKey] = ch.claim
		}
	}
	if len(claims) > 0 {
		f.pipe.Background(func(ctx context.Context) { f.deleteOwn(ctx, claims) })()
	}
}

// deleteOwn deletes the keys that still hold the given values. A DEL whose reply is
// lost is not sent again, because of this:
//
//  1. Our DEL runs, and its reply is lost.
//  2. Another writer claims the id, counts it and marks it.
//  3. A second DEL would remove that mark, and the event could count again.
func (s *Store) deleteOwn(ctx context.Context, values map[string]string) {
	reads := driver.Map(slices.Collect(maps.Keys(values)), readKey)
	s.pipe.RunOrLog(ctx, reads)
	var deletes []*redispipe.Command
	for _, read := range reads {
		if read.Reply() == values[read.Key()] {
			deletes = append(deletes, redispipe.NewCommand(redispipe.Once, "del", read.Key()))
		}
	}
	s.pipe.RunOrLog(ctx, deletes)
}
