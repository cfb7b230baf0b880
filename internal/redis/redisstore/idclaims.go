package redisstore

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
)

// An entry in the list of claims is its kind, a token and its hashes.
const (
	entryClaim   = 'c'
	entryUnknown = '?'
	wordSize     = 8
	entryHead    = 1 + wordSize
)

var errClaimLost = errors.New("a claim on event ids has gone, as in a failover")

func unexpected(cmd *redispipe.Command) error {
	return fmt.Errorf("%w: key %q answered %.60v", driver.ErrCorrupt, cmd.Key(), cmd.Reply())
}

func newEntry(kind byte, hashes []int64) string {
	entry := binary.BigEndian.AppendUint64(append(make([]byte, 0, entryHead+wordSize*len(hashes)), kind), rand.Uint64())
	for _, hash := range hashes {
		entry = binary.BigEndian.AppendUint64(entry, uint64(hash))
	}
	return string(entry)
}

func hashesOf(entry string) (hashes []int64) {
	for rest := []byte(entry[min(entryHead, len(entry)):]); len(rest) >= wordSize; rest = rest[wordSize:] {
		hashes = append(hashes, int64(binary.BigEndian.Uint64(rest)))
	}
	return hashes
}

// pushCommands is how many appendPush appends.
const pushCommands = 2

// appendPush appends the commands that add an entry. The list gets a life that no
// earlier entry's is likely to exceed, which spares reading its expiry.
func (f *idSets) appendPush(cmds []*redispipe.Command, traits redispipe.Trait, g *idGroup, entry string) []*redispipe.Command {
	return append(cmds,
		command(redispipe.Repeatable|traits, g.claimsKey, []any{"rpush", &g.claimsKey, entry}),
		command(redispipe.InSequence|traits, g.claimsKey, []any{"pexpire", &g.claimsKey, max(g.life, f.idMillis(0))}))
}

// pushClaims places a claim for each group, and marks the ids that others have claimed.
func (f *idSets) pushClaims(ctx context.Context, groups []*idGroup) {
	var crowded []*idGroup
	pushes := make(map[*idGroup]*redispipe.Command, len(groups))
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		g.claim = newEntry(entryClaim, g.hashes)
		cmds = f.appendPush(cmds, redispipe.Identifies, g, g.claim)
		pushes[g] = cmds[len(cmds)-pushCommands]
		return cmds
	}, func(g *idGroup, cmds []*redispipe.Command) {
		if cmds[0].Reply() != int64(1) {
			crowded = append(crowded, g)
		}
	})
	for g, push := range pushes {
		if !push.MayHaveRun() {
			g.claim = ""
		}
	}
	f.readClaims(ctx, crowded)
}

// readClaims marks the ids that are unknown, or claimed ahead of the group's own claim.
func (f *idSets) readClaims(ctx context.Context, groups []*idGroup) {
	f.step(ctx, groups, func(g *idGroup, cmds []*redispipe.Command) []*redispipe.Command {
		return append(cmds, command(redispipe.Repeatable, g.claimsKey, []any{"lrange", &g.claimsKey, 0, -1}))
	}, func(g *idGroup, cmds []*redispipe.Command) {
		g.claims, _ = cmds[0].Reply().([]any)
		g.takeClaims()
	})
}

func (g *idGroup) takeClaims() {
	others, ahead := map[int64]idState{}, true
	for _, reply := range g.claims {
		entry, _ := reply.(string)
		ahead = ahead && (g.claim == "" || entry != g.claim)
		found := claimed
		if entry != "" && entry[0] == entryUnknown {
			found = unknown
		} else if !ahead {
			continue
		}
		for _, hash := range hashesOf(entry) {
			others[hash] = max(others[hash], found)
		}
	}
	if g.claim != "" && ahead {
		g.err = redispipe.Unavailable(errClaimLost)
	}
	for i, hash := range g.hashes {
		g.states[i] = max(g.states[i], others[hash])
	}
}
