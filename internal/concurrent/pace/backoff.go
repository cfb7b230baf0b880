package pace

import (
	"context"
	"time"
)

// A Backoff gives the pauses between the tries of something that is expected to
// pass. Each is twice as long as the one before, up to Longest.
type Backoff struct {
	First, Longest time.Duration

	last time.Duration
}

// Next returns the next pause.
func (b *Backoff) Next() time.Duration {
	b.last = min(max(2*b.last, b.First), b.Longest)
	return b.last
}

// Wait sleeps for the next pause, and reports whether ctx lives on.
func (b *Backoff) Wait(ctx context.Context) bool { return Sleep(ctx, b.Next()) }

// Reset makes the next pause the first again.
func (b *Backoff) Reset() { b.last = 0 }
