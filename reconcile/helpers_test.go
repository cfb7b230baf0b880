package reconcile_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/reconcile"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

// The clock of the tests stands at noon UTC on the day after march1.
var (
	march1 = quota.DayOf(clocktest.New().Now())
	march2 = march1.AddDays(1)
)

func now() time.Time { return clocktest.New().Now().AddDate(0, 0, 1) }

func apply() *reconcile.Options { return &reconcile.Options{Apply: true, Now: now} }

func use(files, bytes int64) quota.Usage { return quota.Usage{Files: files, Bytes: bytes} }

func key(user string) quota.Key { return quota.Key{User: user, Day: march1} }

// totals are the values of users on march1.
type totals map[string]quota.Usage

func many(n int, value quota.Usage) totals {
	all := totals{}
	for i := range n {
		all[fmt.Sprint("user", i)] = value
	}
	return all
}

func (ts totals) source() reconcile.Source {
	var list []reconcile.Record
	for user, usage := range ts {
		list = append(list, reconcile.Record{Key: key(user), Usage: usage})
	}
	return records(list...)
}

func records(list ...reconcile.Record) reconcile.Source {
	return reconcile.Source{Read: func(_ context.Context, _ reconcile.Period, emit func(reconcile.Record) error) error {
		for _, r := range list {
			if err := emit(r); err != nil {
				return err
			}
		}
		return nil
	}}
}

func memory(t *testing.T, held totals) quota.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	add(t, store, held)
	return store
}

func add(t *testing.T, store quota.Store, deltas totals) {
	t.Helper()
	var writes []quota.Write
	for user, delta := range deltas {
		writes = append(writes, quota.Write{Key: key(user), Delta: delta})
	}
	for _, result := range store.Apply(t.Context(), writes) {
		require.NoError(t, result.Err)
	}
}

func stored(t *testing.T, store quota.Store) totals {
	t.Helper()
	held := totals{}
	require.NoError(t, store.Scan(t.Context(), march1, march1, func(page []quota.Counter) error {
		for _, c := range page {
			held[c.User] = c.Usage
		}
		return nil
	}))
	return held
}

// run makes a run that must succeed, and returns the report of its first store.
func run(t *testing.T, store quota.Store, opts *reconcile.Options, sources ...reconcile.Source) reconcile.StoreReport {
	t.Helper()
	report, err := reconcile.Run(t.Context(), store, opts, sources...)
	require.NoError(t, err)
	return report.Stores[0]
}

// A hooked store lets a test act in the middle of a run.
type hooked struct {
	quota.Store
	page      func([]quota.Counter) []quota.Counter
	afterScan func()
	correct   func([]quota.Correction) []error // nil errors pass the call on
}

func (h hooked) Scan(ctx context.Context, from, to quota.Day, visit func([]quota.Counter) error) error {
	if h.afterScan != nil {
		defer h.afterScan()
	}
	return h.Store.Scan(ctx, from, to, func(page []quota.Counter) error {
		if h.page != nil {
			page = h.page(page)
		}
		return visit(page)
	})
}

func (h hooked) Correct(ctx context.Context, corrections []quota.Correction) []error {
	if h.correct != nil {
		if errs := h.correct(corrections); errs != nil {
			return errs
		}
	}
	return h.Store.Correct(ctx, corrections)
}

func beforeCorrect(store quota.Store, act func()) quota.Store {
	return hooked{Store: store, correct: func([]quota.Correction) []error { act(); return nil }}
}

// folder writes files, by their paths, and returns the folder that has them.
func folder(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	}
	return dir
}

// read returns the sums of a source from march1 to march2, as "user day".
func read(t *testing.T, source reconcile.Source, loc *time.Location) (map[string]quota.Usage, error) {
	store := memory(t, nil)
	opts := &reconcile.Options{From: march1, To: march2, Location: loc, AllowOpenDay: true, Apply: true, Now: now}
	_, err := reconcile.Run(t.Context(), store, opts, source)
	sums := map[string]quota.Usage{}
	require.NoError(t, store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			sums[c.User+" "+c.Day.String()] = c.Usage
		}
		return nil
	}))
	return sums, err
}

func shanghai(t *testing.T) *time.Location {
	loc, err := time.LoadLocation("Asia/Shanghai")
	require.NoError(t, err)
	return loc
}
