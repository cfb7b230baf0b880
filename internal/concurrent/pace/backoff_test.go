package pace

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestPausesDoubleUpToTheLongest(t *testing.T) {
	backoff := Backoff{First: time.Second, Longest: 5 * time.Second}
	for _, seconds := range []time.Duration{1, 2, 4, 5, 5} {
		assert.Equal(t, seconds*time.Second, backoff.Next())
	}
	backoff.Reset()
	assert.Equal(t, time.Second, backoff.Next())
}

func TestWaitEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	backoff := Backoff{First: time.Hour, Longest: time.Hour}
	assert.False(t, backoff.Wait(ctx))
}
