// Package redispipe sends commands through a go-redis client so that callers
// who wait at the same time share a pipeline, nothing is sent twice unless that
// is safe, and each command knows whether it ran.
//
// Each node has a queue, and up to five pipelines in flight. A command completes as
// run, surely not run, or unknown. One that surely did not run is retried and
// redirected, and one that is unknown only if it is [Repeatable]. A [SendState] makes
// sure that a write whose caller was told "not sent" is never sent. Within a
// pipeline, increments of one key can become one command, as can calls of a script.
//
// Connections, logins and hooks are those of the user's client, which only package
// goredis touches.
package redispipe

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/quota/quota/internal/concurrent/gate"
	"github.com/quota/quota/internal/redis/goredis"
)

const (
	// maxBackground bounds the goroutines that wait for Redis to come back.
	maxBackground = 8192
	// backgroundWait is how long a caller stays for a background task: enough for a
	// healthy server, and little to lose on a dead one.
	backgroundWait = 250 * time.Millisecond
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
	Logger  *slog.Logger
}

// A Pipe carries commands to a server, a cluster or a ring. It has no
// goroutines while it is idle. Its methods are for use between Enter and Leave,
// but for Call, Scan, ReadEach and WriteEach, which enter by themselves.
type Pipe struct {
	opts Options
	*gate.Gate

	client *goredis.Client
	nodes  sync.Map    // by their goredis.Server
	only   *node       // nil if there are several
	merges atomic.Bool // whether one script call may touch any keys of a node

	logRate    rate.Sometimes
	background atomic.Int32
	closing    chan struct{}
	beginClose func()
}

// New returns a Pipe that owns client.
func New(client *goredis.Client, opts Options) *Pipe {
	p := &Pipe{opts: opts, Gate: gate.New(), client: client, logRate: rate.Sometimes{Interval: time.Second}, closing: make(chan struct{})}
	p.beginClose = sync.OnceFunc(func() { close(p.closing) })
	p.merges.Store(client.MixesKeys())
	if server, only := client.OnlyServer(); only {
		p.only = p.nodeOf(server)
	}
	return p
}

// Close sends what is queued, gives what waits for a retry one last try, and
// returns when all of it has ended.
func (p *Pipe) Close() error {
	p.beginClose()
	p.Gate.Close()
	return p.client.Close()
}

// WaitsForReplicas reports whether [Durable] commands do.
func (p *Pipe) WaitsForReplicas() bool { return p.opts.Replicas > 0 }

// Do is Run for commands on one slot, and returns as soon as ctx ends. After an
// error the commands are still in use, and must not be read.
//
// Unless it is nil, cleanUp is called once they have completed, if any failed or
// nobody is left to read them.
func (p *Pipe) Do(ctx context.Context, cmds []*Command, cleanUp func()) error {
	r := requests.Get().(*Request)
	r.Load(cmds)
	if p.Try(ctx, r) && FirstFailed(cmds) == nil {
		requests.Put(r)
		return nil
	}
	return p.Complete(ctx, r, cleanUp)
}

// Complete is the rest of Do, for a request whose Try was not a plain success.
func (p *Pipe) Complete(ctx context.Context, r *Request, cleanUp func()) error {
	if err := ctx.Err(); err != nil && cleanUp == nil {
		return err
	}
	var decided atomic.Bool // whether the caller or the task came to the end first
	p.Detach(ctx, func() {
		p.Finish(ctx, r)
		failed := FirstFailed(r.cmds) != nil
		if abandoned := decided.Swap(true); cleanUp != nil && (failed || abandoned) {
			cleanUp()
		}
	})
	if completed := decided.Swap(true); !completed {
		return ctx.Err()
	}
	return nil
}

// Call is Do for commands that are harmless if they run unseen.
func (p *Pipe) Call(ctx context.Context, cmds ...*Command) error {
	if err := p.Enter(ctx); err != nil {
		return err
	}
	defer p.Leave()
	if err := p.Do(ctx, cmds, nil); err != nil {
		return Unavailable(err)
	}
	return FirstRefusal(cmds...)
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
	p.Join()
	go func() {
		defer p.Leave()
		defer close(done)
		task()
	}()
	return done
}

// A backgroundContext has its retries end only with the pipe.
type backgroundContext struct{ context.Context }

// Background starts a task that must get done even if Redis is away for long: with
// the context that it is given, Run keeps trying until the pipe closes, also while the
// server is full. Calling waitBriefly waits a moment for the task to end.
func (p *Pipe) Background(task func(ctx context.Context)) (waitBriefly func()) {
	if p.background.Add(1) > maxBackground {
		defer p.background.Add(-1)
		ctx, cancel := context.WithTimeout(context.Background(), defaultRetryFor)
		defer cancel()
		task(ctx)
		return func() {}
	}
	done := p.spawn(func() {
		defer p.background.Add(-1)
		task(backgroundContext{context.Background()})
	})
	return func() {
		select {
		case <-done:
		case <-time.After(backgroundWait):
		}
	}
}

// RunOnce makes one try, for commands that have another way to go if it fails.
func (p *Pipe) RunOnce(ctx context.Context, cmds []*Command) { p.send(ctx, cmds) }

// RunEventually tries cmds once, and leaves any that need another try to a
// background task.
func (p *Pipe) RunEventually(cmds ...*Command) {
	p.send(context.Background(), cmds)
	if FirstFailed(cmds) != nil {
		p.Background(func(ctx context.Context) { p.RunOrLog(ctx, cmds) })()
	}
}

// RunOrLog is Run for commands that clean up, whose failure no caller hears of.
func (p *Pipe) RunOrLog(ctx context.Context, cmds []*Command) {
	p.Run(ctx, cmds)
	if c := FirstFailed(cmds); c != nil {
		p.LogError("quota: could not tidy up after a write", c.key, c.err)
	}
}

// LogError logs at most once a second.
func (p *Pipe) LogError(message, key string, err error) {
	p.logRate.Do(func() { p.opts.Logger.Error(message, "key", key, "error", err) })
}
