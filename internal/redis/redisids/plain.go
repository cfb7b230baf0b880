package redisids

import (
	"context"
	"errors"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

// countPlain takes the five steps of the package comment.
func (c call) countPlain(ctx context.Context, changes []*change) {
	lots := lotsOf(changes)
	c.claim(ctx, lots)
	c.readSets(ctx, lots)

	var moving, still []*change
	for _, ch := range changes {
		switch {
		case !c.sum(ch):
		case slices.Contains(ch.states, absent):
			moving = append(moving, ch)
		default:
			still = append(still, ch)
		}
	}
	increments := driver.Map(moving, func(ch *change) rediscounter.Write { return rediscounter.Write{Key: ch.counter, Delta: ch.sum} })
	for i, result := range c.Counters.Apply(ctx, increments) {
		moving[i].total, moving[i].err = result.Total, result.Err
	}
	c.record(changes)
	c.readTotals(ctx, still)
}

// record stores what became of each change's ids, and releases its claim.
func (c call) record(changes []*change) {
	releases, doubtful := make([]release, 0, len(changes)), false
	for _, ch := range changes {
		r := release{lot: ch.lot}
		switch {
		case ch.claim == "":
			continue
		case ch.err == nil:
			r.first = ch.appendAdds(nil, 0, ch.isAbsent)
		case errors.Is(ch.err, driver.ErrOutcomeUnknown):
			var hashes []int64
			for i, hash := range ch.hashes {
				if ch.isAbsent(i) {
					hashes = append(hashes, hash)
				}
			}
			r.first, doubtful = c.appendPush(nil, 0, ch.lot, newEntry(kindUnsure, hashes)), true
		default:
			doubtful = doubtful || errors.Is(ch.err, driver.ErrUnavailable)
		}
		releases = append(releases, r)
	}
	c.release(releases, doubtful)
}

// readTotals is for the changes that add nothing. Where a process died in the
// middle of one, its counter may lack an expiry too.
func (c call) readTotals(ctx context.Context, changes []*change) {
	reads := rediscounter.Read(redispipe.Repeatable, driver.Map(changes, func(ch *change) string { return ch.counter })...)
	c.Pipe.Run(ctx, reads)
	var suspects []redisexpiry.Expiry
	for i, ch := range changes {
		var totals []driver.Usage
		if totals, ch.err = rediscounter.Usages(reads[i : i+1]); ch.err != nil {
			continue
		}
		if ch.total = totals[0]; slices.Contains(ch.states, claimed) {
			suspects = append(suspects, c.Expiry(ch.counter, c.TTL))
		}
	}
	c.SetMissing(ctx, suspects...)
}
