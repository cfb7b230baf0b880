package redisstore

import (
	_ "embed"
	"fmt"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
)

var (
	//go:embed prelude.lua
	preludeSource string
	//go:embed add.lua
	addSource string
)

// scriptPrelude starts a script that writes to the counter at its first key.
var scriptPrelude = redisexpiry.ScriptPrelude + preludeSource

var addScript = redispipe.NewScript(scriptPrelude+addSource, 3)

// The statuses in addScript's reply.
const (
	scriptCounted int64 = iota
	scriptDuplicate
	scriptUnknown
)

func (inc *increment) loadScript(expiry redisexpiry.Expiry) {
	inc.guard.Expiry = expiry
	hasID, hasHold := inc.idKey != "", inc.holdID != ""
	traits := redispipe.Durable

	args := append(redispipe.ScriptArgs(inc.args[:]), &inc.key)
	keys := 1
	if hasID {
		args = append(args, &inc.idKey)
		keys++
		traits |= redispipe.Repeatable
	}
	if hasHold {
		args = append(args, &inc.holdsKey)
		keys++
	}
	args = append(args, shape(hasID, hasHold), &inc.delta.Files, &inc.delta.Bytes, &inc.guard.Millis)
	if hasID {
		args = append(args, &inc.token, &inc.idMillis)
	}
	if hasHold {
		args = append(args, &inc.holdID)
	}
	inc.files.LoadScript(traits, &inc.state, inc.key, addScript, keys, args)
}

// shape tells addScript which arguments follow. As a constant it needs no allocation.
func shape(hasID, hasHold bool) any {
	switch {
	case hasID && hasHold:
		return "ih"
	case hasID:
		return "i"
	case hasHold:
		return "h"
	}
	return ""
}

func (inc *increment) scriptResult() driver.Result {
	if err := inc.files.Failure(); err != nil {
		return driver.Result{Err: err}
	}
	reply, _ := inc.files.Reply().([]any)
	if len(reply) != 3 {
		return driver.Result{Err: strangeReply(&inc.files)}
	}
	if reply[0] == scriptUnknown {
		return driver.Result{Err: earlierTryUnknown(inc.id)}
	}
	total, err := parseUsage(inc.key, reply[1:])
	return driver.Result{Total: total, Duplicate: reply[0] == scriptDuplicate && err == nil, Err: err}
}

func strangeReply(script *redispipe.Command) error {
	return redispipe.Unknown(fmt.Errorf("the script answered %v", script.Reply()))
}
