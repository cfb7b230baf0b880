package rediscounter

import (
	_ "embed"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

//go:embed prelude.lua
var preludeSource string

// ScriptPrelude starts a script that writes to the counter at its first key.
var ScriptPrelude = redisexpiry.ScriptPrelude + preludeSource

//go:embed add.lua
var addSource string

var addScript = redispipe.NewScript(ScriptPrelude+addSource, 3)

// The statuses in addScript's reply.
const (
	scriptCounted int64 = iota
	scriptDuplicate
	scriptUnsure
)

func (inc *increment) loadScript(expiry redisexpiry.Expiry) {
	inc.guard.Expiry = expiry
	hasID, hasHold := inc.ID != "", inc.HoldID != ""
	traits, keys, shape := redispipe.Durable, 1, any("")

	args := append(redispipe.ScriptArgs(inc.args[:]), &inc.Key)
	if hasID {
		args, keys, shape = append(args, &inc.IDKey), keys+1, "i"
		traits |= redispipe.Repeatable
	}
	if hasHold {
		if args, keys, shape = append(args, &inc.HoldsKey), keys+1, "h"; hasID {
			shape = "ih"
		}
	}
	args = append(args, shape, &inc.Delta.Files, &inc.Delta.Bytes, &inc.guard.Millis)
	if hasID {
		args = append(args, &inc.token, &inc.idMillis)
	}
	if hasHold {
		args = append(args, &inc.HoldID)
	}
	inc.files.LoadScript(traits, &inc.state, inc.Key, addScript, keys, args)
}

func (inc *increment) scriptResult() driver.Result {
	if err := inc.files.Failure(); err != nil {
		return driver.Result{Err: err}
	}
	reply, _ := inc.files.Reply().([]any)
	if len(reply) != 3 {
		return driver.Result{Err: redispipe.Unknown(fmt.Errorf("the script answered %v", inc.files.Reply()))}
	}
	if reply[0] == scriptUnsure {
		return inc.unsureResult()
	}
	total, err := ParseUsage(inc.Key, reply[1:])
	return driver.Result{Total: total, Duplicate: reply[0] == scriptDuplicate && err == nil, Err: err}
}
