package userlock

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
)

type counted struct {
	sync.Mutex
	n int
}

func TestCallersWhoLockInAnyOrderDoNotDeadlock(t *testing.T) {
	var (
		table   Table[counted, *counted]
		callers sync.WaitGroup
	)
	for _, users := range [][]string{{"a", "b", "a"}, {"b", "a"}, {"a"}} {
		callers.Go(func() {
			for range 1000 {
				locked := table.LockAll(nil, users)
				table.Of("a").n++
				for _, stripe := range locked {
					stripe.Unlock()
				}
			}
		})
	}
	callers.Wait()
	sum := 0
	table.Each(func(c *counted) { sum += c.n })
	assert.Equal(t, 3000, sum)
}

func TestAPauseWaitsForItsUsersAndHoldsBackOnlyThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		other := "b"
		for stripeOf(other) == stripeOf("a") {
			other += "b"
		}
		var f Fence
		began := time.Now()
		second := func() error { time.Sleep(time.Second); return nil }
		startsAfter := func(want time.Duration) func() error {
			return func() error {
				assert.Equal(t, want, time.Since(began))
				return second()
			}
		}
		go func() { assert.NoError(t, f.Write(t.Context(), []string{"a"}, second)) }()
		synctest.Wait()
		go func() { assert.NoError(t, f.Pause(t.Context(), []string{"a"}, startsAfter(time.Second))) }()
		synctest.Wait()
		require.NoError(t, f.Write(t.Context(), []string{other}, startsAfter(0)))

		impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		require.ErrorIs(t, f.Write(impatient, []string{"a"}, second), context.DeadlineExceeded)
		require.NoError(t, f.Write(t.Context(), []string{other, "a"}, startsAfter(2*time.Second)))
		f.Close()
		require.ErrorIs(t, f.Write(t.Context(), nil, second), driver.ErrClosed)
	})
}
