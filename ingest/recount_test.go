package ingest

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
)

func TestALostEventThatWasCorrectedCountsOnceAfterAChangeOfLead(t *testing.T) {
	upload := func(user string) Delivery {
		value := fmt.Sprintf(`{"id":"1","user":%q,"day":"2026-03-01","files":1,"bytes":10}`, user)
		return Delivery{Message: Message{Value: []byte(value)}}
	}
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart=", restart), func(t *testing.T) {
			folder, redis := newStoreURL(t, "leveldb"), newStoreURL(t, "redis")
			open := func(mode quota.Mode) *quota.Switch {
				s, err := quota.NewSwitch(openStore(t, folder), openStore(t, redis), mode, &quota.SwitchOptions{Logger: quotatest.Quiet})
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, s.Close()) })
				return s
			}
			ctx, whole, s := t.Context(), time.Now().Add(-time.Hour), open(quota.Both)
			correction := quota.Correction{Key: quota.Key{User: "ann", Day: quotatest.Day(t, "2026-03-01")}, New: quotatest.Usage(1, 10)}
			require.NoError(t, s.Correct(ctx, []quota.Correction{correction})[0])
			require.NoError(t, s.SetModeContext(ctx, quota.BothRedisFirst))
			if restart {
				require.NoError(t, s.Close())
				s = open(quota.BothRedisFirst)
			}

			assert.ErrorIs(t, s.Correct(ctx, []quota.Correction{correction})[0], quota.ErrConflict, "a second job's correction")
			require.NoError(t, newJob(t, s, nil, Options{}).Recount(ctx, []Delivery{upload("ann"), upload("bob")}, whole))
			assert.ElementsMatch(t, []string{"ann,2026-03-01,1,10", "bob,2026-03-01,1,10"}, stored(t, s))
		})
	}
}
