package leveldbstore_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/syndtr/goleveldb/leveldb"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/storetest"
)

func TestMain(m *testing.M) {
	// goleveldb drains a pool for a second after Close.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

var (
	march1 = quota.DayOf(clocktest.New().Now())
	one    = quota.Usage{Files: 1, Bytes: 10}
)

func open(t *testing.T, dir string, opts *leveldbstore.Options) *leveldbstore.Store {
	t.Helper()
	store, err := leveldbstore.Open(dir, opts)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func write(user, id string) quota.Write {
	return quota.Write{Key: quota.Key{User: user, Day: march1}, Delta: one, ID: id}
}

func value(t *testing.T, store quota.Store, user string) quota.Usage {
	t.Helper()
	values, err := store.Range(t.Context(), user, march1, march1)
	require.NoError(t, err)
	return values[0]
}

// closedFolder returns a database whose journal holds n writes for user "u".
func closedFolder(t *testing.T, n int) (dir, journal string) {
	t.Helper()
	dir = t.TempDir()
	store := open(t, dir, &leveldbstore.Options{SweepEvery: -1})
	for range n {
		require.NoError(t, store.Add(t.Context(), write("u", "")).Err)
	}
	require.NoError(t, store.Close())
	journals, err := filepath.Glob(filepath.Join(dir, "*.log"))
	require.NoError(t, err)
	require.Len(t, journals, 1)
	return dir, journals[0]
}

func TestConformance(t *testing.T) {
	storetest.Run(t, func(t *testing.T) storetest.Subject {
		clock := clocktest.New()
		return storetest.Subject{Store: open(t, t.TempDir(), &leveldbstore.Options{Now: clock.Now}), Advance: clock.Advance}
	})
}

func TestOpenRefuses(t *testing.T) {
	t.Run("a missing folder that must exist", func(t *testing.T) {
		empty := t.TempDir()
		for _, dir := range []string{empty, filepath.Join(empty, "typo")} {
			_, err := leveldbstore.Open(dir, &leveldbstore.Options{MustExist: true})
			require.ErrorIs(t, err, fs.ErrNotExist)
		}
		entries, err := os.ReadDir(empty)
		require.NoError(t, err)
		assert.Empty(t, entries)
	})
	t.Run("a folder that is open", func(t *testing.T) {
		dir := t.TempDir()
		open(t, dir, nil)
		_, err := leveldbstore.Open(dir, nil)
		require.ErrorIs(t, err, leveldbstore.ErrLocked)
	})
	t.Run("a folder without CURRENT", func(t *testing.T) {
		dir, _ := closedFolder(t, 3)
		require.NoError(t, os.Remove(filepath.Join(dir, "CURRENT")))
		require.NoError(t, os.RemoveAll(filepath.Join(dir, "CURRENT.bak")))
		for range 2 {
			_, err := leveldbstore.Open(dir, nil)
			require.ErrorIs(t, err, quota.ErrCorrupt)
		}
	})
	t.Run("a folder without its journal", func(t *testing.T) {
		dir, journal := closedFolder(t, 3)
		require.NoError(t, os.Remove(journal))
		_, err := leveldbstore.Open(dir, nil)
		require.ErrorIs(t, err, quota.ErrCorrupt)
	})
	t.Run("a damaged journal, unless salvaging", func(t *testing.T) {
		dir, journal := closedFolder(t, 10)
		data, err := os.ReadFile(journal)
		require.NoError(t, err)
		data[len(data)/2+20] ^= 1
		require.NoError(t, os.WriteFile(journal, data, 0o600))
		_, err = leveldbstore.Open(dir, nil)
		require.ErrorIs(t, err, quota.ErrCorrupt)
		assert.EqualValues(t, 5, value(t, open(t, dir, &leveldbstore.Options{Salvage: true}), "u").Files)
	})
	for key, want := range map[string]string{"!format": "upgrade quota", "theirs": "another program"} {
		t.Run("a database with "+key, func(t *testing.T) {
			dir := t.TempDir()
			db, err := leveldb.OpenFile(dir, nil)
			require.NoError(t, err)
			require.NoError(t, db.Put([]byte(key), []byte("2"), nil))
			require.NoError(t, db.Close())
			_, err = leveldbstore.Open(dir, nil)
			require.ErrorContains(t, err, want)
		})
	}
}

func TestAnUnfinishedLastWriteIsNoDamage(t *testing.T) {
	for _, lost := range []int64{1, 20, 48} {
		dir, journal := closedFolder(t, 10)
		info, err := os.Stat(journal)
		require.NoError(t, err)
		require.NoError(t, os.Truncate(journal, info.Size()-lost))
		assert.EqualValues(t, 9, value(t, open(t, dir, nil), "u").Files)
	}
}

func TestADamagedTableIsAnErrorAndNeverZeros(t *testing.T) {
	dir, _ := closedFolder(t, 3)
	require.NoError(t, open(t, dir, &leveldbstore.Options{SweepEvery: -1}).Close()) // moves the journal into a table
	tables, err := filepath.Glob(filepath.Join(dir, "*.ldb"))
	require.NoError(t, err)
	newest := tables[len(tables)-1]
	data, err := os.ReadFile(newest)
	require.NoError(t, err)
	data[10] ^= 1
	require.NoError(t, os.WriteFile(newest, data, 0o600))

	store := open(t, dir, &leveldbstore.Options{SweepEvery: -1})
	_, err = store.Range(t.Context(), "u", march1, march1)
	require.ErrorIs(t, err, quota.ErrCorrupt)
	require.ErrorIs(t, store.Add(t.Context(), write("u", "")).Err, quota.ErrCorrupt)
	_, err = store.Check(t.Context())
	require.ErrorIs(t, err, quota.ErrCorrupt)
}

func TestSweepShrinksTheFolder(t *testing.T) {
	clock := clocktest.New()
	store := open(t, t.TempDir(), &leveldbstore.Options{Now: clock.Now, SweepEvery: -1})
	writes := make([]quota.Write, 10_000)
	for i := range writes {
		writes[i] = write(rand.Text(), strings.ToLower(rand.Text()))
	}
	store.Apply(t.Context(), writes)
	clock.Advance(quota.DefaultTTL)
	store.Apply(t.Context(), writes[:100])

	before, err := store.Check(t.Context())
	require.NoError(t, err)
	assert.Equal(t, leveldbstore.Report{Counters: 100, IDs: 100, Expired: 19_800, DiskBytes: before.DiskBytes}, before)

	deleted, err := store.Sweep(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 19_800, deleted)
	after, err := store.Check(t.Context())
	require.NoError(t, err)
	assert.Equal(t, leveldbstore.Report{Counters: 100, IDs: 100, DiskBytes: after.DiskBytes}, after)
	servertest.Await(t, "goleveldb to remove the old files", func() error {
		if after, err = store.Check(t.Context()); err == nil && after.DiskBytes > before.DiskBytes/5 {
			err = fmt.Errorf("%d of %d bytes are left", after.DiskBytes, before.DiskBytes)
		}
		return err
	})
}

func TestSweepRunsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, err := leveldbstore.Open(t.TempDir(), &leveldbstore.Options{TTL: 90 * time.Minute})
		require.NoError(t, err)
		require.NoError(t, store.Add(t.Context(), write("u", "")).Err)
		for _, expired := range []int{1, 0} {
			time.Sleep(100 * time.Minute) // on the bubble's clock
			report, err := store.Check(t.Context())
			require.NoError(t, err)
			assert.Equal(t, expired, report.Expired)
		}
		require.NoError(t, store.Close())
		time.Sleep(time.Minute) // lets goleveldb's last goroutine end
	})
}

func TestOnlyAClockThatStaysAheadHasAnythingSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		// run returns how many counters a process that lives for so long leaves behind.
		run := func(ahead, life time.Duration) int {
			store := open(t, dir, &leveldbstore.Options{SweepEvery: life / 10, Now: func() time.Time { return time.Now().Add(ahead) }})
			time.Sleep(life)
			synctest.Wait()
			report, err := store.Check(t.Context())
			require.NoError(t, errors.Join(err, store.Close()))
			time.Sleep(time.Minute) // lets goleveldb's last goroutine end
			return report.Counters + report.Expired
		}
		store := open(t, dir, nil)
		require.NoError(t, errors.Join(store.Add(t.Context(), write("u", "")).Err, store.Close()))
		const month = 31 * 24 * time.Hour
		for _, ahead := range []time.Duration{month, month, 0, 0, month} {
			assert.Equal(t, 1, run(ahead, time.Second))
		}
		assert.Equal(t, 1, run(0, 2*time.Hour))
		assert.Zero(t, run(month, 2*time.Hour))
	})
}

func TestMoreUsersThanTheCacheHoldsStayExact(t *testing.T) {
	store, err := leveldbstore.Open(t.TempDir(), nil)
	require.NoError(t, err)
	defer store.Close()
	// One user's days share a stripe, so these overflow its part of the cache.
	first := quota.DayOf(clocktest.New().Now())
	for round := range int64(3) {
		for i := range 200 {
			w := quota.Write{Key: quota.Key{User: "u", Day: first.AddDays(i)}, Delta: quota.Usage{Files: 1}}
			require.Equal(t, quota.Result{Total: quota.Usage{Files: round + 1}}, store.Add(t.Context(), w))
		}
	}
}
