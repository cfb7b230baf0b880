package mirror

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quota/quota/internal/concurrent/outage"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/concurrent/queue"
	"github.com/quota/quota/internal/driver"
)

const (
	// linger lets writes gather, which spares both sides most round trips.
	linger    = 2 * time.Millisecond
	batchSize = 1024
)

// A mirror makes one store follow another, for as long as they keep those roles.
type mirror struct {
	*Pair
	lead             int
	leader, follower Store
	// inStep says that the follower has all of the leader's, but for the queue and the backlog.
	inStep atomic.Bool
	// mayLandLate says that a change to the follower got no answer. Only the sender uses it.
	mayLandLate bool
	// sampledAt is when written counters were last picked. Only the sender uses it.
	sampledAt time.Time

	ctx     context.Context // ends with the mirror
	cancel  context.CancelCauseFunc
	running sync.WaitGroup
	jobs    chan func()
	mending mutex

	// These are all that an ordinary write touches. With even a map lookup under
	// a lock, callers queue up and a hung follower shows in their latency.
	queue, unsent          queue.Queue[queued] // to the follower, and to the backlog
	outage                 outage.State
	wakeSender, wakeMender chan struct{}
	// hasUnknownID is set while the open backlog may hold an id that the leader left
	// unanswered.
	hasUnknownID atomic.Bool

	mu      sync.Mutex // taken by lock
	samples [][]Key
	// When the follower last failed or proved wrong, and last left a write unanswered.
	failedAt, unansweredAt time.Time
	// The holder of mending alone changes closing and rechecks, and reads them
	// without mu.
	open, closing backlog
	rechecks      map[Key]recheck
}

type queued struct {
	driver.Write
	at time.Time
}

func (p *Pair) startMirror(lead int) *mirror {
	m := &mirror{
		Pair: p, lead: lead, leader: p.stores[lead], follower: p.stores[1-lead], jobs: make(chan func()), mending: make(mutex, 1),
		wakeSender: make(chan struct{}, 1), wakeMender: make(chan struct{}, 1), rechecks: map[Key]recheck{},
	}
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	m.running.Go(m.runSender)
	m.running.Go(m.runMender)
	m.running.Go(m.runHoldSweeper)
	return m
}

// drainAndStop gives the follower a last chance to catch up, and stops the mirror.
func (m *mirror) drainAndStop(cause error) {
	err := within(m.ctx, m.opts.Timeout, func(ctx context.Context) error { return inOrder(ctx, m.mend, m.settle, m.leaveHolds) })
	if err != nil && m.isBehind() {
		m.opts.Logger.Warn("quota: mirroring ends with the following store behind; sync it before it leads", "error", err)
	}
	m.stop(cause)
}

func (m *mirror) stop(cause error) {
	m.cancel(cause)
	waitFor(&m.running, m.opts.Timeout)
}

// waitFor waits a limited time, as a store that is stuck may ignore its context.
func waitFor(running *sync.WaitGroup, limit time.Duration) {
	stopped := make(chan struct{})
	go func() {
		running.Wait()
		close(stopped)
	}()
	select {
	case <-stopped:
	case <-time.After(limit):
	}
}

func within(ctx context.Context, limit time.Duration, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return f(ctx)
}

// follow takes a write that the leader has answered.
func (m *mirror) follow(w driver.Write, result driver.Result) {
	switch {
	case errors.Is(result.Err, driver.ErrOutcomeUnknown):
		m.noteUnanswered(w)
	case result.Err == nil && w.ID != "" && m.hasUnknownID.Load():
		m.confirmID(w)
	}
	if result.Err != nil || result.Duplicate {
		return
	}
	if m.outage.Current() == nil {
		if fits, _ := m.queue.Offer(m.opts.MaxPending, queued{w, time.Now()}, nil); fits {
			pace.Wake(m.wakeSender)
			return
		}
	}
	m.unsent.Push(queued{Write: w})
	if m.unsent.Len() >= batchSize {
		m.note(func() {})
	}
	pace.Wake(m.wakeMender)
	m.count(&m.missed, "missed", 1)
}

func (m *mirror) runSender() {
	for {
		select {
		case <-m.ctx.Done():
			return
		case job := <-m.jobs:
			job()
		case <-m.wakeSender:
			pace.Sleep(m.ctx, linger)
			_ = m.send(m.queue.Len()) // the mender takes it from here
		}
	}
}

// inSender runs job in the sender. When ctx ends first, the job goes on by
// itself: to cut it short would leave other callers' writes unknown.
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

// whileSenderIdle runs f between two of the sender's jobs.
func (m *mirror) whileSenderIdle(ctx context.Context, f func() error) error {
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
	return m.do(ctx, func() error { return m.send(m.queue.Len()) })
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
	m.outage.Fail(err, time.Now())
	m.note(func() { m.failedAt = time.Now() })
	if m.ctx.Err() == nil {
		m.warn("quota: the following store failed; what it misses will be mended when it returns", "error", err)
	}
	return err
}
