package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
)

// impatientStore gives up on Redis soon, as offline mode wants.
func impatientStore(t *testing.T, addr string, scripts bool) *quota.RedisStore {
	rdb := redistest.Dial(t, &redis.Options{Addr: addr})
	return quotatest.RedisStore(t, rdb, quota.RedisOptions{Scripts: scripts, RetryFor: 100 * time.Millisecond})
}

func clientOn(t *testing.T, store quota.Store) *quota.Client { return quotatest.On(t, store).Client }

func offlineStore(t *testing.T, remote, local quota.Store) *offline.Store {
	store, err := offline.New(remote, local, &offline.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	return store
}

func flush(t *testing.T, store *offline.Store) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	require.NoError(t, store.Flush(ctx))
}

// A worker counts uploads of one user, and knows what it was told.
type worker struct {
	counted, unknown atomic.Int64
}

func (w *worker) run(ctx context.Context, t *testing.T, client *quota.Client, user string) {
	for i := 0; pace.Sleep(ctx, 10*time.Millisecond); i++ {
		var err error
		switch i % 3 {
		case 0:
			_, err = client.Add(t.Context(), user, uploads(1))
		case 1:
			_, err = client.Apply(t.Context(), []quota.Event{{User: user, ID: strconv.Itoa(i), Delta: uploads(1)}})
		case 2:
			var r *quota.Reservation
			if r, err = client.Reserve(t.Context(), user, uploads(1)); assert.NoError(t, err) {
				_, err = r.Commit(t.Context(), uploads(1))
			}
		}
		if errors.Is(err, quota.ErrOutcomeUnknown) {
			w.unknown.Add(1)
		} else if assert.NoError(t, err) {
			w.counted.Add(1)
		}
		value, err := client.Get(t.Context(), user, client.Today())
		if !assert.NoError(t, err) || !assert.GreaterOrEqual(t, value.Files, w.counted.Load()) {
			return
		}
	}
}

func TestAnOutageUnderLoad(t *testing.T) {
	t.Parallel()
	outage := time.Second
	if os.Getenv("QUOTA_REQUIRE_SERVERS") == "1" {
		outage = 16 * time.Second
	}
	server := redistest.Start(t, "appendonly yes", "appendfsync always")
	load, stop := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()

	// Two services share the outage: one plain, and one with scripts.
	var (
		stores  [2]*offline.Store
		workers [16]worker
	)
	for i := range stores {
		stores[i] = offlineStore(t, impatientStore(t, server.Addr, i == 1), memoryStore(t))
		t.Cleanup(func() { assert.NoError(t, stores[i].Close()) })
	}
	for i := range workers {
		client := clientOn(t, stores[i%2])
		wg.Go(func() { workers[i].run(load, t, client, strconv.Itoa(i)) })
	}
	progress := func() {
		goal := workers[0].counted.Load() + 20
		servertest.Await(t, "uploads", func() error { return unless(workers[0].counted.Load() >= goal) })
	}

	progress()
	server.Kill()
	time.Sleep(outage)
	for _, store := range stores {
		servertest.Await(t, "writes to be kept", func() error { return unless(store.Status().Pending > 0) })
	}
	server.Restart()
	for _, store := range stores {
		flush(t, store)
	}
	progress()
	stop()
	wg.Wait()

	direct := clientOn(t, impatientStore(t, server.Addr, false))
	for i := range workers {
		flush(t, stores[i%2])
		counted, unknown := workers[i].counted.Load(), workers[i].unknown.Load()
		value, err := direct.Get(t.Context(), strconv.Itoa(i), direct.Today())
		require.NoError(t, err)
		assert.LessOrEqual(t, unknown, int64(1), "a worker has one write in flight")
		assert.Contains(t, []int64{counted, counted + unknown}, value.Files)
		assert.Contains(t, []int64{upload.Bytes * counted, upload.Bytes * (counted + unknown)}, value.Bytes)
		t.Logf("worker %d: %d counted, %d unknown", i, counted, unknown)
	}
	for _, store := range stores {
		assert.Zero(t, store.Status().Lost)
		t.Logf("%+v", store.Status())
	}
}

func TestAServerThatHangsLeavesFewWritesInDoubt(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	store := offlineStore(t, impatientStore(t, server.Addr, false), memoryStore(t))
	client := clientOn(t, store)
	_, err := client.Add(t.Context(), "u", uploads(1))
	require.NoError(t, err)

	server.Hang()
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	_, _ = client.Add(ctx, "impatient", uploads(1)) // in doubt, unless the machine was too slow to send it
	servertest.Await(t, "the store to go offline", func() error { return unless(store.Status().Offline) })
	total, err := client.Add(t.Context(), "u", uploads(1))
	require.NoError(t, err)
	assert.Equal(t, uploads(2), total)

	server.Resume()
	flush(t, store)
	require.NoError(t, client.Close())
	value, err := clientOn(t, impatientStore(t, server.Addr, false)).Get(t.Context(), "u", client.Today())
	require.NoError(t, err)
	assert.Equal(t, uploads(2), value)
}

func unless(done bool) error {
	if done {
		return nil
	}
	return errors.New("not yet")
}

// doomed stops for good once Redis has counted some pages, before the buffer
// hears of the last: the worst moment to be killed.
type doomed struct {
	quota.Store
	pages int
}

func (d *doomed) Apply(ctx context.Context, writes []quota.Write) []quota.Result {
	results := d.Store.Apply(ctx, writes)
	if d.pages--; d.pages == 0 {
		fmt.Println("counted")
		time.Sleep(time.Minute)
	}
	return results
}

func TestTotalsStayExactWhenTheProcessIsKilledDuringReplay(t *testing.T) {
	t.Parallel()
	const users, each = 10, 300
	open := func(dir string, remote quota.Store) *offline.Store {
		local, err := leveldbstore.Open(dir, nil)
		require.NoError(t, err)
		return offlineStore(t, remote, local)
	}
	if arg, isChild := childtest.Arg(); isChild {
		parts := strings.SplitN(arg, " ", 3)
		pages, _ := strconv.Atoi(parts[0])
		client := clientOn(t, open(parts[2], &doomed{impatientStore(t, parts[1], true), pages}))
		for i := 0; pages == 0 && i < users*each; i++ {
			_, err := client.Add(t.Context(), strconv.Itoa(i%users), uploads(1))
			require.NoError(t, err)
		}
		fmt.Println("running")
		time.Sleep(time.Minute)
		return
	}

	server, dir := redistest.Start(t, "appendonly yes", "appendfsync always"), t.TempDir()
	killAt := func(line string, pages int) {
		child := childtest.Start(t, fmt.Sprint(pages, " ", server.Addr, " ", dir))
		for child.Output.Text() != line {
			require.True(t, child.Output.Scan(), "the child ended before it said %q", line)
		}
		child.Wait()
	}
	server.Kill()
	killAt("running", 0)
	server.Restart()
	for _, pages := range []int{1, 6, 9, 10} {
		killAt("counted", pages)
		killAt("running", -1) // at no chosen moment
	}

	store := open(dir, impatientStore(t, server.Addr, true))
	flush(t, store)
	status := store.Status()
	assert.Positive(t, status.Replayed)
	assert.Less(t, status.Replayed, int64(users*each))
	require.NoError(t, store.Close())
	direct := clientOn(t, impatientStore(t, server.Addr, true))
	for user := range users {
		value, err := direct.Get(t.Context(), strconv.Itoa(user), direct.Today())
		require.NoError(t, err)
		assert.Equal(t, uploads(each), value)
	}
}
