package offline_test

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"),
		goleak.IgnoreAnyFunction("github.com/redis/go-redis/v9/internal/pool.(*ConnPool).tryDial"))
}

var quiet = slog.New(slog.DiscardHandler)

func uploads(n int64) quota.Usage { return quota.Usage{Files: n, Bytes: 10 * n} }

// A flaky store fails on request, and outlives those who close it.
type flaky struct {
	quota.Store
	down atomic.Bool
	// tamper, if set, replaces Apply, which it can call.
	tamper atomic.Pointer[func(apply func() []quota.Result, n int) []quota.Result]
}

func newMemstore(t *testing.T, opts *memstore.Options) *memstore.Store {
	store, err := memstore.New(opts)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	return store
}

func failures(err error, n int) []quota.Result { return slices.Repeat([]quota.Result{{Err: err}}, n) }

func (f *flaky) Close() error { return nil }

func (f *flaky) Add(ctx context.Context, w quota.Write) quota.Result {
	return f.Apply(ctx, []quota.Write{w})[0]
}

func (f *flaky) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	if f.down.Load() {
		return failures(quota.ErrUnavailable, len(writes))
	}
	apply := func() []quota.Result { return f.Store.Apply(ctx, writes) }
	if tamper := f.tamper.Load(); tamper != nil {
		return (*tamper)(apply, len(writes))
	}
	return apply()
}

func (f *flaky) onApply(tamper func(apply func() []quota.Result, n int) []quota.Result) {
	f.tamper.Store(&tamper)
}

func (f *flaky) unlessDown(call func() error) error {
	if f.down.Load() {
		return quota.ErrUnavailable
	}
	return call()
}

func (f *flaky) Range(ctx context.Context, user string, from, to quota.Day) ([]quota.Usage, error) {
	standing, err := f.Standing(ctx, quota.Window{User: user, From: from, To: to})
	return standing.Days, err
}

func (f *flaky) Standing(ctx context.Context, w quota.Window) (standing quota.Standing, err error) {
	err = f.unlessDown(func() error { standing, err = f.Store.Standing(ctx, w); return err })
	return standing, err
}

func (f *flaky) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	return f.unlessDown(func() error { return f.Store.Reserve(ctx, w, h, admit) })
}

func (f *flaky) Release(ctx context.Context, user, holdID string) error {
	return f.unlessDown(func() error { return f.Store.Release(ctx, user, holdID) })
}

func (f *flaky) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	return f.unlessDown(func() error { return f.Store.PutIDs(ctx, ids) })
}

// A rig is a client in offline mode, whose users may have 10 files a day.
type rig struct {
	*testing.T
	*quota.Client
	store  *offline.Store
	redis  *flaky
	direct *quota.Client // another process, which can always reach Redis

	mu   sync.Mutex
	lost []error
}

// inBubble runs a test on a clock that moves only when all goroutines wait.
func inBubble(t *testing.T, opts offline.Options, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		test(newRig(t, &flaky{Store: newMemstore(t, nil)}, newMemstore(t, nil), opts))
	})
}

func limited(t *testing.T, store quota.Store) *quota.Client {
	client, err := quota.New(store, &quota.Options{Limits: func(context.Context, string) ([]quota.Limit, error) {
		return []quota.Limit{quota.MaxFiles(10)}, nil
	}})
	require.NoError(t, err)
	return client
}

func newRig(t *testing.T, redis *flaky, local quota.Store, opts offline.Options) *rig {
	r := &rig{T: t, redis: redis, direct: limited(t, redis.Store)}
	opts.Logger, opts.OnLost = quiet, func(_ quota.Write, err error) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.lost = append(r.lost, err)
	}
	var err error
	r.store, err = offline.New(redis, local, &opts)
	require.NoError(t, err)
	r.Client = limited(t, r.store)
	t.Cleanup(func() { _ = r.Close() }) // tests that leave writes pending check the error themselves
	return r
}

func (r *rig) add(user string, n int64) quota.Usage {
	r.Helper()
	total, err := r.Add(r.Context(), user, uploads(n))
	require.NoError(r, err)
	return total
}

func (r *rig) send(id string) quota.Result {
	results, _ := r.Apply(r.Context(), []quota.Event{{User: "u", ID: id, Delta: uploads(1)}})
	return results[0]
}

// get also returns whether the value is stale.
func (r *rig) get(client *quota.Client, user string) (quota.Usage, bool) {
	r.Helper()
	ctx, stale := offline.WatchStale(r.Context())
	value, err := client.Get(ctx, user, client.Today())
	require.NoError(r, err)
	return value, stale()
}

func (r *rig) inRedis(user string) quota.Usage {
	value, _ := r.get(r.direct, user)
	return value
}

func (r *rig) reserve(n int64) *quota.Reservation {
	r.Helper()
	reservation, err := r.Reserve(r.Context(), "u", uploads(n))
	require.NoError(r, err)
	return reservation
}

func (r *rig) left(client *quota.Client) int64 {
	r.Helper()
	allowances, err := client.Remaining(r.Context(), "u")
	require.NoError(r, err)
	return allowances[0].Left
}

// heal ends an outage, and waits for all that follows from it.
func (r *rig) heal() {
	r.Helper()
	r.redis.down.Store(false)
	require.NoError(r, r.store.Flush(r.Context()))
	time.Sleep(time.Second)
	synctest.Wait()
}
