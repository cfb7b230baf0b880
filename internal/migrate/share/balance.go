package share

import (
	"strings"

	"github.com/quota/quota/internal/driver"
)

// A balance is the arithmetic of one counter in two linked stores.
type balance struct {
	Rules
	lead, follow Counter
	// withheld is the leader's pooled counts of other stores, and due what the
	// follower should have of the rest: all but what it gave the leader.
	withheld, due driver.Usage
	// booked is the leader's share of the follower, and lack what it lacks of due.
	booked Share
	lack   driver.Usage
	// gap is what would make the follower equal to the leader, less withheld.
	gap         driver.Usage
	unexplained driver.Usage
	corrections int64
}

func (r Rules) planShare(lead, follow Counter) Repair {
	received := lead.sum(from(r.Link.Follower))
	if received.Unsure { // so it is not known how much of the leader's value is its own
		return Repair{Unsure: true}
	}
	b := balance{Rules: r, lead: lead, follow: follow, unexplained: r.unexplained(lead, follow), corrections: lead.Corrections + follow.Corrections}
	b.Exclusive = r.Exclusive && follow.sum(r.others).Usage == zero
	b.withheld = lead.sum(func(source string) bool { return strings.HasSuffix(source, pooled) && !from(r.Link.Follower)(source) }).Usage
	if follow.TTL != 0 { // shares go with their counter
		b.booked = follow.sum(from(r.Link.Leader))
	}
	b.due = lead.Minus(b.withheld).Minus(received.Usage)
	b.lack, b.gap = b.due.Minus(b.booked.Usage), lead.Minus(b.withheld).Minus(follow.Usage)

	repair := Repair{Move: lead.Minus(follow.Usage)}
	if r.Resolution != Overwrite {
		if repair = b.moveShare(); repair.Refused {
			return repair
		}
		b.refill(&repair)
	}
	r.book(&repair, follow, b.due, b.corrections)
	return repair
}

// moveShare moves the counter by what the share lacks, unless that may be in it already.
func (b balance) moveShare() Repair {
	switch l := b.Link; {
	case b.follow.TTL == 0:
		return Repair{Move: b.lack, Unsure: !b.Exclusive && b.lack != b.gap}
	case l.State != Settled && b.unexplained != zero, l.State == Finished && b.leaderIsSource() && b.lack != zero:
		adopted, known := b.adopt()
		if !known {
			return Repair{Refused: true}
		}
		return Repair{Move: b.lack.Minus(adopted), Adopted: adopted != zero, Unsure: !atMost(adopted, higher(b.unexplained, zero))}
	case b.Exclusive && b.lack != zero && b.isExactCopy(): // its shares were deleted, or an old process copied it
		return Repair{Adopted: true}
	case b.corrections != 0 && b.corrections != b.booked.Corrections:
		// A correction gives the whole true value, which may include what is lacking.
		if b.Exclusive && b.follow.Corrections == 0 {
			return Repair{Move: b.gap}
		}
		return Repair{Unsure: b.gap != zero && b.lack != zero}
	case l.Rewound && b.lack != zero: // the share may hold writes that the leader has lost
		if b.Resolution == Refuse {
			return Repair{Refused: true}
		}
		return Repair{Move: higher(b.lack, zero), Unsure: true}
	}
	return Repair{Move: b.lack}
}

func (b balance) leaderIsSource() bool { return b.Link.Peers[b.Link.Leader] }

func (b balance) isExactCopy() bool {
	return len(b.follow.Shares) == 0 && b.follow.Usage == b.lead.Usage && sameExpiry(b.lead, b.follow)
}

// adopt returns how much of what the share lacks is in the follower already.
func (b balance) adopt() (adopted driver.Usage, known bool) {
	told := b.Resolution != Refuse
	adopted = clamp(b.unexplained, b.lack)
	switch {
	case b.Link.State == Finished && b.leaderIsSource(): // the follower was given all, and has forgotten it
		return b.lack, told || b.Exclusive && b.unexplained == b.lack
	case b.Link.State == Finished:
		return b.unexplained, told || b.Exclusive
	case b.Resolution == AddOnTop && !b.isExactCopy():
		return zero, true
	}
	// A copy keeps its original's expiry. A leader with shares of an earlier
	// follower has mirrored what this one took while it stood in for that one.
	related := b.unexplained == b.lack || sameExpiry(b.lead, b.follow) || len(b.lead.Shares) > 0
	return adopted, told || b.Exclusive && related && adopted == b.unexplained
}

// refill raises an exclusive follower that has lost counts, and says so of
// another. Having less than the leader is no loss after a correction, nor for a
// source, whose counts the leader may have twice.
func (b balance) refill(repair *Repair) {
	uncorrected := b.follow.Corrections == 0 && b.booked.Corrections == 0
	lessIsLoss := b.Resolution != AddOnTop && (b.follow.TTL == 0 || uncorrected && (b.leaderIsSource() || b.Link.FollowerRewound))
	if lessIsLoss && b.Exclusive {
		repair.Move = higher(repair.Move, b.gap)
	}
	isShort := !atMost(b.lead.Usage, b.follow.Plus(repair.Move)) && (b.withheld != zero || lessIsLoss && (b.Link.Sole || b.Link.FollowerRewound))
	isHalfMade := b.booked.Unsure && (!b.Exclusive || repair.Move != b.gap)
	repair.Unsure = repair.Unsure || isShort || isHalfMade
}
