package goredis

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestClassify(t *testing.T) {
	for reply, want := range map[string]Failure{
		"LOADING Redis is loading the dataset in memory":                       Busy,
		"READONLY You can't write against a read only replica.":                Busy,
		"CLUSTERDOWN The cluster is down":                                      Busy,
		"TRYAGAIN Multiple keys request during rehashing of slot":              Busy,
		"MASTERDOWN Link with MASTER is down":                                  Busy,
		"NOREPLICAS Not enough good replicas to write.":                        Busy,
		"ERR max number of clients reached":                                    Busy,
		"BUSY Redis is busy running a script.":                                 Busy,
		"OOM command not allowed when used memory > 'maxmemory'.":              Full,
		"MISCONF Redis is configured to save RDB snapshots":                    Full,
		"MOVED 3999 127.0.0.1:6381":                                            Moved,
		"ASK 3999 127.0.0.1:6381":                                              Asked,
		"CROSSSLOT Keys in request don't hash to the same slot":                CrossSlot,
		"NOSCRIPT No matching script.":                                         NoScript,
		"WRONGTYPE Operation against a key holding the wrong kind of value":    WrongType,
		"ERR hash value is not an integer":                                     NotInteger,
		"ERR increment or decrement would overflow":                            Overflow,
		"NOAUTH Authentication required.":                                      Rejected,
		"NOPERM this user has no permissions to run the 'sadd' command":        Rejected,
		"NOPERM User u has no permissions to access the '{LIVING ROOM }_' key": Rejected,
		"ERR unknown command 'eval', with args beginning with: 'MOVED '":       Rejected,
		"ERR wrong number of arguments for 'expire' command":                   Rejected,
		"ERR syntax error":                                                     Rejected,

		// A proxy answers these when it has lost the server's reply.
		"ERR upstream failure":     Unrecognized,
		"ERR Connection timed out": Unrecognized,
		// What a script wrote before it was aborted stays.
		"WRONGTYPE Operation against a key script: 1f, on @user_script:12.": Unrecognized,
		"OOM command not allowed script: 1f, on @user_script:3.":            Unrecognized,
	} {
		got := Classify(errorReply(reply))
		assert.Equal(t, want, got, reply)
		assert.Equal(t, want == Unrecognized, got.MayHaveRun(), reply)
	}
	for _, err := range []error{io.EOF, context.DeadlineExceeded, errors.New("OOM in a hook, and no reply")} {
		assert.Equal(t, NoAnswer, Classify(err))
		assert.True(t, Classify(err).MayHaveRun())
	}
	assert.Equal(t, Full, Classify(fmt.Errorf("a hook wraps it: %w", errorReply("OOM no room"))))
}

func TestAnErrorThatAnOldServersScriptCaughtIsItsCommands(t *testing.T) {
	err := WithoutScriptPosition(errorReply("@user_script: 17: -OOM command not allowed"))
	assert.Equal(t, Full, Classify(err))
}
