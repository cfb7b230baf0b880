package mirror_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/concurrent/pace"
	"github.com/quota/quota/internal/testing/quotatest"
)

// Either store fails in any way at any time, while the lead changes and syncs run.
func TestSwitchUnderRandomFaults(t *testing.T) {
	const seeds = 6
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			switchTest(t, quota.Both, quota.SwitchOptions{MaxPending: 2 + 20*int(seed%2), Timeout: 2 * time.Second}, func(r *switchRig) {
				ctx, cancel := context.WithTimeout(r.Context(), 2*time.Minute)
				defer cancel()
				users := quotatest.Users(6)
				acknowledged, unknown := make([]int, len(users)), make([]int, len(users))
				var actors sync.WaitGroup
				for i, user := range users {
					actors.Go(func() { acknowledged[i], unknown[i] = r.writeUntil(ctx, user) })
				}
				actors.Go(func() { r.breakUntil(ctx, rand.New(rand.NewPCG(seed, 1))) })
				actors.Go(func() { r.operateUntil(ctx, rand.New(rand.NewPCG(seed, 2))) })
				actors.Wait()

				time.Sleep(time.Minute)
				r.requireEqual()
				for i, user := range users {
					files := r.files(r.leveldb, user)
					require.GreaterOrEqual(r, files, acknowledged[i], user)
					require.LessOrEqual(r, files, acknowledged[i]+unknown[i], user)
				}
				assert.Positive(r, r.log.Count("the mode has changed"))
			})
		})
	}
}

func (r *switchRig) writeUntil(ctx context.Context, user string) (acknowledged, unknown int) {
	for n := 0; pace.Sleep(ctx, 170*time.Millisecond); n++ {
		event := quota.Event{User: user, Delta: switchUpload}
		if n%2 == 0 {
			event.ID = fmt.Sprint(n)
		}
		call, cancel := context.WithTimeout(r.Context(), 1500*time.Millisecond)
		_, err := r.client.Apply(call, []quota.Event{event})
		cancel()
		if err == nil {
			acknowledged++
		} else if errors.Is(err, quota.ErrOutcomeUnknown) {
			unknown++
		}
	}
	return acknowledged, unknown
}

func (r *switchRig) breakUntil(ctx context.Context, random *rand.Rand) {
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	for pace.Sleep(ctx, upTo(20*time.Second)) {
		store := []*switchStore{r.leveldb, r.redis}[random.IntN(2)]
		store.set(switchFault(1 + random.IntN(int(switchLosesReply))))
		time.Sleep(upTo(6 * time.Second))
		store.set(switchHealthy)
		time.Sleep(upTo(time.Second))
		store.land()
	}
}

// operateUntil ignores refusals, which are what the faults should cause.
func (r *switchRig) operateUntil(ctx context.Context, random *rand.Rand) {
	for pace.Sleep(ctx, time.Duration(random.IntN(3000))*time.Millisecond) {
		if choice := random.IntN(3); choice == 0 {
			_, _ = r.Sync(ctx)
		} else {
			_ = r.SetModeContext(ctx, quota.Mode(choice))
		}
	}
}
