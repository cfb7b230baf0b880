// Package redisids counts writes whose ids are compact, with one change to a
// counter for all of its writes in a call.
//
// A user's counted ids of one bucket are integers in a tree of small sets (see
// tree.go). Without scripts, a writer
//  1. appends its ids to the bucket's list of claims;
//  2. reads the claims ahead of its own, and then the sets;
//  3. adds to the counter the writes whose ids are in neither;
//  4. adds those ids to the sets;
//  5. removes its claim.
//
// No step starts before the one above has succeeded. So from before an id counts
// it is always in a claim or a set, where any later writer finds it. A crash leaves
// a claim, whose ids are unsure unless they are in a set, and cannot double a write.
//
// With scripts a writer claims nothing. It reads, and one call does steps 3 and 4
// if nothing that it read has changed.
package redisids

import (
	"context"
	"time"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// Sets are the compact ids behind one pipe.
type Sets struct {
	*redisexpiry.Keeper
	Counters *rediscounter.Counters
	TTL      time.Duration // of a counter
	Scripts  bool

	// All keys of a user must share a slot.
	CounterKey func(driver.Key) string
	BucketKeys func(Bucket) (set, claims string)
}

// A Bucket is the ids of one user that expire together.
type Bucket struct {
	User   string
	Number uint32
}

// A Ref is a user's id.
type Ref struct {
	User string
	ID   compactid.ID
}

// A state is what is known of an id. A later one in this list prevails.
type state uint8

const (
	absent  state = iota
	claimed       // by another writer, who may yet count it or let it go
	unsure
	counted
)

// A lot is ids of one bucket that are read and written together.
type lot struct {
	setKey, claimsKey string
	hashes            []int64
	life              int64 // of the ids to add, in milliseconds; zero if there are none

	states []state
	sets   []*set // those that were read, parents first
	claims []any  // the list, if it was read
	claim  string // ours, if it may be in the list
	err    error
}

func (s *Sets) newLot(b Bucket, hashes []int64) *lot {
	l := &lot{hashes: hashes, states: make([]state, len(hashes))}
	l.setKey, l.claimsKey = s.BucketKeys(b)
	return l
}

// millis takes a life that is not positive as the longest of a counter.
func (s *Sets) millis(life time.Duration) int64 {
	if life <= 0 {
		life = s.TTL + s.Spread
	}
	return redisexpiry.Millis(life)
}

// step runs the commands that load gives for each lot that has not failed. If
// they succeed, it passes them to done, which may be nil.
func (s *Sets) step(ctx context.Context, lots []*lot, load func(*lot, []*redispipe.Command) []*redispipe.Command, done func(*lot, []*redispipe.Command)) {
	var cmds []*redispipe.Command
	ends := make([]int, len(lots)+1)
	for i, l := range lots {
		if l.err == nil {
			cmds = load(l, cmds)
		}
		ends[i+1] = len(cmds)
	}
	s.Pipe.Run(ctx, cmds)
	for i, l := range lots {
		own := cmds[ends[i]:ends[i+1]]
		if len(own) == 0 {
			continue
		}
		if l.err = redispipe.FirstRefusal(own...); l.err == nil && done != nil {
			done(l, own)
		}
	}
}

// command is [redispipe.NewCommand] for arguments that start with the name and key.
func command(traits redispipe.Trait, key string, args []any) *redispipe.Command {
	cmd := new(redispipe.Command)
	cmd.Load(traits, nil, key, args)
	return cmd
}
