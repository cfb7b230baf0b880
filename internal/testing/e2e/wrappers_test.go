package e2e_test

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/reconcile"
)

// noUnwrap hides all that a store can do beyond [quota.Store].
type noUnwrap struct{ quota.Store }

// transparent is a wrapper as the doc of [quota.Store] asks for.
type transparent struct{ quota.Store }

func (w transparent) Unwrap() quota.Store { return w.Store }

func freshLevelDB(t *testing.T) quota.Store {
	store, err := leveldbstore.Open(t.TempDir(), nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func switchOver(t *testing.T, first, second quota.Store, mode quota.Mode) *quota.Switch {
	both, err := quota.NewSwitch(first, second, mode, &quota.SwitchOptions{Logger: quotatest.Quiet, Timeout: time.Minute})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, both.Close()) })
	return both
}

func TestTwoSwitchesIntoOneWrappedRedisAddUpOrAreRefused(t *testing.T) {
	for name, wrap := range map[string]func(quota.Store) quota.Store{
		"transparent": func(s quota.Store) quota.Store { return transparent{s} },
		"opaque":      func(s quota.Store) quota.Store { return noUnwrap{s} },
	} {
		server := redistest.Start(t)
		var errs []error
		for _, uploads := range []int{3, 5} {
			local := freshLevelDB(t)
			for range uploads {
				quotatest.On(t, local).MustAdd("u", quotatest.Upload)
			}
			_, err := switchOver(t, wrap(local), wrap(quotatest.RedisStore(t, server.Client(), quota.RedisOptions{})), quota.Both).Sync(t.Context())
			errs = append(errs, err)
		}
		require.NoError(t, errs[0], name)
		inRedis := quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).MustGet("u")
		if name == "transparent" {
			require.NoError(t, errs[1])
			assert.Equal(t, quotatest.Uploads(8), inRedis)
		} else {
			require.ErrorIs(t, errs[1], quota.ErrUnknownCounts)
			require.ErrorContains(t, errs[1], "Unwrap")
			assert.Equal(t, quotatest.Uploads(3), inRedis)
		}
	}
}

func TestALoneSwitchRaisesAWrappedRedisAfterARestart(t *testing.T) {
	server, dir := redistest.Start(t), t.TempDir()
	for range 2 {
		local, err := leveldbstore.Open(dir, nil)
		require.NoError(t, err)
		quotatest.On(t, local).MustAdd("u", quotatest.Upload)
		both := switchOver(t, noUnwrap{local}, noUnwrap{quotatest.RedisStore(t, server.Client(), quota.RedisOptions{})}, quota.Both)
		_, err = both.Sync(t.Context())
		require.NoError(t, err)
		require.NoError(t, both.Close())
	}
	assert.Equal(t, quotatest.Uploads(2), quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).MustGet("u"))
}

func TestCheckSeesThroughAWrapperOrSaysThatItCannot(t *testing.T) {
	server := redistest.Start(t)
	check := func(store quota.Store, zone *time.Location) (logged string, err error) {
		var log quotatest.Log
		client, err := quota.New(store, &quota.Options{Location: zone, Logger: slog.New(slog.NewTextHandler(&log, nil))})
		require.NoError(t, err)
		err = client.Check(t.Context())
		return log.String(), err
	}
	type embedding struct{ *quota.RedisStore }
	usual := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{})
	otherLayout := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{DateLayout: time.DateOnly})
	_, err := check(usual, time.UTC)
	require.NoError(t, err)

	for _, store := range []quota.Store{transparent{usual}, embedding{usual}} {
		_, err = check(store, time.FixedZone("", 8*3600))
		require.ErrorIs(t, err, quota.ErrSettings)
	}
	for _, store := range []quota.Store{transparent{otherLayout}, embedding{otherLayout}} {
		_, err = check(store, time.UTC)
		require.ErrorIs(t, err, quota.ErrSettings)
	}
	server.Do("set", "quota:format-version", "99")
	for _, store := range []quota.Store{transparent{usual}, embedding{usual}} {
		_, err = check(store, time.UTC)
		require.ErrorContains(t, err, "upgrade quota")
	}
	logged, err := check(noUnwrap{otherLayout}, time.UTC)
	require.NoError(t, err)
	assert.Contains(t, logged, "could not be checked")
}

func TestReconcileCorrectsTheFollowerOfAWrappedSwitch(t *testing.T) {
	server := redistest.Start(t)
	both := switchOver(t, freshLevelDB(t), quotatest.RedisStore(t, server.Client(), quota.RedisOptions{}), quota.Both)
	s := quotatest.On(t, transparent{both})
	s.MustAdd("u", quotatest.Upload)
	require.NoError(t, both.Flush(t.Context()))
	server.Do("hincrby", quotatest.KeyOfU, "RealTimeFileQuota", 77)

	path := filepath.Join(t.TempDir(), "truth.csv")
	require.NoError(t, os.WriteFile(path, []byte("user,day,files,bytes\nu,2026-03-01,1,1000\n"), 0o600))
	_, err := reconcile.Run(t.Context(), transparent{both}, &reconcile.Options{From: s.Today(), Apply: true}, reconcile.Files(nil, path))
	require.NoError(t, err)
	assert.Equal(t, quotatest.Upload, quotatest.OnRedis(t, server.Client(), quota.RedisOptions{}).MustGet("u"))
}

func TestACommitTakesNoMoreRoundTripsThroughOurOwnWrappers(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		// meter returns a function that counts the round trips of one more commit.
		meter := func(wrap func(*quota.RedisStore) quota.Store) func() int {
			proxy := redistest.StartProxy(redistest.Start(t))
			s := quotatest.On(t, wrap(quotatest.RedisStore(t, proxy.Client(), opts)))
			return func() int {
				reservation, err := s.Reserve(t.Context(), "u", quotatest.Upload)
				require.NoError(t, err)
				traffic := proxy.Measure(func() { _, err = reservation.Commit(t.Context(), quotatest.Upload) })
				require.NoError(t, err)
				return traffic.Trips
			}
		}
		commit := meter(func(s *quota.RedisStore) quota.Store { return s })
		bare := min(commit(), commit(), commit())
		for name, wrap := range map[string]func(*quota.RedisStore) quota.Store{
			"a Switch": func(s *quota.RedisStore) quota.Store { return switchOver(t, freshLevelDB(t), s, quota.RedisOnly) },
			"offline mode": func(s *quota.RedisStore) quota.Store {
				store, err := offline.New(s, freshLevelDB(t), &offline.Options{Logger: quotatest.Quiet})
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, store.Close()) })
				return store
			},
		} {
			// A Switch also talks to Redis of its own accord, and most just after its start.
			commit := meter(wrap)
			servertest.Await(t, "a commit through "+name+" to take as few trips", func() error {
				if trips := commit(); trips != bare {
					return fmt.Errorf("it takes %d, and a bare one %d", trips, bare)
				}
				return nil
			})
		}
	})
}

func TestAnIDThatLooksCompactCountsOnceWhoeverSendsIt(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		const id = "~q1AAAAAAAAAAAAAAAB"
		s := quotatest.OnRedis(t, redistest.Start(t).Client(), opts)
		reservation, err := s.Reserve(t.Context(), "u", quotatest.Upload)
		require.NoError(t, err)
		err = reservation.CommitAs(t.Context(), id, quotatest.Upload).Err
		require.NoError(t, err)
		assert.True(t, s.Send(t.Context(), "u", id).Duplicate)
		assert.Equal(t, quotatest.Upload, s.MustGet("u"))
	})
}
