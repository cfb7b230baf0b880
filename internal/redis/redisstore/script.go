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
var scriptPrelude = redisexpiry.ScriptPrelude + fmt.Sprintf("local TOTAL_TTL = '%d'\n", driver.TotalTTL.Milliseconds()) + preludeSource

// A script is either for writes with totals, or for those without.
const withTotals, withoutTotals = "local TOTALS = true\n", "local TOTALS = false\n"

var (
	addScript          = redispipe.NewScript(scriptPrelude+withoutTotals+addSource, 3)
	addWithTotalScript = redispipe.NewScript(scriptPrelude+withTotals+addSource, 5)
)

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
	script, keys := addScript, 1
	if inc.totalKey != "" {
		script = addWithTotalScript
		args = append(args, &inc.totalKey)
		keys++
	}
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
	if inc.totalKey != "" {
		args = append(args, &inc.running.Files, &inc.running.Bytes)
	}
	if hasID {
		args = append(args, &inc.token, &inc.idMillis)
	}
	if hasHold {
		args = append(args, &inc.holdID)
	}
	inc.files.LoadScript(traits, &inc.state, inc.key, script, keys, args)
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
	if len(reply) != 1+inc.replyFields() {
		return driver.Result{Err: strangeReply(&inc.files)}
	}
	if reply[0] == scriptUnknown {
		return driver.Result{Err: earlierTryUnknown(inc.id)}
	}
	result := inc.parseFields(reply[1:])
	result.Duplicate = reply[0] == scriptDuplicate && result.Err == nil
	return result
}

// replyFields returns how many fields a script answers with: the day's, and then the total's.
func (inc *increment) replyFields() int {
	if inc.totalKey != "" {
		return 4
	}
	return 2
}

func (inc *increment) parseFields(fields []any) (result driver.Result) {
	result.Total, result.Err = parseUsage(inc.key, fields[:2])
	if inc.totalKey != "" && result.Err == nil {
		result.Running, result.Err = parseUsage(inc.totalKey, fields[2:])
	}
	return result
}

func strangeReply(script *redispipe.Command) error {
	return redispipe.Unknown(fmt.Errorf("the script answered %v", script.Reply()))
}
