package queue

import (
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnItemCountsUntilTheConsumerIsDone(t *testing.T) {
	var q Queue[int]
	for i := range 4 {
		fits, _ := q.Offer(3, i, nil)
		assert.Equal(t, i < 3, fits)
	}
	assert.Equal(t, []int{0, 1}, q.Head(2))
	assert.Equal(t, 3, q.Len())
	q.Advance(2, 0)
	q.Push(7)
	assert.Equal(t, []int{0, 2, 7}, q.Head(9))
	assert.Equal(t, 3, q.Len())
}

func TestAnItemThatFailsToPrepareGivesItsPlaceBack(t *testing.T) {
	var q Queue[int]
	_, err := q.Offer(1, 1, func() error {
		fits, _ := q.Offer(1, 2, nil)
		assert.False(t, fits, "the place is taken meanwhile")
		return assert.AnError
	})
	require.ErrorIs(t, err, assert.AnError)
	assert.Zero(t, q.Len())
}

func TestProducersNeverPassTheBound(t *testing.T) {
	var (
		q         Queue[int]
		producers sync.WaitGroup
	)
	for i := range 200 {
		producers.Go(func() { _, _ = q.Offer(50, i, nil) })
	}
	producers.Wait()
	assert.Len(t, q.Head(200), 50)
}
