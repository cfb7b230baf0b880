package mirror

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/migrate/share"
)

// send mirrors the first n writes of the queue, and returns the follower's
// outage if there is one.
func (m *mirror) send(n int) error {
	for ; n > 0; n -= batchSize {
		batch := m.queue.Head(min(n, batchSize))
		var results []driver.Result
		if writes := driver.Map(batch, func(q queued) driver.Write { return q.Write }); m.outage.Err() == nil {
			_ = m.onFollower(func(ctx context.Context) (err error) { // recorded as the outage
				if m.keepsShares() {
					results, err = m.addShares(ctx, writes)
					return err
				}
				results = m.apply(ctx, writes)
				return outageAmong(ctx, writes, results)
			})
		}
		m.sent(batch, results)
	}
	return m.outage.Err()
}

// addShares sends the ids, and then one change for each counter. An event that
// the follower has counted already, through another process, joins the share
// and leaves the counter alone.
func (m *mirror) addShares(ctx context.Context, writes []driver.Write) ([]driver.Result, error) {
	link, err := m.joined(ctx)
	if err != nil {
		return nil, err
	}
	var ids []driver.Write
	for _, w := range writes {
		if w.ID != "" {
			// A claim of nothing must not create a day that the write leaves alone.
			leavesDay := w.WithTotal && w.Delta == driver.Usage{}
			ids = append(ids, driver.Write{Key: w.Key, ID: w.ID, IDWindow: w.IDWindow, WithTotal: leavesDay})
		}
	}
	var claims []driver.Result
	if len(ids) > 0 {
		claims = m.apply(ctx, ids)
	}
	if err := outageAmong(ctx, ids, claims); err != nil {
		return nil, err
	}

	var changes []share.Change
	results, places := make([]driver.Result, len(writes)), map[Key]int{}
	for i, w := range writes {
		if w.ID != "" {
			results[i], claims = claims[0], claims[1:]
		}
		if results[i].Err != nil {
			continue
		}
		for _, part := range w.Parts() {
			if _, known := places[part.Key]; !known {
				places[part.Key] = len(changes)
				changes = append(changes, share.Change{Key: part.Key, Source: link.Leader})
			}
			c := &changes[places[part.Key]]
			c.Share = c.Share.Plus(part.Delta)
			if !results[i].Duplicate {
				c.Counter = c.Counter.Plus(part.Delta)
			}
		}
	}
	answers := m.shares[1-m.lead].AddShares(ctx, changes)
	for i, w := range writes {
		if results[i].Err == nil {
			takeAnswers(&results[i], &w, func(key Key) (share.Change, driver.Result) { return changes[places[key]], answers[places[key]] })
		}
	}
	for _, answer := range answers {
		if !refusesCounter(answer.Err) {
			err = cmp.Or(err, answer.Err)
		}
	}
	return results, err
}

// takeAnswers completes the result of w from those of the changes that it was a part of.
func takeAnswers(result *driver.Result, w *driver.Write, answerFor func(Key) (share.Change, driver.Result)) {
	for _, part := range w.Parts() {
		change, answer := answerFor(part.Key)
		if result.Err == nil || errors.Is(answer.Err, driver.ErrOutcomeUnknown) {
			result.Err = answer.Err
		}
		if part.Key == w.Key {
			result.Total = answer.Total
		}
		if part.Key == w.Key && answer.Total == change.Counter {
			result.Total = w.Delta // as if it alone had made the counter
		}
	}
}

// apply splits writes where an id repeats, as it can once its window is over.
func (m *mirror) apply(ctx context.Context, writes []driver.Write) []driver.Result {
	seen := map[driver.UserID]bool{}
	for i, w := range writes {
		if id := (driver.UserID{User: w.User, ID: w.ID}); seen[id] {
			return append(m.follower.Apply(ctx, writes[:i]), m.apply(ctx, writes[i:])...)
		} else if w.ID != "" {
			seen[id] = true
		}
	}
	return m.follower.Apply(ctx, writes)
}

// outageAmong returns the first error that is about the store, and not about
// one counter or one id whose write is unknown.
func outageAmong(ctx context.Context, writes []driver.Write, results []driver.Result) error {
	for i, result := range results {
		switch err := result.Err; {
		case err == nil, refusesCounter(err):
		case errors.Is(err, driver.ErrOutcomeUnknown) && writes[i].ID != "" && ctx.Err() == nil:
		default:
			return err
		}
	}
	return nil
}

// sent takes a batch off the queue. It has no results if it was not sent.
func (m *mirror) sent(batch []queued, results []driver.Result) {
	missed := 0
	m.note(func() {
		for i, w := range batch {
			switch {
			case results == nil:
				m.noteWrite(w.Write, nil, false)
				missed++
			case results[i].Err != nil:
				if errors.Is(results[i].Err, driver.ErrOutcomeUnknown) {
					m.unansweredAt, m.mayLandLate = time.Now(), true
				}
				m.noteWrite(w.Write, results[i].Err, false)
				missed++
			case results[i].Duplicate:
				m.addSample([]Key{w.Key}) // it counted the event some other time, or has lost it
			case results[i].Total == w.Delta && time.Since(w.at) > share.ExpirySlack:
				m.noteKey(w.Key, nil) // the write made the counter, which would expire late too
			}
		}
		m.sampleWrites(batch)
		m.queue.Advance(len(batch))
	})
	m.count(&m.missed, "missed", missed)
	m.count(&m.mirrored, "mirrored", len(batch)-missed)
}
