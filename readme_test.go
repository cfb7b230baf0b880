package quota_test

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/redistest"
)

func TestTheCodeInTheReadme(t *testing.T) {
	words := func(path string) string {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		return strings.Join(strings.Fields(string(text)), " ")
	}
	_, code, found := strings.Cut(words("README.md"), "```go")
	require.True(t, found)
	code, _, _ = strings.Cut(code, "```")
	assert.Contains(t, words("example_test.go"), code)

	server := redistest.Start(t)
	require.NoError(t, countInRedis(t.Context(), server.Addr))
	assert.EqualValues(t, 1, server.Admin.DBSize(t.Context()).Val())
}
