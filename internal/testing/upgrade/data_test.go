package upgrade_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/reaper"
)

// What the service's job "count" leaves, after one run and after two.
var (
	countedOnce  = []string{"42,2026-03-01,3,9007199254742993", "a}b,2026-02-28,-1,-1000", "张三,2026-03-01,1,1000"}
	countedTwice = []string{"42,2026-03-01,4,18014398509483986", "a}b,2026-02-28,-2,-2000", "张三,2026-03-01,1,1000"}
)

// open opens s in this process, until the test ends.
func open(t *testing.T, s store) quota.Store {
	url, err := storeurl.Parse(s.url)
	require.NoError(t, err)
	backend, err := url.Open(storeurl.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, backend.Close()) })
	return backend.Store
}

func TestItsCountersExpiriesAndIDsStay(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onEachStore(t, func(t *testing.T, s store) {
			old.service(t, "count", s)
			assert.Equal(t, countedOnce, current.counters(t, s))
			current.quota(t, s, "doctor")

			current.service(t, "count", s)
			assert.Equal(t, countedTwice, current.counters(t, s), "only the writes without an id count again")
			_, expiries := quotatest.Contents(t, open(t, s))
			require.Len(t, expiries, len(countedTwice))
			for _, at := range expiries {
				quotatest.AssertTTL(t, quota.DefaultTTL, time.Until(at))
			}
		})
	})
}

func TestItsOpenReservationsHoldTheirRoom(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onEachStore(t, func(t *testing.T, s store) {
			old.service(t, "hold", s)

			client := quotatest.On(t, open(t, s), quota.MaxFiles(100))
			_, err := client.ReserveAs(t.Context(), "42", "album", quota.Usage{Files: 41}, 0)
			var refusal *quota.LimitError
			require.ErrorAs(t, err, &refusal)
			assert.EqualValues(t, 60, refusal.Held)

			client.Clock.Advance(5*time.Minute + time.Second)
			_, err = client.Reserve(t.Context(), "42", quota.Usage{Files: 100})
			assert.NoError(t, err, "the lease has lapsed")
		})
	})
}

func TestItsPendingWritesAreReplayedOnce(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onRedis(t, func(t *testing.T, s store) {
			buffer, proxy := t.TempDir(), redistest.StartProxy(s.server)
			proxy.SetDown(true)
			old.service(t, "count", store{arg: "plain=" + proxy.Addr}, buffer)
			require.Empty(t, current.counters(t, s))

			for _, pending := range []int64{5, 0} {
				local, err := leveldbstore.Open(buffer, nil)
				require.NoError(t, err)
				buffered, err := offline.New(open(t, s), local, &offline.Options{Logger: quotatest.Quiet})
				require.NoError(t, err)
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				require.NoError(t, buffered.Flush(ctx))
				cancel()
				require.NoError(t, buffered.Close())
				assert.Equal(t, pending, buffered.Status().Replayed)
				assert.Zero(t, buffered.Status().Lost)
				assert.Equal(t, countedOnce, current.counters(t, s))
			}
			current.service(t, "count", s)
			assert.Equal(t, countedTwice, current.counters(t, s), "the ids came with the writes")
		})
	})
}

func TestItsReportsCanBeUndone(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onEachStore(t, func(t *testing.T, s store) {
			dir := t.TempDir()
			truth, report := filepath.Join(dir, "totals.csv"), filepath.Join(dir, "changes.jsonl")
			require.NoError(t, os.WriteFile(truth, []byte("user,day,files,bytes\nwrong,2025-03-01,3,30\nmissing,2025-03-01,1,10\n"), 0o600))
			old.quota(t, s, "add", "wrong", "--at=2025-03-01", "--bytes=7")
			old.quota(t, s, "add", "extra", "--at=2025-03-01", "--bytes=8")
			old.quota(t, s, "reconcile", truth, "--to=2025-03-01", "--apply", "--report", report)

			current.quota(t, s, "reconcile", truth, "--to=2025-03-01") // exits with 3 if anything differs
			current.quota(t, s, "reconcile", "--undo", report, "--apply")
			assert.Equal(t, []string{"extra,2025-03-01,1,8", "missing,2025-03-01,0,0", "wrong,2025-03-01,1,7"}, current.counters(t, s))
		})
	})
}

func TestItsMarksAndDeletionsAreCarriedOut(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		server := redistest.Start(t)
		for _, key := range []string{"due", "later", "begun"} {
			server.Do("sadd", key, "ada", "grace")
		}
		server.Do("acl", "setuser", "default", "-spop") // cuts the deletion short
		require.Contains(t, old.service(t, "reap", store{arg: "plain=" + server.Addr}), "NOPERM")
		require.Len(t, server.Admin.Keys(t.Context(), "reaper:doomed:*").Val(), 1)
		server.Do("acl", "setuser", "default", "+spop")

		r, err := reaper.New(server.Client(), nil)
		require.NoError(t, err)
		servertest.Await(t, "the dead worker's lease to end", func() error {
			_, err := r.Sweep(t.Context())
			require.NoError(t, err)
			if server.Admin.Exists(t.Context(), "reaper:jobs").Val() != 0 {
				return os.ErrExist
			}
			return nil
		})
		assert.ElementsMatch(t, []string{"later", "reaper:marks"}, server.Admin.Keys(t.Context(), "*").Val())
		deadline, err := r.Deadline(t.Context(), "later")
		require.NoError(t, err)
		assert.Equal(t, time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC), deadline.UTC())
	})
}

func TestItsCopyIsNotAddedAgain(t *testing.T) {
	fromEachRelease(t, func(t *testing.T, old release) {
		onRedis(t, func(t *testing.T, target store) {
			source := levelDB(t)
			old.service(t, "count", source)
			run(t, old.command("quota", "migrate", source.url, target.url))
			current.service(t, "count", source)
			for range 2 {
				run(t, current.command("quota", "migrate", source.url, target.url))
				assert.Equal(t, countedTwice, current.counters(t, target))
			}
			assert.Equal(t, countedTwice, old.counters(t, source), "it can still read both stores")
			assert.Equal(t, countedTwice, old.counters(t, target))
		})
	})
}
