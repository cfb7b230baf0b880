package outage

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnOutageKeepsItsStartAndItsLatestCause(t *testing.T) {
	var s State
	first, last, began := errors.New("first"), errors.New("last"), time.Unix(1, 0)
	require.NoError(t, s.Err())
	assert.True(t, s.Fail(first, began))
	assert.False(t, s.Fail(last, began.Add(time.Hour)))
	assert.Equal(t, last, s.Err())
	assert.Equal(t, &Outage{began, first, last}, s.End())
	assert.Nil(t, s.End())
	assert.True(t, s.Fail(last, began))
}
