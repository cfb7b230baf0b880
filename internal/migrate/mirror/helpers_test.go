package mirror_test

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/memstore"
)

// A switchFault is how a switchStore treats a call.
type switchFault int

const (
	switchHealthy    switchFault = iota
	switchDown                   // refuses
	switchHung                   // gives no answer, and keeps writes for land
	switchStuck                  // blocks until the fault changes, whatever the context
	switchSlow                   // takes a second
	switchLosesReply             // runs writes, and gives no answer
)

// A switchStore is a store in memory whose faults a test sets.
type switchStore struct {
	quota.ShareStore

	mu      sync.Mutex
	fault   switchFault
	changed chan struct{}
	late    []func()
	calls   int
}

func newSwitchStore(t testing.TB) *switchStore {
	store, err := memstore.New(&memstore.Options{Now: time.Now})
	require.NoError(t, err)
	return &switchStore{ShareStore: store, changed: make(chan struct{})}
}

func (s *switchStore) set(fault switchFault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.fault, s.changed = fault, make(chan struct{})
}

// land runs the writes that were sent while the store hung.
func (s *switchStore) land() (landed int) {
	s.mu.Lock()
	late := s.late
	s.late = nil
	s.mu.Unlock()
	for _, write := range late {
		write()
	}
	return len(late)
}

func (s *switchStore) callCount() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.calls
}

func (s *switchStore) call(ctx context.Context, writes bool, run func(context.Context) error) error {
	s.mu.Lock()
	fault, changed := s.fault, s.changed
	s.calls++
	if fault == switchHung && writes {
		s.late = append(s.late, func() { _ = run(context.Background()) })
	}
	s.mu.Unlock()

	switch {
	case fault == switchDown:
		return quota.ErrUnavailable
	case fault == switchHung:
		if <-ctx.Done(); writes {
			return quota.ErrOutcomeUnknown
		}
		return ctx.Err()
	case fault == switchStuck:
		<-changed
	case fault == switchSlow:
		time.Sleep(time.Second)
	case fault == switchLosesReply && writes:
		_ = run(ctx)
		return quota.ErrOutcomeUnknown
	}
	return run(ctx)
}

func (s *switchStore) Add(ctx context.Context, w quota.Write) quota.Result {
	return s.Apply(ctx, []quota.Write{w})[0]
}

func (s *switchStore) count(ctx context.Context, n int, run func(context.Context) []quota.Result) []quota.Result {
	answer := make(chan []quota.Result, 1)
	if err := s.call(ctx, true, func(ctx context.Context) error { answer <- run(ctx); return nil }); err != nil {
		return slices.Repeat([]quota.Result{{Err: err}}, n)
	}
	return <-answer
}

func read[T any](ctx context.Context, s *switchStore, run func(context.Context) (T, error)) (value T, err error) {
	err = s.call(ctx, false, func(ctx context.Context) (err error) {
		value, err = run(ctx)
		return err
	})
	return value, err
}

func (s *switchStore) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	return s.count(ctx, len(writes), func(ctx context.Context) []quota.Result { return s.ShareStore.Apply(ctx, writes) })
}

func (s *switchStore) AddShares(ctx context.Context, changes []quota.ShareChange) []quota.Result {
	return s.count(ctx, len(changes), func(ctx context.Context) []quota.Result { return s.ShareStore.AddShares(ctx, changes) })
}

func (s *switchStore) Lookup(ctx context.Context, keys []quota.Key) ([]quota.Counter, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	return read(ctx, s, func(ctx context.Context) ([]quota.Counter, error) { return s.ShareStore.Lookup(ctx, keys) })
}

func (s *switchStore) Shares(ctx context.Context, keys []quota.Key) ([]quota.SharedCounter, error) {
	return read(ctx, s, func(ctx context.Context) ([]quota.SharedCounter, error) { return s.ShareStore.Shares(ctx, keys) })
}

func (s *switchStore) PutShares(ctx context.Context, shares []quota.Share) error {
	return s.call(ctx, true, func(ctx context.Context) error { return s.ShareStore.PutShares(ctx, shares) })
}

func (s *switchStore) Put(ctx context.Context, counters []quota.Counter) error {
	return s.call(ctx, true, func(ctx context.Context) error { return s.ShareStore.Put(ctx, counters) })
}

func (s *switchStore) PutIDs(ctx context.Context, ids []quota.SeenID) error {
	return s.call(ctx, true, func(ctx context.Context) error { return s.ShareStore.PutIDs(ctx, ids) })
}

func (s *switchStore) Reserve(ctx context.Context, w quota.Window, h quota.Hold, admit func(quota.Standing) bool) error {
	isUsers := w.User != "quota:sources" // The Switch's own hold must not use up a lost reply.
	return s.call(ctx, isUsers, func(ctx context.Context) error { return s.ShareStore.Reserve(ctx, w, h, admit) })
}

// unclosed lets a test look at a store, or share it, after its Switch closed. It
// is no ShareStore.
type unclosed struct{ quota.Store }

func (unclosed) Close() error { return nil }

// withShares is unclosed that passes its store's shares on.
type withShares struct{ unclosed }

func (s withShares) Unwrap() quota.Store { return s.Store }

func sharing(s quota.Store) quota.Store { return withShares{unclosed{s}} }

func shareless(s quota.Store) quota.Store { return unclosed{s} }

// A switchRig is a Switch between two switchStores, with a limit of 100 bytes.
type switchRig struct {
	*testing.T
	*quota.Switch
	leveldb, redis *switchStore
	client         *quota.Client
	log            quotatest.Log
}

// switchTest runs test on a fake clock, which moves only while all goroutines wait.
func switchTest(t *testing.T, mode quota.Mode, opts quota.SwitchOptions, test func(*switchRig)) {
	synctest.Test(t, func(t *testing.T) { test(newSwitchRig(t, sharing, newSwitchStore(t), mode, opts)) })
}

// sharelessTest is switchTest on stores that keep no shares.
func sharelessTest(t *testing.T, mode quota.Mode, opts quota.SwitchOptions, test func(*switchRig)) {
	synctest.Test(t, func(t *testing.T) { test(newSwitchRig(t, shareless, newSwitchStore(t), mode, opts)) })
}

// eitherTest is both of them.
func eitherTest(t *testing.T, mode quota.Mode, opts quota.SwitchOptions, test func(*switchRig)) {
	t.Run("shares", func(t *testing.T) { switchTest(t, mode, opts, test) })
	t.Run("no shares", func(t *testing.T) { sharelessTest(t, mode, opts, test) })
}

func newSwitchRig(t *testing.T, wrap func(quota.Store) quota.Store, redis *switchStore, mode quota.Mode, opts quota.SwitchOptions) *switchRig {
	r := &switchRig{T: t, leveldb: newSwitchStore(t), redis: redis}
	opts.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	var err error
	r.Switch, err = quota.NewSwitch(wrap(r.leveldb), wrap(r.redis), mode, &opts)
	require.NoError(t, err)
	r.client, err = quota.New(r.Switch, &quota.Options{
		Now:    time.Now,
		Limits: func(context.Context, string) ([]quota.Limit, error) { return []quota.Limit{quota.MaxBytes(100)}, nil },
	})
	require.NoError(t, err)
	if len(r.Stores()) == 2 {
		r.sync() // of nothing, so that the stores are linked before a test plants in them
	}
	t.Cleanup(func() {
		r.leveldb.set(switchHealthy)
		r.redis.set(switchHealthy)
		assert.NoError(t, r.Close())
		assert.NoError(t, r.leveldb.Close())
		assert.NoError(t, r.redis.Close())
	})
	return r
}

var switchUpload = quota.Usage{Files: 1, Bytes: 10}

func (r *switchRig) event(user, id string) quota.Result {
	results, _ := r.client.Apply(r.Context(), []quota.Event{{User: user, ID: id, Delta: switchUpload}})
	return results[0]
}

// upload makes a write for each user, which must neither fail nor wait.
func (r *switchRig) upload(users ...string) {
	r.Helper()
	began := time.Now()
	for _, user := range users {
		_, err := r.client.Add(r.Context(), user, switchUpload)
		require.NoError(r, err)
	}
	require.Zero(r, time.Since(began), "a caller waited")
}

func (r *switchRig) key(user string) quota.Key { return quota.Key{User: user, Day: r.client.Today()} }

func (r *switchRig) files(store *switchStore, user string) int {
	r.Helper()
	counters, err := store.ShareStore.Lookup(r.Context(), []quota.Key{r.key(user)})
	require.NoError(r, err)
	return int(counters[0].Files)
}

// plant writes to one store behind the Switch's back.
func (r *switchRig) plant(store *switchStore, user string, files int64) {
	r.Helper()
	require.NoError(r, store.ShareStore.Put(r.Context(), []quota.Counter{{Key: r.key(user), Usage: quota.Usage{Files: files}}}))
}

func (r *switchRig) sync() quota.SyncReport {
	r.Helper()
	report, err := r.Sync(r.Context())
	require.NoError(r, err)
	return report
}

func (r *switchRig) requireEqual() {
	r.Helper()
	quotatest.RequireEqual(r.T, r.leveldb.ShareStore, r.redis.ShareStore)
}
