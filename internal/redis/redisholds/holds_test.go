package redisholds

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/redistest"
)

var hold = driver.Hold{ID: "H", Day: driver.Epoch - 1, Amount: driver.Usage{Files: 1, Bytes: 500}, Until: time.UnixMilli(9000)}

func TestAHoldAsStored(t *testing.T) {
	assert.Equal(t, "H 1969-12-31 1 500 9000", format(hold))
	parsed, ok := parse(format(hold))
	assert.True(t, ok)
	assert.Equal(t, hold, parsed)
	for _, text := range []string{"", "H 1969-12-31 1 500", "H 1969-12-32 1 500 9000", "H 0000-01-01 1 500 9000"} {
		_, ok := parse(text)
		assert.False(t, ok, text)
	}
}

func TestAHoldIsVisibleWhileItIsDecidedAndGoneIfRefused(t *testing.T) {
	server := redistest.Start(t)
	pipe := redispipe.New(server.Client(), redispipe.Options{Logger: slog.Default()})
	defer pipe.Close()
	u := Holds{Keeper: &redisexpiry.Keeper{Pipe: pipe}, Key: "holds", Counters: []string{"k"}, Now: time.UnixMilli(0)}
	var seen []driver.Hold
	require.NoError(t, u.Reserve(t.Context(), hold, func(own Standing) bool {
		assert.Empty(t, own.Holds)
		others, err := u.Standing(t.Context())
		require.NoError(t, err)
		seen = append(seen, others.Holds...)
		return false
	}))
	assert.Equal(t, []driver.Hold{hold}, seen)
	assert.Zero(t, server.Admin.DBSize(t.Context()).Val())
}
