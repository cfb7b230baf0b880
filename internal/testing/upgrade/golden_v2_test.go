package upgrade_test

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/offline"
	"github.com/quota/quota/reconcile"
)

const v2 golden = "v2"

// The golden data is a LevelDB that mirrors to a Redis with counts of its own, an
// offline buffer with a write pending, the inputs that were counted, and a report.
func TestGoldenDataOfVersion2(t *testing.T) {
	t.Run("leveldb", func(t *testing.T) { checkVersion2(t, openLevelDB(t, v2.copyOf(t, "leveldb")), 0) })
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		remote := v2.redis(t, opts)
		stores, err := quota.NewSwitch(openLevelDB(t, v2.copyOf(t, "leveldb")), remote, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet})
		require.NoError(t, err)
		defer stores.Close()
		report, err := stores.Sync(t.Context())
		require.NoError(t, err)
		assert.Equal(t, 1, report.Shared, "the shares tell the LevelDB's counts from the others")
		checkVersion2(t, remote, 10)

		_, err = reconcile.Undo(t.Context(), remote, &reconcile.Options{Apply: true}, filepath.Join(v2.copyOf(t, "."), "report.jsonl"))
		require.NoError(t, err)
		assert.Equal(t, []quota.Usage{quotatest.Upload}, dayOf(t, remote, "corrected", march1.AddDays(-1)))

		buffered, err := offline.New(remote, openLevelDB(t, v2.copyOf(t, "buffer")), &offline.Options{Logger: quotatest.Quiet, Now: clocktest.New().Now})
		require.NoError(t, err)
		require.NoError(t, buffered.Flush(t.Context()))
		assert.Equal(t, []quota.Usage{quotatest.Upload}, dayOf(t, remote, "pending", march1))
		require.NoError(t, buffered.Close())
	})
}

// checkVersion2 expects the LevelDB's data, and so many uploads of others for user 42.
func checkVersion2(t *testing.T, store quota.Store, others int64) {
	client := quotatest.On(t, store, quota.MaxFiles(100))
	want := map[string]quota.Usage{
		"42": quotatest.Uploads(2 + others), "rows": quotatest.Usage(2000, 2000), "few": quotatest.Usage(2, 2), "7": quotatest.Usage(1, 100),
	}
	assert.True(t, client.Send(t.Context(), "42", "photo-1").Duplicate)
	assert.Zero(t, v2.ingest(t, client.Client).Events)
	for user, usage := range want {
		assert.Equal(t, usage, client.MustGet(user), user)
	}

	_, err := client.ReserveAs(t.Context(), "42", "committed", quotatest.Upload, 0)
	assert.ErrorIs(t, err, quota.ErrIDUsed)
	held, err := client.Resume(t.Context(), "holder", "open")
	require.NoError(t, err)
	assert.WithinDuration(t, client.Now().Add(time.Hour), held.Until(), 0)

	elsewhere, err := quota.New(store, &quota.Options{Location: time.FixedZone("+08:00", 8*60*60)})
	require.NoError(t, err)
	assert.ErrorIs(t, elsewhere.Check(t.Context()), quota.ErrSettings)
}
