package redispipe

import (
	"runtime"
	"testing"
	"weak"

	"github.com/stretchr/testify/assert"
)

func TestAShortCommandLetsGoOfTheArgumentsOfALongerOne(t *testing.T) {
	var a attempt
	value := new(string)
	kept := weak.Make(value)
	a.load(NewCommand(Repeatable, "hset", "key", "field", value))
	a.load(NewCommand(Repeatable, "hvals", "key"))

	runtime.GC()
	assert.Nil(t, kept.Value())
	runtime.KeepAlive(&a)
}
