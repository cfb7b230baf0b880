package redispipe

import (
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/quota/quota/internal/driver"
)

type reply string

func (r reply) Error() string { return string(r) }
func (reply) RedisError()     {}

func TestWhatAFailedTryMeansForItsCommand(t *testing.T) {
	for name, c := range map[string]struct {
		traits  Trait
		sent    bool
		err     error
		next    step
		failure error
	}{
		"not sent":                {Once, false, io.EOF, sendLater, driver.ErrUnavailable},
		"a wrong password":        {Once, false, reply("WRONGPASS no"), done, driver.ErrUnavailable},
		"no reply":                {Once, true, io.EOF, done, driver.ErrOutcomeUnknown},
		"no reply, repeatable":    {Repeatable, true, io.EOF, sendLater, driver.ErrOutcomeUnknown},
		"a reply that is new":     {Once, true, reply("ERR upstream failure"), done, driver.ErrOutcomeUnknown},
		"that reply, repeatable":  {Repeatable, true, reply("ERR upstream failure"), done, driver.ErrOutcomeUnknown},
		"loading":                 {Once, true, reply("LOADING wait"), sendLater, driver.ErrUnavailable},
		"out of memory":           {Once, true, reply("OOM no room"), done, driver.ErrUnavailable},
		"an unloaded script":      {Once, true, reply("NOSCRIPT none"), sendNow, driver.ErrUnavailable},
		"a key of another type":   {Once, true, reply("WRONGTYPE no hash"), done, driver.ErrCorrupt},
		"a field that is no size": {Once, true, reply("ERR hash value is not an integer"), done, driver.ErrCorrupt},
		"an overflow":             {Once, true, reply("ERR increment or decrement would overflow"), done, driver.ErrOverflow},
	} {
		cmd := NewCommand(c.traits, "hincrby", "k", "f", 1)
		cmd.record(c.sent, nil, c.err)
		assert.Equal(t, c.next, cmd.next, name)
		assert.ErrorIs(t, cmd.Failure(), c.failure, name)
	}
}

func TestALaterRefusalLeavesAnEarlierTryUnknown(t *testing.T) {
	cmd := NewCommand(Repeatable, "evalsha", "k")
	cmd.record(true, nil, io.EOF)
	cmd.record(true, nil, reply("OOM no room"))
	assert.ErrorIs(t, cmd.Failure(), driver.ErrOutcomeUnknown)
}
