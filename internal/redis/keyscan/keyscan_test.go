package keyscan

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestScanDescribesTheKeysThatMatch(t *testing.T) {
	server := redistest.Start(t)
	server.Do("sadd", "k:set", "a", "b")
	server.Do("set", "other", "x")
	for i := range 200 {
		server.Do("set", fmt.Sprint("k:", i), "x", "ex", 3600)
	}
	found := map[string]Key{}
	require.NoError(t, Scan(t.Context(), server.Admin, "k:*", func(page []Key) error {
		for _, key := range page {
			found[key.Name] = key
		}
		return nil
	}))
	assert.Len(t, found, 201)
	assert.Equal(t, Key{Name: "k:set", Type: "set", Members: 2, TTL: -time.Millisecond}, found["k:set"])
	assert.InDelta(t, 1, found["k:7"].TTL.Hours(), 0.1)
}

func TestAForbiddenKeyFailsAlone(t *testing.T) {
	server := redistest.Start(t)
	server.Do("mset", "ours", 1, "theirs", 2)
	login := server.Restricted()
	server.Do("acl", "setuser", login.Username, "resetkeys", "~ours")
	keys, err := describe(t.Context(), redistest.Dial(t, login), []string{"ours", "theirs"})
	require.NoError(t, err)
	require.NoError(t, keys[0].Err)
	assert.True(t, goredis.IsReply(keys[1].Err))
}
