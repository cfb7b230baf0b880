package share

import (
	"strings"
	"time"

	"github.com/quota/quota/internal/driver"
)

// ExpirySlack is how far the expiries of a counter and its copy may differ.
const ExpirySlack = 400 * time.Millisecond

// A Resolution has the values of quota.Resolution.
type Resolution int

// The operator's words on counts that no share explains.
const (
	Refuse Resolution = iota
	Adopt
	AddOnTop
	Overwrite
)

// Rules are what is known of two stores, and what the operator has said.
type Rules struct {
	// Link is nil if either store keeps no shares.
	Link *Link
	// Exclusive says that nothing but the leader is known to have written to the
	// follower, which should then be its equal.
	Exclusive  bool
	Resolution Resolution
	KeepExtra  bool
}

// A Repair is what to do to the follower's counter, and what to say of it.
type Repair struct {
	// Move is added to the counter. A TTL, unless zero, becomes its expiry.
	Move driver.Usage
	TTL  time.Duration
	// Write is set if there is anything to send besides Put.
	Write bool
	// Put comes first. It changes shares so that Source's lacks just Move.
	Put    []Share
	Source string

	// Adopted says that counts with no share were taken for the leader's, and
	// Refused that they might be and nothing is done.
	Adopted, Refused bool
	// Unsure says that the counter may be wrong in a way that no repair can tell.
	Unsure bool
	// Equal says that the two values are the same afterwards.
	Equal bool
}

var zero driver.Usage

// Plan decides on one counter, which both stores were read for after the same
// writes. The leader's must not be damaged.
func (r Rules) Plan(lead, follow Counter) (repair Repair) {
	if follow.TTL == 0 {
		follow.Usage = zero
	}
	switch {
	case follow.Err != nil:
		return Repair{Refused: true}
	case lead.TTL == 0:
		repair = r.planExtra(follow)
	case r.Link == nil:
		repair.Move = lead.Minus(follow.Usage)
		if follow.TTL != 0 && !atMost(follow.Usage, lead.Usage) && r.Resolution != Overwrite {
			return Repair{Refused: true}
		}
	default:
		repair = r.planShare(lead, follow)
	}
	copiesExpiry := follow.TTL <= 0 || r.Link == nil || r.Exclusive || r.Resolution == Overwrite
	expiryIsDue := lead.TTL != 0 && !repair.Refused && copiesExpiry && !sameExpiry(lead, follow)
	if expiryIsDue {
		repair.TTL = max(lead.TTL, 0)
	}
	repair.Write, repair.Equal = expiryIsDue || repair.Move != zero, follow.Plus(repair.Move) == lead.Usage
	return repair
}

func sameExpiry(lead, follow Counter) bool {
	return follow.TTL > 0 && (lead.TTL < 0 || (lead.TTL-follow.TTL).Abs() <= ExpirySlack)
}

// planExtra is for a counter that the leader lacks. It may have expired there,
// so even the leader's own share stays.
func (r Rules) planExtra(follow Counter) (repair Repair) {
	switch {
	case r.KeepExtra || follow.Usage == zero:
	case r.Resolution == Overwrite:
		if repair.Move = zero.Minus(follow.Usage); r.Link != nil {
			r.book(&repair, follow, zero, 0)
		}
	case r.Link == nil:
		repair.Refused = true
	default:
		repair.Refused = r.Link.State != Settled && r.Resolution == Refuse && r.unexplained(Counter{}, follow) != zero
	}
	return repair
}

// others chooses the follower's sources besides the leader. One that is not
// registered may be about to be.
func (r Rules) others(source string) bool {
	id := strings.TrimSuffix(source, pooled)
	isSource, registered := r.Link.Peers[id]
	return id != r.Link.Leader && (isSource || !registered)
}

// unexplained returns the part of the follower's value that is neither a share
// nor known to be its own.
func (r Rules) unexplained(lead, follow Counter) driver.Usage {
	shared := follow.sum(r.others).Plus(follow.sum(from(r.Link.Leader)).Usage)
	return follow.Minus(shared).Minus(lead.sum(named(r.Link.Follower)).Usage)
}

// book adds the Put that makes the leader's shares come to total once the repair
// has moved them.
func (r Rules) book(repair *Repair, follow Counter, total driver.Usage, corrections int64) {
	names := [2]string{r.Link.Leader, r.Link.Leader + pooled}
	if r.Link.Pooled {
		names[0], names[1] = names[1], names[0]
	}
	repair.Source = names[0]
	var amounts [2]driver.Usage
	if follow.TTL != 0 {
		amounts[1] = follow.sum(named(names[1])).Usage
	}
	amounts[0] = total.Minus(repair.Move).Minus(amounts[1])
	for i, name := range names {
		is, due := follow.sum(named(name)), Share{Usage: amounts[i]}
		if i == 0 {
			due.Corrections = corrections
		}
		if is != due {
			due.Key, due.Source = follow.Key, name
			repair.Put = append(repair.Put, due)
		}
	}
}
