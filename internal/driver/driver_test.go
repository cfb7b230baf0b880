package driver

import (
	"math"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestDaysAreThoseOfTheCalendar(t *testing.T) {
	for day, want := range map[Day]string{1: "0001-01-01", Epoch: "1970-01-01", 3652059: "9999-12-31"} {
		assert.Equal(t, want, day.String())
	}
}

func TestASumIsRightThoughItWrapsOnTheWay(t *testing.T) {
	huge, one := Usage{math.MaxInt64, math.MinInt64}, Usage{1, -1}
	assert.Equal(t, one, huge.Plus(one).Minus(huge))
}

func TestMapKeepsNilAndOrder(t *testing.T) {
	assert.Nil(t, Map(nil, strconv.Itoa))
	assert.Equal(t, []string{"2", "1"}, Map([]int{2, 1}, strconv.Itoa))
}
