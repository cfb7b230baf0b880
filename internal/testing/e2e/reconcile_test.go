package e2e_test

import (
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/reconcile"
)

// sameForAll is a source in which each of some users has one value.
func sameForAll(users int, value quota.Usage) reconcile.Source {
	return reconcile.Source{Read: func(_ context.Context, _ reconcile.Period, emit func(reconcile.Record) error) error {
		for _, user := range quotatest.Users(users) {
			if err := emit(reconcile.Record{Key: quota.Key{User: user, Day: march1}, Usage: value}); err != nil {
				return err
			}
		}
		return nil
	}}
}

// A halfway store stops for good in the middle of its second batch of corrections.
type halfway struct {
	quota.Store
	batches int
}

func (h *halfway) Correct(ctx context.Context, batch []quota.Correction) []error {
	if h.batches++; h.batches == 2 {
		h.Store.Correct(ctx, batch[:len(batch)/2])
		fmt.Println("halfway")
		time.Sleep(time.Minute)
	}
	return h.Store.Correct(ctx, batch)
}

func TestKilledHalfwayAndRunAgain(t *testing.T) {
	const heldUsers, trueUsers = 1000, 1500
	held, truth := sameForAll(heldUsers, usage(1, 1)), sameForAll(trueUsers, usage(2, 20))
	options := func(journal string) *reconcile.Options {
		return &reconcile.Options{Apply: true, Journal: journal, Now: func() time.Time { return march1.AddDays(1).Start(time.UTC).Add(12 * time.Hour) }}
	}
	run := func(store quota.Store, journal string, source reconcile.Source) reconcile.StoreReport {
		report, err := reconcile.Run(t.Context(), store, options(journal), source)
		require.NoError(t, err)
		return report.Stores[0]
	}
	if arg, isChild := childtest.Arg(); isChild {
		url, journal, _ := strings.Cut(arg, "\n")
		store := openURL(t, url)
		for _, user := range quotatest.Users(heldUsers) {
			quotatest.On(t, store).MustAdd(user, usage(1, 1))
		}
		run(&halfway{Store: store}, journal, truth)
		return
	}

	for _, url := range []func() string{func() string { return "leveldb:" + t.TempDir() }, func() string { return "redis://" + redistest.Start(t).Addr }} {
		url, journal := url(), filepath.Join(t.TempDir(), "changes.jsonl")
		killWhenItSays(t, "halfway", url+"\n"+journal)

		store := openURL(t, url)
		got := run(store, journal, truth)
		assert.Zero(t, got.Left)
		assert.True(t, got.Corrected > 0 && got.Corrected < trueUsers, "corrected %d", got.Corrected)
		assert.Equal(t, slices.Repeat([]quota.Usage{usage(2, 20)}, trueUsers), slices.Collect(maps.Values(totals(t, store))))
		assert.Empty(t, run(store, "", truth).Largest)

		_, err := reconcile.Undo(t.Context(), store, options(""), journal)
		require.NoError(t, err)
		assert.Empty(t, run(store, "", held).Largest)
	}
}
