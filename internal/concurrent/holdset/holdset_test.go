package holdset

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAUserGoesWithTheirLastHold(t *testing.T) {
	var s Set[int]
	s.Delete("u", "a")
	s.Put("u", "a", 1)
	s.Put("u", "a", 2)
	s.Put("u", "b", 3)
	s.Put("v", "a", 4)
	assert.Equal(t, map[string]int{"a": 2, "b": 3}, s.Of("u"))
	assert.Equal(t, 1, s.Keep(func(_, id string, _ int) bool { return id == "b" }))
	s.Delete("u", "b")
	assert.Empty(t, s.byUser)
}
