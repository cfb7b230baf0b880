package redisids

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
	kindClaim  = 'c'
	kindUnsure = '?'
	wordSize   = 8
	entryHead  = 1 + wordSize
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

// appendPush appends the commands that add an entry. The list gets a life that no
// earlier entry's is likely to exceed, which spares reading its expiry.
func (s *Sets) appendPush(cmds []*redispipe.Command, traits redispipe.Trait, l *lot, entry string) []*redispipe.Command {
	return append(cmds,
		command(redispipe.Repeatable|traits, l.claimsKey, []any{"rpush", &l.claimsKey, entry}),
		command(redispipe.InSequence|traits, l.claimsKey, []any{"pexpire", &l.claimsKey, max(l.life, s.millis(0))}))
}

// claim places a claim for each lot, and marks the ids that others have claimed.
func (s *Sets) claim(ctx context.Context, lots []*lot) {
	var crowded []*lot
	pushes := make(map[*lot]*redispipe.Command, len(lots))
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		l.claim = newEntry(kindClaim, l.hashes)
		cmds = s.appendPush(cmds, 0, l, l.claim)
		pushes[l] = cmds[len(cmds)-2]
		return cmds
	}, func(l *lot, cmds []*redispipe.Command) {
		if cmds[0].Reply() != int64(1) {
			crowded = append(crowded, l)
		}
	})
	for l, push := range pushes {
		if !push.MayHaveRun() {
			l.claim = ""
		}
	}
	s.readClaims(ctx, crowded)
}

// readClaims marks the ids that are unsure, or claimed ahead of the lot's own claim.
func (s *Sets) readClaims(ctx context.Context, lots []*lot) {
	s.step(ctx, lots, func(l *lot, cmds []*redispipe.Command) []*redispipe.Command {
		return append(cmds, command(redispipe.Repeatable, l.claimsKey, []any{"lrange", &l.claimsKey, 0, -1}))
	}, func(l *lot, cmds []*redispipe.Command) {
		l.claims, _ = cmds[0].Reply().([]any)
		l.takeClaims()
	})
}

func (l *lot) takeClaims() {
	others, ahead := map[int64]state{}, true
	for _, reply := range l.claims {
		entry, _ := reply.(string)
		ahead = ahead && (l.claim == "" || entry != l.claim)
		found := claimed
		if entry != "" && entry[0] == kindUnsure {
			found = unsure
		} else if !ahead {
			continue
		}
		for _, hash := range hashesOf(entry) {
			others[hash] = max(others[hash], found)
		}
	}
	if l.claim != "" && ahead {
		l.err = redispipe.Unavailable(errClaimLost)
	}
	for i, hash := range l.hashes {
		l.states[i] = max(l.states[i], others[hash])
	}
}

// A release is a claim, and what must be stored before it can go.
type release struct {
	*lot
	first []*redispipe.Command
}

// release removes claims. What fails is left to the background, as is everything
// if the server may be gone.
func (s *Sets) release(releases []release, doubtful bool) {
	if !doubtful {
		var removals []*redispipe.Command
		s.Pipe.RunOnce(context.Background(), firstOf(releases))
		removals, releases = removalsOf(releases)
		s.Pipe.RunEventually(removals...)
	}
	if len(releases) == 0 {
		return
	}
	s.Pipe.Background(func(ctx context.Context) {
		s.Pipe.RunOrLog(ctx, firstOf(releases))
		removals, _ := removalsOf(releases)
		s.Pipe.RunOrLog(ctx, removals)
	})()
}

func firstOf(releases []release) (cmds []*redispipe.Command) {
	for _, r := range releases {
		cmds = append(cmds, r.first...)
	}
	return cmds
}

func removalsOf(releases []release) (removals []*redispipe.Command, notReady []release) {
	for _, r := range releases {
		if redispipe.FirstFailed(r.first) != nil {
			notReady = append(notReady, r)
		} else {
			removals = append(removals, command(redispipe.Repeatable, r.claimsKey, []any{"lrem", &r.claimsKey, 0, &r.claim}))
		}
	}
	return removals, notReady
}
