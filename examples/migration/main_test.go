package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

func TestInMemory(t *testing.T) { checkRun(t, "") }

func TestOnRedis(t *testing.T) { checkRun(t, redistest.Start(t).Addr) }

func checkRun(t *testing.T, addr string) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, addr))
	assert.Regexp(t, `process 3: finish\nAll \d+ uploads are counted once`, out.String())
}
