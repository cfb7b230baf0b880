package pastdays

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/driver"
)

const first, today = driver.Day(100), driver.Day(103)

var (
	noon = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.UTC)
	days = []driver.Usage{{Files: 1}, {Files: 2}, {Files: 3}, {Files: 4}}
)

func newCache(t *testing.T) (c *Cache, begin func(user string) Reading) {
	c = new(Cache)
	t.Cleanup(c.Close)
	ctx := Allow(t.Context(), today, time.Minute)
	return c, func(user string) Reading { return c.Begin(ctx, user, first, noon) }
}

func TestAReadThatRacedWithAWriteIsNotKept(t *testing.T) {
	_, begin := newCache(t)
	reading := begin("u")
	Forget("u", today-1)
	assert.Equal(t, days, reading.Join(days, 0))
	assert.Empty(t, begin("u").Cached)
}

func TestReadersWhoOverlapStillFillTheCache(t *testing.T) {
	_, begin := newCache(t)
	reading := begin("u")
	begin("u")
	Forget("u", today)
	reading.Join(days, 0)
	assert.Equal(t, days[:3], begin("u").Cached)
	assert.Equal(t, days, begin("u").Join(days[3:], 0))
}

func TestAReaderGetsOnlyTheDaysThatItAllows(t *testing.T) {
	c, begin := newCache(t)
	begin("u").Join(days, 0)
	assert.Empty(t, c.Begin(t.Context(), "u", first, noon).Cached)
	assert.Equal(t, days[1:2], c.Begin(Allow(t.Context(), today-1, time.Minute), "u", first+1, noon).Cached)
	assert.Empty(t, c.Begin(Allow(t.Context(), today, time.Second), "u", first, noon.Add(time.Second)).Cached)
}

func TestAHoldEndsTheCachedDays(t *testing.T) {
	_, begin := newCache(t)
	begin("u").Join(days, today-1)
	assert.Equal(t, days[:2], begin("u").Cached)
	assert.Equal(t, days, begin("u").Join(days[2:], first-1))
	assert.Empty(t, begin("u").Cached)
}

func TestTheCacheStopsGrowing(t *testing.T) {
	c, begin := newCache(t)
	const users = 400_000
	for i := range users {
		begin(strconv.Itoa(i)).Join(days, 0)
	}
	for i := range c.shards {
		s, size := &c.shards[i], 0
		for user, e := range s.entries {
			size += e.size(user)
		}
		assert.Equal(t, size, s.bytes)
		assert.LessOrEqual(t, size, shardBytes)
	}
	assert.NotEmpty(t, begin(strconv.Itoa(users-1)).Cached)
}
