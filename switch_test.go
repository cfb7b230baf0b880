package quota_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/clocktest"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/storetest"
)

func TestSwitchIsAStoreInEveryMode(t *testing.T) {
	for _, mode := range []quota.Mode{quota.LevelDBOnly, quota.Both, quota.BothRedisFirst, quota.RedisOnly} {
		t.Run(mode.String(), func(t *testing.T) {
			storetest.Run(t, func(t *testing.T) storetest.Subject {
				clock := clocktest.New()
				a, _ := memstore.New(&memstore.Options{Now: clock.Now})
				b, _ := memstore.New(&memstore.Options{Now: clock.Now})
				s, err := quota.NewSwitch(a, b, mode, nil)
				require.NoError(t, err)
				return storetest.Subject{Store: s, Advance: clock.Advance}
			})
		})
	}
}
