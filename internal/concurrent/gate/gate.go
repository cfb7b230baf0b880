// Package gate lets a Close wait for the calls under way and turn away new ones.
package gate

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/quota/quota/internal/driver"
)

const closedBit = 1 << 62

// A Gate counts the calls inside it. Make one with [New].
type Gate struct {
	state atomic.Int64 // calls inside, plus closedBit
	empty chan struct{}
	once  sync.Once
}

// New returns an open Gate.
func New() *Gate { return &Gate{empty: make(chan struct{})} }

// Enter admits a call, unless ctx has ended or the gate is closed. Leave must follow.
func (g *Gate) Enter(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if g.state.Add(1)&closedBit != 0 {
		g.Leave()
		return driver.ErrClosed
	}
	return nil
}

// Join counts in more work for a caller that is inside already, even if the
// gate has closed since. Leave must follow.
func (g *Gate) Join() { g.state.Add(1) }

// Leave ends what Enter or Join began.
func (g *Gate) Leave() {
	if g.state.Add(-1) == closedBit {
		g.once.Do(func() { close(g.empty) })
	}
}

// Closed reports whether Close has been called.
func (g *Gate) Closed() bool { return g.state.Load()&closedBit != 0 }

// Close shuts the gate and waits until everyone has left.
func (g *Gate) Close() {
	g.Join()
	g.state.Or(closedBit)
	g.Leave()
	<-g.empty
}
