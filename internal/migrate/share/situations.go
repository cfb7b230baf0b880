package share

import "github.com/quota/quota/internal/driver"

// A situation is a way in which the two counters can stand to each other.
type situation struct {
	name    string
	applies func(*balance) bool
	rule    func(*balance) Repair
}

// situations are all there are. The first that applies decides.
var situations = []situation{
	{"damaged", isDamaged, refuse},
	{"only in the follower", isExtra, keepExtra},
	{"no shares", hasNoShares, raise},
	{"copied back halfway", isReceivedUnknown, leaveAsUnsure},
	{"overwrite", isOverwrite, overwrite},
	{"only in the leader", isMissing, create},
	{"after the migration", isFinished, adoptAll},
	{"before the first sync", isUnsettled, adoptEarlierCopy},
	{"copy without its share", isBareCopy, adoptCopy},
	{"corrected", isCorrected, keepCorrection},
	{"leader went back", isRewound, neverLower},
	{"ordinary", func(*balance) bool { return true }, addLack},
}

func (b *balance) situation() (found situation) {
	for _, found = range situations {
		if found.applies(b) {
			break
		}
	}
	return found
}

func isDamaged(b *balance) bool { return b.follow.Err != nil }

func refuse(*balance) Repair { return Repair{Refused: true} }

func isExtra(b *balance) bool { return b.lead.TTL == 0 }

// keepExtra leaves even the leader's own share, as the counter may have expired there.
// It asks about counts that nothing explains.
func keepExtra(b *balance) Repair {
	switch {
	case b.KeepExtra || b.follow.Usage == zero:
		return Repair{}
	case b.Resolution == Overwrite:
		return overwrite(b)
	case b.Link == nil:
		return refuse(b)
	}
	return Repair{Refused: b.Link.State != Settled && !b.operatorDecided() && b.unexplained != zero}
}

func hasNoShares(b *balance) bool { return b.Link == nil }

// raise takes a follower with less for one that is behind. That is wrong if its counts
// can be another source's: raising that one's 3 to the leader's 5 would lose 3 of 8.
func raise(b *balance) Repair {
	hasMore := b.follow.TTL != 0 && !atMost(b.follow.Usage, b.lead.Usage)
	mayBeAnothers := b.OtherSource && b.follow.Usage != zero && b.Resolution != Adopt
	if (hasMore || mayBeAnothers) && b.Resolution != Overwrite {
		return refuse(b)
	}
	return overwrite(b)
}

// isReceivedUnknown is for a leader whose share of the follower's counts was cut short.
func isReceivedUnknown(b *balance) bool { return b.received.Unknown }

// leaveAsUnsure moves nothing, as it is not known how much of the leader's value is its own.
func leaveAsUnsure(*balance) Repair { return Repair{Unsure: true} }

func isOverwrite(b *balance) bool { return b.Resolution == Overwrite }

// overwrite makes the follower equal to the leader.
func overwrite(b *balance) Repair {
	repair := Repair{Move: b.lead.Minus(b.follow.Usage)}
	if b.Link == nil {
		return repair
	}
	return b.recordShare(repair)
}

func isMissing(b *balance) bool { return b.follow.TTL == 0 }

// create gives the follower what is due. If the leader had received counts from it,
// the follower has lost those, and maybe some of other sources.
func create(b *balance) Repair {
	return b.complete(Repair{Move: b.lack, Unsure: !b.Exclusive && b.lack != b.toEqual})
}

// isFinished is for stores whose shares have been removed.
func isFinished(b *balance) bool {
	return b.Link.State == Finished && (b.unexplained != zero || b.leaderIsSource() && b.lack != zero)
}

// adoptAll adds nothing twice: a follower was given all of its source's counts, and has
// only forgotten that. On the way back, all that the follower has is in the leader.
func adoptAll(b *balance) Repair {
	if b.leaderIsSource() {
		return adoptIf(b.operatorDecided() || b.Exclusive && b.unexplained == b.lack, b, b.lack)
	}
	return adoptIf(b.operatorDecided() || b.Exclusive, b, b.unexplained)
}

// isUnsettled is for counts that may be from before the stores were linked.
func isUnsettled(b *balance) bool { return b.Link.State != Settled && b.unexplained != zero }

// adoptEarlierCopy takes them for a part of the leader's, on evidence or on the
// operator's word.
func adoptEarlierCopy(b *balance) Repair {
	if b.Resolution == AddOnTop && !b.isExactCopy() {
		return addLack(b)
	}
	// A copy keeps its original's expiry. A leader with shares of an earlier
	// follower has mirrored what this one took while it stood in for that one.
	related := b.unexplained == b.lack || sameExpiry(b.lead, b.follow) || len(b.lead.Shares) > 0
	adopted := clamp(b.unexplained, b.lack)
	return adoptIf(b.operatorDecided() || b.Exclusive && related && adopted == b.unexplained, b, adopted)
}

// adoptIf adds the lack but for the part that the follower has already, if that is certain.
func adoptIf(certain bool, b *balance, adopted driver.Usage) Repair {
	if !certain {
		return refuse(b)
	}
	isThere := atMost(adopted, higher(b.unexplained, zero))
	return b.complete(Repair{Move: b.lack.Minus(adopted), Adopted: adopted != zero, Unsure: !isThere})
}

// isBareCopy is for a follower whose shares were deleted, or that an older release copied to.
func isBareCopy(b *balance) bool { return b.Exclusive && b.lack != zero && b.isExactCopy() }

func adoptCopy(b *balance) Repair { return b.complete(Repair{Adopted: true}) }

// isCorrected is for a correction, in either store, since the last repair.
func isCorrected(b *balance) bool {
	return b.corrections != 0 && b.corrections != b.given.Corrections
}

// keepCorrection adds no lack, since a correction gives the whole true value, which may
// include it. Only an exclusive follower takes over a correction of the leader.
func keepCorrection(b *balance) Repair {
	if b.Exclusive && b.follow.Corrections == 0 {
		return b.complete(Repair{Move: b.toEqual})
	}
	return b.complete(Repair{Unsure: b.toEqual != zero && b.lack != zero})
}

// isRewound is for a leader that was restored from an older state.
func isRewound(b *balance) bool { return b.Link.Rewound && b.lack != zero }

// neverLower keeps what the share has too much, which are writes that the leader has lost.
func neverLower(b *balance) Repair {
	if !b.operatorDecided() {
		return refuse(b)
	}
	return b.complete(Repair{Move: higher(b.lack, zero), Unsure: true})
}

func addLack(b *balance) Repair { return b.complete(Repair{Move: b.lack}) }
