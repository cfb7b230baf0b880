package quota

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"
)

const trafficStripes = 1 << 14

// A stripe stands for the users who hash to it.
type stripe uint16

// everyone is the stripe that all writes belong to, besides their own.
const everyone stripe = trafficStripes

// traffic tracks the writes under way at the leader, and holds back new ones
// while their users' counters are read for a copy, or the lead changes. Unlike
// a set of locks it lets a waiter give up, and cannot deadlock, because a write
// enters all of its stripes at once.
type traffic struct {
	seed maphash.Seed

	mu              sync.Mutex
	writing, fences [trafficStripes + 1]int32
	closed          bool
	idle, unfenced  broadcast
}

func newTraffic() *traffic { return &traffic{seed: maphash.MakeSeed()} }

func (t *traffic) stripes(into []stripe, users []string) []stripe {
	for _, user := range users {
		into = append(into, stripe(maphash.String(t.seed, user)%trafficStripes))
	}
	return into
}

// enter admits a write, which must then leave.
func (t *traffic) enter(ctx context.Context, stripes []stripe) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for !t.closed && (t.fences[everyone] > 0 || slices.ContainsFunc(stripes, func(s stripe) bool { return t.fences[s] > 0 })) {
		if err := t.unfenced.wait(ctx, &t.mu); err != nil {
			return err
		}
	}
	if t.closed {
		return ErrClosed
	}
	t.writing[everyone]++
	for _, s := range stripes {
		t.writing[s]++
	}
	return nil
}

func (t *traffic) leave(stripes []stripe) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leaveStripe(everyone)
	for _, s := range stripes {
		t.leaveStripe(s)
	}
}

func (t *traffic) leaveStripe(s stripe) {
	if t.writing[s]--; t.writing[s] == 0 && t.fences[s] > 0 {
		t.idle.wake()
	}
}

// fence runs quiet once no write of the stripes is under way, and holds back
// new ones until it returns.
func (t *traffic) fence(ctx context.Context, stripes []stripe, quiet func() error) (err error) {
	t.mu.Lock()
	for _, s := range stripes {
		t.fences[s]++
	}
	for _, s := range stripes {
		for t.writing[s] > 0 && err == nil {
			err = t.idle.wait(ctx, &t.mu)
		}
	}
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, s := range stripes {
			t.fences[s]--
		}
		t.unfenced.wake()
	}()
	if err != nil {
		return err
	}
	return quiet()
}

// close turns away new writes, and waits for those under way.
func (t *traffic) close() {
	t.mu.Lock()
	t.closed = true
	t.unfenced.wake()
	t.mu.Unlock()
	_ = t.fence(context.Background(), []stripe{everyone}, func() error { return nil }) // cannot fail
}

func (t *traffic) isClosed() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.closed
}

// A broadcast is a [sync.Cond] whose waiters can give up.
type broadcast struct{ woken chan struct{} }

func (b *broadcast) wait(ctx context.Context, mu *sync.Mutex) error {
	if b.woken == nil {
		b.woken = make(chan struct{})
	}
	woken := b.woken
	mu.Unlock()
	defer mu.Lock()
	select {
	case <-woken:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (b *broadcast) wake() {
	if b.woken != nil {
		close(b.woken)
		b.woken = nil
	}
}

// A turn is a mutex whose waiters can give up.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) give() { <-t }
