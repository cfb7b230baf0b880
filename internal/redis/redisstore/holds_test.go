package redisstore

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/testing/redistest"
)

var hold = driver.Hold{ID: "H", Day: driver.Epoch - 1, Amount: driver.Usage{Files: 1, Bytes: 500}, Until: time.UnixMilli(9000)}

func TestAHoldAsStored(t *testing.T) {
	assert.Equal(t, "H 1969-12-31 1 500 9000", formatHold(hold))
	parsed, ok := parseHold(formatHold(hold))
	assert.True(t, ok)
	assert.Equal(t, hold, parsed)
	for _, text := range []string{"", "H 1969-12-31 1 500", "H 1969-12-32 1 500 9000", "H 0000-01-01 1 500 9000"} {
		_, ok := parseHold(text)
		assert.False(t, ok, text)
	}
}

func TestAHoldIsVisibleWhileItIsDecidedAndGoneIfRefused(t *testing.T) {
	s, server := start(t)
	var seen []driver.Hold
	require.NoError(t, s.Reserve(t.Context(), windowAt(0), hold, func(own driver.Standing) bool {
		assert.Empty(t, own.Holds)
		others, err := s.Standing(t.Context(), windowAt(0))
		require.NoError(t, err)
		seen = append(seen, others.Holds...)
		return false
	}))
	assert.Equal(t, []driver.Hold{hold}, seen)
	assert.Zero(t, server.Admin.DBSize(t.Context()).Val())
}

func windowAt(millis int64) driver.Window {
	return driver.Window{User: "u", From: keyOfU.Day, To: keyOfU.Day, Now: time.UnixMilli(millis)}
}

func TestALapsedHoldIsRemovedOnlyOnceSlowClocksAgree(t *testing.T) {
	for late, stays := range map[time.Duration]bool{0: true, 30 * time.Second: true, 2 * time.Minute: false} {
		s, server := start(t)
		require.NoError(t, s.Reserve(t.Context(), windowAt(0), hold, nil))
		standing, err := s.Standing(t.Context(), windowAt(hold.Until.Add(late).UnixMilli()))
		require.NoError(t, err)
		assert.Empty(t, standing.Holds, late)
		require.NoError(t, s.Close())
		assert.Equal(t, stays, server.Admin.HExists(t.Context(), "u:holds", hold.ID).Val(), late)
	}
}

func TestAHoldGoesWhenItsWriteHasCountedAndNotBefore(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Store, server *redistest.Server) {
		for _, id := range []string{"", "event", compact(0).ID} {
			w := driver.Write{Key: keyOfU, Delta: upload, ID: id, HoldID: hold.ID}
			commit := func() (driver.Result, bool) {
				require.NoError(t, s.Reserve(t.Context(), windowAt(0), hold, nil))
				result := s.Add(t.Context(), w)
				return result, server.Admin.HExists(t.Context(), "u:holds", hold.ID).Val()
			}
			server.Do("set", counterOfU, "no hash")
			result, held := commit()
			require.ErrorIs(t, result.Err, driver.ErrCorrupt, id)
			assert.True(t, held, id)

			server.Do("del", counterOfU)
			for _, repeat := range []bool{false, id != ""} {
				result, held = commit()
				require.NoError(t, result.Err, id)
				assert.Equal(t, repeat, result.Duplicate, id)
				assert.False(t, held, id)
			}
		}
	})
}
