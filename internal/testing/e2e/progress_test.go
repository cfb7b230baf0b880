package e2e_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
)

func progressOf(t *testing.T, store quota.ProgressStore) (p quota.Progress) {
	t.Helper()
	servertest.Await(t, "the store to answer", func() (err error) {
		p, err = store.Progress(t.Context())
		return err
	})
	return p
}

func versioned(version int64) []quota.ProgressRecord {
	return []quota.ProgressRecord{{Name: "p", Value: strconv.FormatInt(version, 10), Version: version}}
}

func putVersion(t *testing.T, store quota.ProgressStore, version int64) {
	t.Helper()
	require.NoError(t, store.PutProgress(t.Context(), quota.Progress{Records: versioned(version), Epoch: progressOf(t, store).Epoch}))
}

func TestTheLowestPrimaryDecidesTheProgress(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 3, 0)
	store, last := quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{}), cluster.Primaries[2]
	putVersion(t, store, 1)
	last.Do("save")
	putVersion(t, store, 2)
	before := progressOf(t, store)
	assert.Equal(t, versioned(2), before.Records)
	for _, primary := range cluster.Primaries {
		assert.EqualValues(t, 1, primary.Admin.DBSize(t.Context()).Val())
		quotatest.AwaitExpiries(t, primary)
	}

	last.Kill()
	last.Restart()
	cluster.AwaitAgreement()
	require.ErrorIs(t, store.PutProgress(t.Context(), quota.Progress{Records: versioned(3), Epoch: before.Epoch}), quota.ErrConflict)
	after := progressOf(t, store)
	assert.Equal(t, versioned(1), after.Records)
	assert.NotEqual(t, before.Epoch, after.Epoch)

	last.Do("flushall")
	assert.True(t, progressOf(t, store).Records[0].Partial)
}

func TestAMoveOfSlotsLosesNoProgress(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	putVersion(t, quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{}), 1)
	added := cluster.AddPrimary()
	slot, from := cluster.Slot("{0}")
	redistest.BeginMove(slot, cluster.Primaries[from], added).Finish()
	cluster.AwaitAgreement()

	store := quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{})
	assert.Equal(t, versioned(1), progressOf(t, store).Records, "the primary that gave its copy away has lost nothing")
	putVersion(t, store, 2)
	assert.Equal(t, versioned(2), progressOf(t, store).Records)
	for _, primary := range cluster.Nodes() {
		assert.EqualValues(t, 1, primary.Admin.DBSize(t.Context()).Val())
	}
}

func TestALostConnectionToTheSameServerEndsNoEpoch(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	store := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{})
	before := progressOf(t, store).Epoch
	server.Do("client", "kill", "type", "normal")
	assert.Equal(t, before, progressOf(t, store).Epoch)
}

func TestProgressMovesOnlyBehindTheCounts(t *testing.T) {
	t.Parallel()
	first := memoryStore(t)
	second := quotatest.RedisStore(t, redistest.Start(t).Client(), quota.RedisOptions{})
	both, err := quota.NewSwitch(first, second, quota.Both, nil)
	require.NoError(t, err)
	defer both.Close()

	putVersion(t, both, 1)
	assert.Empty(t, progressOf(t, second).Records, "it may lack older counts")
	_, err = both.Sync(t.Context())
	require.NoError(t, err)
	assert.Equal(t, versioned(1), progressOf(t, second).Records)
	putVersion(t, both, 2)
	assert.Equal(t, versioned(2), progressOf(t, second).Records)

	putVersion(t, first, 3)
	before := progressOf(t, both)
	require.NoError(t, both.SetMode(quota.RedisOnly))
	assert.Equal(t, versioned(3), progressOf(t, both).Records)
	require.ErrorIs(t, both.PutProgress(t.Context(), before), quota.ErrConflict)

	putVersion(t, both, 4)
	require.NoError(t, both.ForceMode(t.Context(), quota.LevelDBOnly))
	assert.Equal(t, versioned(3), progressOf(t, both).Records)
}
