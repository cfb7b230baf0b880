package quota

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/pace"
)

const (
	// mirrorLinger lets writes gather, which spares both sides most round trips.
	mirrorLinger = 2 * time.Millisecond
	// expirySlack is how far the expiries of a counter in two stores may differ.
	expirySlack = 400 * time.Millisecond
)

// A mirror makes one store follow another, for as long as they keep those
// roles.
//
// Writes are queued and sent as they came, as changes. One goroutine, the
// sender, makes every write to the follower, so a copy of a counter has an exact
// place among the changes: see [mirror.compare]. A write that fails is never
// sent again, as it may have counted. Its counter is noted in a [gap], and
// another goroutine, the mender, has it copied.
type mirror struct {
	leader, follower Store
	opts             *SwitchOptions
	traffic          *traffic
	stats            *switchStats

	ctx     context.Context // ends with the mirror
	cancel  context.CancelCauseFunc
	running sync.WaitGroup
	queue   mirrorQueue
	jobs    chan func()
	mending turn

	// hasUnsure is set while the open gap may hold an id that the leader left
	// unanswered.
	hasUnsure atomic.Bool

	mu      sync.Mutex
	spare   []Write
	samples [][]Key
	noted   broadcast // there is work for the mender
	// When the follower last failed or proved wrong, and last left a write unanswered.
	failedAt, unansweredAt time.Time
	// The holder of mending alone changes closing and doubts, and reads them
	// without mu.
	open, closing gap
	doubts        map[Key]doubt
}

func (s *Switch) startMirror(mode Mode) *mirror {
	m := &mirror{
		leader: s.stores[mode.lead()], follower: s.stores[1-mode.lead()],
		opts: &s.opts, traffic: s.traffic, stats: s.stats,
		queue: mirrorQueue{limit: s.opts.MaxPending, ready: make(chan struct{}, 1)},
		jobs:  make(chan func()), mending: newTurn(),
		doubts: map[Key]doubt{},
	}
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	m.running.Go(m.runSender)
	m.running.Go(m.runMender)
	return m
}

// retire gives the follower a last chance to catch up, and stops the mirror.
func (m *mirror) retire(cause error) {
	err := within(m.ctx, m.opts.Timeout, func(ctx context.Context) error { return inOrder(ctx, m.mend, m.settle) })
	if err != nil && m.isBehind() {
		m.stats.logger.Warn("quota: mirroring ends with the following store behind; sync it before it leads", "error", err)
	}
	m.stop(cause)
}

// stop waits a limited time, as a store that is stuck may ignore its context.
func (m *mirror) stop(cause error) {
	m.cancel(cause)
	stopped := make(chan struct{})
	go func() {
		m.running.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(m.opts.Timeout):
	}
}

func within(ctx context.Context, limit time.Duration, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return f(ctx)
}

// follow takes writes that the leader has answered. It never waits for a store.
func (m *mirror) follow(writes []Write, results []Result) {
	for i, w := range writes {
		switch err := results[i].Err; {
		case errors.Is(err, ErrOutcomeUnknown):
			m.noteUnanswered(w)
		case err == nil && w.ID != "" && m.hasUnsure.Load():
			m.confirmID(w)
		}
	}
	missed, full := m.queue.add(writes, results)
	if full {
		m.mu.Lock()
		m.noteMissed()
		m.mu.Unlock()
	}
	m.stats.count(mirrorMissed, missed)
}

func (m *mirror) runSender() {
	for {
		select {
		case <-m.ctx.Done():
			return
		case job := <-m.jobs:
			job()
		case <-m.queue.ready:
			pace.Sleep(m.ctx, mirrorLinger)
			_ = m.send(m.queue.take()) // the mender takes it from here
		}
	}
}

// inSender runs job in the sender. When ctx ends first, the job goes on by
// itself: to cut it short would put other callers' writes in doubt.
func inSender[T any](ctx context.Context, m *mirror, job func() (T, error)) (none T, err error) {
	var result T
	done := make(chan error, 1)
	jobs, run := m.jobs, func() {
		var err error
		result, err = job()
		done <- err
	}
	for ctx.Err() == nil && m.ctx.Err() == nil {
		select {
		case jobs <- run:
			jobs = nil
		case err := <-done:
			return result, err
		case <-ctx.Done():
		case <-m.ctx.Done():
		}
	}
	if m.ctx.Err() != nil {
		return none, context.Cause(m.ctx)
	}
	return none, context.Cause(ctx)
}

// do is inSender for a job with no result.
func (m *mirror) do(ctx context.Context, job func() error) error {
	_, err := inSender(ctx, m, func() (struct{}, error) { return struct{}{}, job() })
	return err
}

// whileSenderRests runs f between two of the sender's jobs.
func (m *mirror) whileSenderRests(ctx context.Context, f func() error) error {
	done := make(chan struct{})
	defer close(done)
	select {
	case m.jobs <- func() { <-done }:
		return f()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// drain sends the writes that are queued now.
func (m *mirror) drain(ctx context.Context) error {
	return m.do(ctx, func() error { return m.send(m.queue.take()) })
}

// send returns the follower's outage, if there is one.
func (m *mirror) send(queue []queuedWrites) error {
	for _, batch := range queue {
		var results []Result
		if m.queue.currentOutage() == nil {
			_ = m.onFollower(func(ctx context.Context) error { // recorded as the outage
				results = m.apply(ctx, batch.writes)
				return outageAmong(ctx, batch.writes, results)
			})
		}
		m.sent(batch, results)
	}
	return m.queue.currentOutage()
}

// apply splits writes where an id repeats, as it can once its window is over.
func (m *mirror) apply(ctx context.Context, writes []Write) []Result {
	seen := map[userID]bool{}
	for i, w := range writes {
		if id := (userID{w.User, w.ID}); seen[id] {
			return append(m.follower.Apply(ctx, writes[:i]), m.apply(ctx, writes[i:])...)
		} else if w.ID != "" {
			seen[id] = true
		}
	}
	return m.follower.Apply(ctx, writes)
}

// outageAmong returns the first error that is about the store, and not about
// one counter or one id that the store is unsure of.
func outageAmong(ctx context.Context, writes []Write, results []Result) error {
	for i, result := range results {
		switch err := result.Err; {
		case err == nil, errors.Is(err, ErrOverflow), errors.Is(err, ErrCorrupt):
		case errors.Is(err, ErrOutcomeUnknown) && writes[i].ID != "" && ctx.Err() == nil:
		default:
			return err
		}
	}
	return nil
}

// sent books the results of a batch, which has none if it was not sent.
func (m *mirror) sent(batch queuedWrites, results []Result) {
	late := time.Since(batch.since) > expirySlack
	missed := 0
	m.mu.Lock()
	m.queue.done(len(batch.writes))
	m.noteMissed()
	for i, w := range batch.writes {
		switch {
		case results == nil:
			m.noteWrite(w, nil, false)
			missed++
		case results[i].Err != nil:
			if errors.Is(results[i].Err, ErrOutcomeUnknown) {
				m.unansweredAt = time.Now()
			}
			m.noteWrite(w, results[i].Err, false)
			missed++
		case results[i].Duplicate:
			m.addSample([]Key{w.Key}) // it counted the event some other time, or has lost it
		case late && results[i].Total == w.Delta:
			m.noteKey(w.Key, nil) // the write made the counter, which would expire late too
		}
	}
	m.mu.Unlock()
	m.stats.count(mirrorMissed, missed)
	m.stats.count(mirrorMirrored, len(batch.writes)-missed)
}

// onFollower makes a call of the follower. After an error, writes are noted
// rather than sent until the mender gets an answer.
func (m *mirror) onFollower(call func(context.Context) error) error {
	if m.ctx.Err() != nil { // the store may lead by now
		return context.Cause(m.ctx)
	}
	err := within(m.ctx, m.opts.Timeout, call)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("the following store: %w", err)
	m.queue.setOutage(err)
	m.mu.Lock()
	m.failedAt = time.Now()
	m.noted.wake()
	m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.stats.log("quota: the following store failed; what it misses will be mended when it returns", "error", err)
	}
	return err
}
