package compactid

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestText(t *testing.T) {
	id := New(20513, []byte("\xffdigest!"))
	assert.Equal(t, "~q1AABQIf9kaWdlc3Qh", id.String(), "stores hold this form")
	parsed, ok := Parse(id.String())
	assert.True(t, ok)
	assert.Equal(t, id, parsed)
	assert.NotZero(t, New(0, make([]byte, 8)).Hash)

	for _, other := range []string{"", "~q1", "~q2AABQIf9kaWdlc3Qh", "~q1AABQIf9kaWdlc3Q\n", "~q1AABQIf9kaWdlc3Q=", "~q1AABQIQAAAAAAAAAA"} {
		_, ok := Parse(other)
		assert.False(t, ok, other)
	}
}
