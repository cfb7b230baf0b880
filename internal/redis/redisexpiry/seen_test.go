package redisexpiry

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestASightingLastsTwoMinutesAtMost(t *testing.T) {
	var set seenSet
	assert.False(t, set.has(stampOf("a", 0)))
	set.add(stampOf("a", 0))
	assert.False(t, set.has(stampOf("b", 0)))
	assert.True(t, set.has(stampOf("a", 2*time.Minute-1)))
	assert.False(t, set.has(stampOf("a", 2*time.Minute)))
}

func TestTheSetStopsGrowing(t *testing.T) {
	var set seenSet
	const keys = 3_000_000
	for i := range keys {
		set.add(stampOf(strconv.Itoa(i), 0))
	}
	assert.Len(t, *set.buckets.Load(), maxBuckets)
	assert.True(t, set.has(stampOf(strconv.Itoa(keys-1), 0)))
}

func TestASetWhoseKeysAgeOutStaysSmall(t *testing.T) {
	var set seenSet
	for i := range 1000 {
		set.add(stampOf(strconv.Itoa(i), time.Duration(i)*tick))
	}
	assert.Len(t, *set.buckets.Load(), firstBuckets)
}
