package share

import (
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
	// OtherSource says, where there is no Link, that another store is mirrored to the
	// follower too.
	OtherSource bool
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
	// Write is set if the counter or its expiry changes.
	Write bool
	// Write the shares in Put first. Adding Move then brings Source's share to its
	// correct total.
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
func (r Rules) Plan(lead, follow Counter) Repair {
	b := r.balance(lead, follow)
	repair := b.situation().rule(b)
	copiesExpiry := follow.TTL <= 0 || r.Link == nil || r.Exclusive || r.Resolution == Overwrite
	expiryIsDue := lead.TTL != 0 && !repair.Refused && copiesExpiry && !sameExpiry(lead, follow)
	if expiryIsDue {
		repair.TTL = max(lead.TTL, 0)
	}
	repair.Write = expiryIsDue || repair.Move != zero
	repair.Equal = follow.Err == nil && b.follow.Plus(repair.Move) == lead.Usage
	return repair
}

func sameExpiry(lead, follow Counter) bool {
	return follow.TTL > 0 && (lead.TTL < 0 || (lead.TTL-follow.TTL).Abs() <= ExpirySlack)
}
