package redispipe_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

// A heldPipe stops each pipeline before it is sent, until it is released.
type heldPipe struct {
	quotatest.Subject
	release func()
	queued  atomic.Int64 // callers who have asked for their deadline, as they do on queueing

	mu    sync.Mutex
	sizes []int
}

func holdPipe(t *testing.T, server *redistest.Server, opts quota.RedisOptions) *heldPipe {
	open := make(chan struct{})
	h := &heldPipe{release: sync.OnceFunc(func() { close(open) })}
	opts.Observer.Batch = func(size, _ int) {
		h.mu.Lock()
		h.sizes = append(h.sizes, size)
		h.mu.Unlock()
		<-open
	}
	h.Subject = quotatest.OnRedis(t, server.Client(), opts)
	t.Cleanup(h.release)
	return h
}

// queueing is a context that notes its way into the queue, and whose deadline
// never ends it.
type queueing struct {
	context.Context
	deadline time.Time
	note     func()
}

func (q queueing) Deadline() (time.Time, bool) {
	q.note()
	return q.deadline, !q.deadline.IsZero()
}

// crowd starts callers who each add once for a user of their own, and returns
// when all are waiting.
func (h *heldPipe) crowd(t *testing.T, callers int, deadline time.Time) (wait func() []error) {
	var wg sync.WaitGroup
	errs := make([]error, callers)
	for i := range errs {
		ctx := queueing{t.Context(), deadline, sync.OnceFunc(func() { h.queued.Add(1) })}
		wg.Go(func() { _, errs[i] = h.Add(ctx, strconv.Itoa(i), quotatest.Upload) })
	}
	servertest.Await(t, "callers to queue", func() error {
		if n := h.queued.Load(); n < int64(callers) {
			return fmt.Errorf("%d have", n)
		}
		return nil
	})
	return func() []error {
		wg.Wait()
		return errs
	}
}

func TestWaitingCallersSharePipelinesAndCloseSendsThem(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		const callers = 5000 // more than the queue holds
		server := redistest.Start(t)
		h := holdPipe(t, server, opts)
		wait := h.crowd(t, callers, time.Time{})
		closed := make(chan error)
		go func() { closed <- h.Close() }()
		h.release()
		require.NoError(t, <-closed)
		assert.EqualValues(t, callers, server.Admin.DBSize(t.Context()).Val())
		require.NoError(t, errors.Join(wait()...))
		assert.Contains(t, h.sizes, 67)
	})
}

func TestALongQueueShedsLateWritesUnsent(t *testing.T) {
	server := redistest.Start(t)
	h := holdPipe(t, server, quota.RedisOptions{})
	wait := h.crowd(t, 2000, time.Now())
	h.release()
	counted := 0
	for _, err := range wait() {
		if err == nil {
			counted++
		} else {
			require.ErrorIs(t, err, quota.ErrUnavailable)
		}
	}
	assert.Less(t, counted, 2000)
	assert.EqualValues(t, counted, server.Admin.DBSize(t.Context()).Val())
}
