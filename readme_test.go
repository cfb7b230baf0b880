package quota_test

import (
	"context"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestTheCodeInTheReadme(t *testing.T) {
	words := func(path string) string {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		return strings.Join(strings.Fields(string(text)), " ")
	}
	samples := strings.Split(words("README.md"), "```go")[1:]
	require.Len(t, samples, 3)
	for _, sample := range samples {
		code, _, _ := strings.Cut(sample, "```")
		assert.Contains(t, words("example_test.go"), code)
	}

	client, err := limitedClient(redistest.Start(t).Client())
	require.NoError(t, err)
	defer client.Close()
	ctx, hangUp := context.WithCancel(t.Context())
	require.ErrorIs(t, receive(ctx, client, "42", 5<<30, func() error { return os.ErrPermission }), os.ErrPermission)
	require.NoError(t, receive(ctx, client, "42", 5<<30, func() error { hangUp(); return nil }))
	require.ErrorIs(t, receive(t.Context(), client, "42", 1, nil), quota.ErrOverLimit)

	left, err := client.Remaining(t.Context(), "42")
	require.NoError(t, err)
	assert.Equal(t, quota.Allowance{Limit: quota.MaxBytes(5 << 30).Over(7), Used: 5 << 30}, left[1])
}
