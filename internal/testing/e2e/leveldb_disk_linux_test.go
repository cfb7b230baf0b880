package e2e_test

import (
	"errors"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/internal/testing/childtest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
)

// inAChild runs test in a process of its own, whose limits touch no other test.
func inAChild(t *testing.T, test func()) {
	if _, isChild := childtest.Arg(); isChild {
		test()
		return
	}
	t.Parallel()
	var lines []string
	for child := childtest.Start(t, ""); child.Output.Scan(); {
		lines = append(lines, child.Output.Text())
	}
	require.Contains(t, lines, "PASS", strings.Join(lines, "\n"))
}

// limitFiles stands in for a full disk: no file can grow beyond size.
func limitFiles(t *testing.T, size uint64) (makeRoom func()) {
	var old syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: size, Max: old.Max}))
	return func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) }
}

func TestLevelDBGoesOnWhenTheDiskHasRoomAgain(t *testing.T) {
	inAChild(t, func() {
		for _, sync := range []bool{false, true} {
			dir := t.TempDir()
			store, err := leveldbstore.Open(dir, &leveldbstore.Options{Sync: sync})
			require.NoError(t, err)
			s, sent := quotatest.On(t, store), int64(0)
			send := func() error { return s.Send(t.Context(), "u", strconv.FormatInt(sent, 10)).Err }
			for round := range uint64(3) {
				makeRoom := limitFiles(t, 3001*(round+1))
				for err = send(); err == nil; err = send() {
					sent++
				}
				require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
				require.ErrorIs(t, send(), quota.ErrUnavailable, "its id is in no file yet")
				require.ErrorIs(t, s.Send(t.Context(), "v", "").Err, quota.ErrUnavailable)
				assert.Zero(t, s.MustGet("v"))
				_, err = s.Remaining(t.Context(), "u")
				require.NoError(t, err)

				makeRoom()
				require.NoError(t, send())
				sent++
			}
			require.NoError(t, store.Close())
			assert.Equal(t, map[string]quota.Usage{"u": uploads(sent)}, totals(t, openURL(t, "leveldb:"+dir+"?sweep_every=0")))
		}
	})
}

func TestAFullOfflineBufferGoesOnWhenTheDiskHasRoomAgain(t *testing.T) {
	inAChild(t, func() {
		server := redistest.Start(t)
		proxy := redistest.StartProxy(server)
		buffer, err := leveldbstore.Open(t.TempDir(), nil)
		require.NoError(t, err)
		store := offlineStore(t, impatientStore(t, proxy.Addr, true), buffer)
		s, kept := quotatest.On(t, store), int64(0)
		proxy.SetDown(true)
		makeRoom := limitFiles(t, 5000)
		for err == nil {
			err = s.Send(t.Context(), "u", "").Err
			kept++
		}
		require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		require.ErrorIs(t, s.Send(t.Context(), "u", "").Err, quota.ErrUnavailable)

		proxy.SetDown(false)
		servertest.Await(t, "a replay that cannot be noted", func() error { return unless(store.Status().Replayed > 0) })
		makeRoom()
		flush(t, store)
		assert.Equal(t, uploads(kept), storedIn(t, server, "u"))
		require.NoError(t, store.Close())
	})
}

func TestAFolderOnAFullDiskCanBeRead(t *testing.T) {
	inAChild(t, func() {
		dir := t.TempDir()
		url, err := storeurl.Parse("leveldb:" + dir)
		require.NoError(t, err)
		for n := range int64(3) {
			backend, err := url.Open(storeurl.Options{})
			require.NoError(t, err, "an open that failed has done no harm")
			quotatest.On(t, backend.Store).MustAdd("u", upload)
			require.NoError(t, backend.Close())

			makeRoom := limitFiles(t, uint64(n*40))
			backend, err = url.Open(storeurl.Options{MustExist: true})
			require.NoError(t, err)
			require.True(t, errors.Is(backend.Unwritable, syscall.EFBIG), backend.Unwritable)
			assert.Equal(t, map[string]quota.Usage{"u": uploads(n + 1)}, totals(t, backend.Store))
			require.ErrorIs(t, quotatest.On(t, backend.Store).Send(t.Context(), "u", "").Err, quota.ErrUnavailable)
			require.NoError(t, backend.Close())
			makeRoom()
		}
	})
}
