package share

import (
	"cmp"
	"strings"

	"github.com/quota/quota/internal/driver"
)

// A balance is the arithmetic of one counter in two stores. Without a Link, it has
// only the counters.
type balance struct {
	Rules
	lead, follow Counter

	// received is what the leader got from the follower, and withheld its pooled
	// counts of other stores. due is the rest, which the follower should have.
	received      Share
	withheld, due driver.Usage
	// given is the leader's share of the follower, and lack what it lacks of due.
	given Share
	lack  driver.Usage
	// toEqual would make the follower equal to the leader, less withheld.
	toEqual driver.Usage
	// unexplained is the part of the follower that is neither a share nor known to be
	// its own.
	unexplained driver.Usage
	corrections int64
}

func (r Rules) balance(lead, follow Counter) *balance {
	if follow.TTL == 0 {
		follow.Usage = zero
	}
	b := &balance{Rules: r, lead: lead, follow: follow}
	if r.Link == nil {
		return b
	}
	if lead.TTL == 0 {
		lead = Counter{} // Shares go with their counter.
	}
	fromLeader, fromOthers := follow.sum(from(r.Link.Leader)), follow.sum(r.isOtherSource)
	b.Exclusive = r.Exclusive && fromOthers.Usage == zero
	b.received = lead.sum(from(r.Link.Follower))
	b.withheld = lead.sum(r.isPooledFromOthers).Usage
	b.due = lead.Minus(b.withheld).Minus(b.received.Usage)
	if follow.TTL != 0 {
		b.given = fromLeader
	}
	b.lack = b.due.Minus(b.given.Usage)
	b.toEqual = lead.Minus(b.withheld).Minus(follow.Usage)
	followersOwn := lead.sum(named(r.Link.Follower))
	b.unexplained = follow.Minus(fromLeader.Usage).Minus(fromOthers.Usage).Minus(followersOwn.Usage)
	b.corrections = lead.Corrections + follow.Corrections
	return b
}

// isOtherSource chooses the follower's sources besides the leader. One that is not
// registered may be about to be.
func (r Rules) isOtherSource(source string) bool {
	id := strings.TrimSuffix(source, pooled)
	isSource, registered := r.Link.Peers[id]
	return id != r.Link.Leader && (isSource || !registered)
}

func (r Rules) isPooledFromOthers(source string) bool {
	return strings.HasSuffix(source, pooled) && !from(r.Link.Follower)(source)
}

func (b *balance) leaderIsSource() bool { return b.Link.Peers[b.Link.Leader] }

// operatorDecided reports whether the operator has said what unexplained counts are.
func (b *balance) operatorDecided() bool { return b.Resolution != Refuse }

func (b *balance) isExactCopy() bool {
	return len(b.follow.Shares) == 0 && b.follow.Usage == b.lead.Usage && sameExpiry(b.lead, b.follow)
}

// complete finishes a repair that has decided how much of the lack to add. It raises
// an exclusive follower that has lost counts, says so of any other, and records the
// leader's share as paid in full.
func (b *balance) complete(repair Repair) Repair {
	// Having less than the leader is no loss after a correction, nor for a source,
	// whose counts the leader may have twice.
	uncorrected := b.follow.Corrections == 0 && b.given.Corrections == 0
	lessIsLoss := b.Resolution != AddOnTop && (b.follow.TTL == 0 || uncorrected && (b.leaderIsSource() || b.Link.FollowerRewound))
	if lessIsLoss && b.Exclusive {
		repair.Move = higher(repair.Move, b.toEqual)
	}
	hasLess := !atMost(b.lead.Usage, b.follow.Plus(repair.Move))
	isShort := hasLess && (b.withheld != zero || lessIsLoss && (b.Link.Sole || b.Link.FollowerRewound))
	isHalfMade := b.given.Unknown && (!b.Exclusive || repair.Move != b.toEqual)
	repair.Unsure = repair.Unsure || isShort || isHalfMade
	return b.recordShare(repair)
}

// recordShare adds the shares to write, so that the leader's come to what is due once
// the repair has moved them.
func (b *balance) recordShare(repair Repair) Repair {
	moving, still := b.Link.Leader, b.Link.Leader+pooled
	if b.Link.Pooled {
		moving, still = still, moving
	}
	var stillShare Share
	if b.follow.TTL != 0 {
		stillShare.Usage = b.follow.sum(named(still)).Usage
	}
	movingShare := Share{Usage: b.due.Minus(repair.Move).Minus(stillShare.Usage)}
	if b.lead.TTL != 0 {
		// The mark of an older release's correction lasts only a day. If the share forgot
		// it too, the next repair would take the corrected counter for a loss, and refill it.
		movingShare.Corrections = cmp.Or(b.corrections, b.given.Corrections)
	}
	repair.Source = moving
	repair.Put = b.appendIfChanged(repair.Put, moving, movingShare)
	repair.Put = b.appendIfChanged(repair.Put, still, stillShare)
	return repair
}

func (b *balance) appendIfChanged(put []Share, source string, share Share) []Share {
	if b.follow.sum(named(source)) == share {
		return put
	}
	share.Key = b.follow.Key
	share.Source = source
	return append(put, share)
}
