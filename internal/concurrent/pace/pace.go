// Package pace keeps background work from crowding a server's real clients.
package pace

import (
	"context"
	"time"
)

// DefaultBudget is a time that clients hardly notice waiting for.
const DefaultBudget = time.Millisecond

const (
	minPage = 32
	maxPage = 1000
	maxRest = time.Second
	// A page of more than strain budgets earns a rest of strain times itself.
	strain = 4
)

// A Pacer sizes the pages of one job, and the rests between them, by how long
// they take. A page is slow when it is big or the server is busy, and the cure
// for both is the same.
type Pacer struct {
	budget  time.Duration
	fastest time.Duration // stands for the network's share of every page
	page    int
}

// New returns a Pacer whose pages aim to take about budget of server time.
func New(budget time.Duration) *Pacer {
	return &Pacer{budget: budget, fastest: maxRest, page: minPage}
}

// Do runs one page of work, of the size that it passes, and then rests at
// least as long as that took, up to a second or until ctx ends.
func (p *Pacer) Do(ctx context.Context, work func(size int) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	began := time.Now()
	if err := work(p.page); err != nil {
		return err
	}
	rest := time.Since(began)
	p.fastest = min(p.fastest, rest)
	switch cost := rest - p.fastest; {
	case cost > strain*p.budget:
		p.page /= 2
		rest *= strain
	case cost > p.budget:
		p.page -= p.page / 8
	default:
		p.page += p.page / 4
	}
	p.page = min(max(p.page, minPage), maxPage)
	Sleep(ctx, min(rest, maxRest))
	return nil
}

// Sleep waits for d or the end of ctx, and reports whether ctx lives on.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Wake tells a worker that there is work, by a channel with room for one signal.
func Wake(worker chan<- struct{}) {
	select {
	case worker <- struct{}{}:
	default:
	}
}
