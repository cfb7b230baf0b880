package redispipe

import (
	"context"
	"errors"
	"strings"
)

// ErrOtherServer is the error of a command that was not sent, because of [Command.OnlyOn].
var ErrOtherServer = errors.New("the server may have been replaced in the middle of the write")

// An Origin is the server process on which a command ran. The zero value is any.
type Origin struct {
	node       *node
	generation uint32
}

// OriginOf returns where commands ran that were answered. What the replicas have
// confirmed is on any server that takes over too, so it has no origin to keep to.
func OriginOf(cmds ...*Command) (origin Origin) {
	for _, c := range cmds {
		if !c.confirmed && (origin == Origin{} || c.origin.isGone()) {
			origin = c.origin
		}
	}
	return origin
}

// OnlyOn keeps c from being sent to any other server process. It is for a command that
// is true only where another has run:
//
//  1. An increment runs on the primary, which dies before its replica has it.
//  2. The replica takes over.
//  3. The mark "this id has counted" reaches the new primary. A repeat of the event
//     would now be a duplicate, and the count lost for good.
//
// After a lost connection c goes out only if the server has the run id that it had for
// an earlier command with the trait [Identifies]. c still follows redirects, as a slot
// takes its keys along when it moves.
func (c *Command) OnlyOn(o Origin) *Command {
	c.onlyOn = o
	c.via = o.node
	return c
}

// An identity says that a node's link has reached one server process in all its
// generations from first to last.
type identity struct {
	runID       string // empty if the server does not say
	first, last uint32
}

// IsSameServer reports whether a later command is known to have run on the same process.
func (o Origin) IsSameServer(later Origin) bool {
	return o.node == later.node && (o.node == nil || o.lastedUntil(later.generation))
}

func (o Origin) isGone() bool {
	return o.node != nil && !o.lastedUntil(o.node.link.Generation())
}

// lastedUntil reports whether the link is known to have reached the same process in a
// later generation.
func (o Origin) lastedUntil(generation uint32) bool {
	if generation == o.generation {
		return true
	}
	known := o.node.identity.Load()
	return known != nil && known.first <= o.generation && generation <= known.last
}

func (n *node) isIdentified() bool {
	known := n.identity.Load()
	return known != nil && known.last == n.link.Generation()
}

// identify takes the reply to INFO in a generation, which is nil if it was refused.
func (n *node) identify(generation uint32, info any) {
	text, _ := info.(string)
	_, runID, _ := strings.Cut(text, "run_id:")
	runID, _, _ = strings.Cut(runID, "\r")
	next := &identity{runID, generation, generation}
	known := n.identity.Load()
	if known != nil && known.last > generation {
		return
	}
	if known != nil && runID != "" && runID == known.runID {
		next.first = known.first
	}
	n.identity.CompareAndSwap(known, next)
}

// retryOnSameServer gives another try to the commands that were kept back for a lost
// connection, if their server turns out to be the same.
func (p *Pipe) retryOnSameServer(ctx context.Context, cmds []*Command) {
	var (
		asked   *node
		askedIn uint32
	)
	for _, c := range cmds {
		if c.onlyOn.node == nil || !errors.Is(c.err, ErrOtherServer) {
			continue
		}
		if c.onlyOn.node != asked {
			asked = c.onlyOn.node
			askedIn = asked.link.Generation()
			// Any read will do that has more than a key, so that it tells when it is sent.
			p.Run(ctx, []*Command{NewCommand(Repeatable|Identifies, "hmget", c.key, "any")})
		}
		if c.onlyOn.lastedUntil(askedIn) {
			c.next = sendNow
		}
	}
}
