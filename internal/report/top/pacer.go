package top

import (
	"context"
	"time"

	"github.com/quota/quota/internal/concurrent/pace"
)

const (
	// A rest is the store's time for a page, divided by workPerRest. So a busy
	// store, whose pages are slow, is asked less often and left alone for longer.
	workPerRest = 4
	// A shorter rest would be mostly the timer's error, so it is saved up.
	minRest = 2 * time.Millisecond
	maxRest = time.Second
)

// A pacer rests between the pages of a scan, whose size the store chooses.
type pacer struct {
	rate  int
	asked time.Time // when the store began on the page
	owed  time.Duration
}

func newPacer(rate int) *pacer { return &pacer{rate: rate, asked: time.Now()} }

// between does work on a page that has just come, and rests before the next.
func (p *pacer) between(ctx context.Context, counters int, work func() error) error {
	rest := min(time.Since(p.asked)/workPerRest, maxRest)
	if err := work(); err != nil {
		return err
	}
	if p.rate > 0 {
		rest = max(rest, time.Duration(counters)*time.Second/time.Duration(p.rate)-time.Since(p.asked))
	}
	if p.owed += rest; p.owed >= minRest {
		began := time.Now()
		pace.Sleep(ctx, p.owed)
		p.owed = max(p.owed-time.Since(began), -minRest)
	}
	p.asked = time.Now()
	return ctx.Err()
}
