package pace

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// settle runs pages that take cost, and returns the last one's size and rest.
func settle(t *testing.T, p *Pacer, cost func(size int) time.Duration) (page int, rest time.Duration) {
	for range 100 {
		var ended time.Time
		require.NoError(t, p.Do(t.Context(), func(size int) error {
			time.Sleep(cost(size))
			page, ended = size, time.Now()
			return nil
		}))
		rest = time.Since(ended)
	}
	return page, rest
}

func TestPagesFollowLatency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const network = 20 * time.Millisecond
		p := New(time.Millisecond)
		idle := func(int) time.Duration { return network }

		page, rest := settle(t, p, idle)
		assert.Equal(t, maxPage, page, "a distant server is not a busy one")
		assert.Equal(t, network, rest)

		page, _ = settle(t, p, func(size int) time.Duration { return network + time.Duration(size)*5*time.Microsecond })
		assert.InDelta(t, 200, page, 50, "200 members fill the budget")

		page, rest = settle(t, p, func(int) time.Duration { return 2 * network })
		assert.Equal(t, minPage, page)
		assert.Equal(t, strain*2*network, rest)

		_, rest = settle(t, p, func(int) time.Duration { return time.Minute })
		assert.Equal(t, maxRest, rest)

		page, _ = settle(t, p, idle)
		assert.Equal(t, maxPage, page)
	})
}

func TestDoStops(t *testing.T) {
	p := New(time.Millisecond)
	fail := func(int) error { return assert.AnError }
	require.ErrorIs(t, p.Do(t.Context(), fail), assert.AnError)

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, p.Do(ctx, fail), context.Canceled)
}
