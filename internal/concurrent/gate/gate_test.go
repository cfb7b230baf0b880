package gate

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
)

func TestCloseWaitsForThoseInsideAndTurnsOthersAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := New()
		require.NoError(t, g.Enter(t.Context()))
		var closed atomic.Bool
		go func() { g.Close(); closed.Store(true) }()
		synctest.Wait()
		assert.True(t, g.Closed())
		require.ErrorIs(t, g.Enter(t.Context()), driver.ErrClosed)

		g.Join()
		g.Leave()
		synctest.Wait()
		assert.False(t, closed.Load(), "work that joined is still inside")
		g.Leave()
		synctest.Wait()
		assert.True(t, closed.Load())
		g.Close()
	})
}

func TestAnEndedContextStaysOutside(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	g := New()
	require.ErrorIs(t, g.Enter(ctx), context.Canceled)
	g.Close()
}
