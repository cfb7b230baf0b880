// Package redispipe sends commands through a go-redis client so that callers
// who wait at the same time share a pipeline, nothing is sent twice unless that
// is safe, and each command knows whether it ran.
package redispipe

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/quota/quota/internal/gate"
)

const (
	// maxErrands bounds the goroutines that wait for Redis to come back.
	maxErrands = 8192
	// errandGrace is how long a caller stays for an errand: enough for a
	// healthy server, and little to lose on a dead one.
	errandGrace = 250 * time.Millisecond
)

// Options configure a [Pipe].
type Options struct {
	// RetryFor bounds the retries of one call. Zero leaves that to the context's
	// deadline, or is 5 seconds without one. Negative turns them off.
	RetryFor time.Duration
	// Replicas must confirm each [Durable] command within ReplicaTimeout.
	Replicas       int
	ReplicaTimeout time.Duration
	// OnBatch, unless nil, is told of each pipeline.
	OnBatch func(size, queued int)
}

// A Pipe carries commands to a server, a cluster or a ring. It has no
// goroutines while it is idle. Its methods are for use between Enter and Leave.
type Pipe struct {
	opts Options
	router

	calls      *gate.Gate
	errands    atomic.Int32
	closing    chan struct{}
	beginClose func()
}

// New returns a Pipe over rdb, which stays the caller's to close.
func New(rdb redis.UniversalClient, opts Options) *Pipe {
	p := &Pipe{opts: opts, calls: gate.New(), closing: make(chan struct{})}
	p.beginClose = sync.OnceFunc(func() { close(p.closing) })
	p.connect(p, rdb)
	return p
}

// Enter reports whether the pipe is open. If so, Leave must follow.
func (p *Pipe) Enter() bool { return p.calls.Enter() }

// Leave ends what Enter began.
func (p *Pipe) Leave() { p.calls.Leave() }

// Closed reports whether Close has been called.
func (p *Pipe) Closed() bool { return p.calls.Closed() }

// Close sends what is queued, gives what waits for a retry one last try, and
// returns when all of it has ended.
func (p *Pipe) Close() error {
	p.beginClose()
	p.calls.Close()
	return p.disconnect()
}

// Do is Run for commands on one slot, and returns as soon as ctx ends. After an
// error the commands are still in use, and must not be read.
//
// Unless it is nil, mend is called once they have landed, if any failed or
// nobody is left to read them.
func (p *Pipe) Do(ctx context.Context, cmds []*Command, mend func()) error {
	r := NewRequest(cmds...)
	if p.Try(ctx, r) && FirstFailed(cmds) == nil {
		return nil
	}
	if err := ctx.Err(); err != nil && mend == nil {
		return err
	}
	var decided atomic.Bool // whether the caller or the task came to the end first
	p.Detach(ctx, func() {
		p.Finish(ctx, r)
		failed := FirstFailed(cmds) != nil
		if abandoned := decided.Swap(true); mend != nil && (failed || abandoned) {
			mend()
		}
	})
	if landed := decided.Swap(true); !landed {
		return ctx.Err()
	}
	return nil
}

// Detach runs task to its end, but waits for it only as long as ctx lasts. It
// reports whether the task has ended.
func (p *Pipe) Detach(ctx context.Context, task func()) bool {
	if ctx.Done() == nil {
		task()
		return true
	}
	select {
	case <-p.spawn(task):
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *Pipe) spawn(task func()) <-chan struct{} {
	done := make(chan struct{})
	p.calls.Join()
	go func() {
		defer p.calls.Leave()
		defer close(done)
		task()
	}()
	return done
}

// patient is the context of an errand, whose retries end only with the pipe.
type patient struct{ context.Context }

// Errand starts a task that must get done even if Redis is away for long: with
// the context that it is given, Run keeps trying until the pipe closes. Calling
// linger waits a moment for the task to end.
func (p *Pipe) Errand(task func(ctx context.Context)) (linger func()) {
	if p.errands.Add(1) > maxErrands {
		defer p.errands.Add(-1)
		ctx, cancel := context.WithTimeout(context.Background(), defaultRetryFor)
		defer cancel()
		task(ctx)
		return func() {}
	}
	done := p.spawn(func() {
		defer p.errands.Add(-1)
		task(patient{context.Background()})
	})
	return func() {
		select {
		case <-done:
		case <-time.After(errandGrace):
		}
	}
}

// Insist tries cmds once, and leaves any that need another try to an errand.
// It calls failed for a command that has to be given up.
func (p *Pipe) Insist(cmds []*Command, failed func(*Command)) {
	p.send(context.Background(), cmds)
	if FirstFailed(cmds) == nil {
		return
	}
	p.Errand(func(ctx context.Context) {
		p.Run(ctx, cmds)
		if c := FirstFailed(cmds); c != nil {
			failed(c)
		}
	})()
}
