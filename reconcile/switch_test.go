package reconcile_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/reconcile"
)

func switched(t *testing.T, leveldb, redis quota.Store, mode quota.Mode) *quota.Switch {
	both, err := quota.NewSwitch(leveldb, redis, mode, nil)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, both.Close()) })
	return both
}

func TestAnUploadThroughASwitchStaysInBothStores(t *testing.T) {
	leader, follower := memory(t, totals{"u": use(9, 90)}), memory(t, totals{"u": use(7, 70)})
	var both *quota.Switch
	both = switched(t, beforeCorrect(leader, func() { add(t, both, totals{"u": use(1, 1)}) }), follower, quota.Both)
	run(t, both, apply(), totals{"u": use(2, 20)}.source())
	assert.Equal(t, totals{"u": use(3, 21)}, stored(t, leader))
	assert.Equal(t, totals{"u": use(3, 21)}, stored(t, follower))
}

func TestAFollowerThatIsMendedMeanwhileIsNotCorrectedTwice(t *testing.T) {
	leader, follower := memory(t, totals{"a": use(1, 1), "b": use(2, 2)}), memory(t, totals{"b": use(1, 1)})
	var both *quota.Switch
	both = switched(t, beforeCorrect(leader, func() {
		require.NoError(t, both.Put(t.Context(), []quota.Counter{{Key: key("b"), Usage: use(2, 2)}}))
	}), follower, quota.Both)
	truth := totals{"a": use(5, 5), "b": use(2, 2)}
	report, err := reconcile.Run(t.Context(), both, apply(), truth.source())
	require.NoError(t, err)
	assert.Equal(t, truth, stored(t, follower))
	assert.EqualValues(t, 1, report.Stores[1].Overtaken)
	assert.Zero(t, report.Left())
}
