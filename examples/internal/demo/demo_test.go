package demo_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/examples/internal/demo"
)

func TestABadRedisURLIsNotPrinted(t *testing.T) {
	err := demo.Config{RedisURL: "redis://:secret@local host"}.WithClient(t.Context(), quota.Options{}, nil)
	require.Error(t, err)
	assert.NotContains(t, err.Error(), "secret")
}
