package userlock

import (
	"context"
	"slices"
	"sync"

	"github.com/quota/quota/internal/driver"
)

// everyone is the stripe that all writes belong to, besides their own.
const everyone = stripes

// A Fence tracks the writes under way. Unlike a set of locks it lets a waiter
// give up, and cannot deadlock, because a write enters all of its stripes at
// once. Its zero value is ready for use.
type Fence struct {
	mu              sync.Mutex
	writing, paused [stripes + 1]int32
	closed          bool
	idle, resumed   broadcast
}

// Write runs write once none of the users is paused.
func (f *Fence) Write(ctx context.Context, users []string, write func() error) (err error) {
	var room [2]int
	own := stripesOf(append(room[:0], everyone), users)
	f.mu.Lock()
	for err == nil && !f.closed && slices.ContainsFunc(own, func(s int) bool { return f.paused[s] > 0 }) {
		err = f.resumed.wait(ctx, &f.mu)
	}
	if err == nil && f.closed {
		err = driver.ErrClosed
	}
	if err != nil {
		f.mu.Unlock()
		return err
	}
	for _, s := range own {
		f.writing[s]++
	}
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, s := range own {
			if f.writing[s]--; f.writing[s] == 0 && f.paused[s] > 0 {
				f.idle.wake()
			}
		}
	}()
	return write()
}

// Pause runs quiet once no write of the users is under way, and holds back new
// ones until it returns.
func (f *Fence) Pause(ctx context.Context, users []string, quiet func() error) error {
	return f.pause(ctx, stripesOf(nil, users), quiet)
}

// PauseAll is Pause for every user.
func (f *Fence) PauseAll(ctx context.Context, quiet func() error) error {
	return f.pause(ctx, []int{everyone}, quiet)
}

func (f *Fence) pause(ctx context.Context, own []int, quiet func() error) (err error) {
	f.mu.Lock()
	for _, s := range own {
		f.paused[s]++
	}
	for _, s := range own {
		for f.writing[s] > 0 && err == nil {
			err = f.idle.wait(ctx, &f.mu)
		}
	}
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		for _, s := range own {
			f.paused[s]--
		}
		f.resumed.wake()
	}()
	if err != nil {
		return err
	}
	return quiet()
}

// Close turns away new writes, and waits for those under way.
func (f *Fence) Close() {
	f.mu.Lock()
	f.closed = true
	f.resumed.wake()
	f.mu.Unlock()
	_ = f.PauseAll(context.Background(), func() error { return nil }) // cannot fail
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
