package quota

import (
	_ "embed"
	"fmt"

	"github.com/quota/quota/internal/redispipe"
)

//go:embed redis_count.lua
var countSource string

var countScript = redispipe.NewScript(countSource, 3)

// The statuses in countScript's reply.
const (
	scriptCounted int64 = iota
	scriptDuplicate
	scriptUnsure
)

func (t *tally) loadScript(l life) {
	t.guard.life = l
	hasID, hasHold := t.ID != "", t.HoldID != ""
	traits, keys, shape := redispipe.Durable, 1, any("")

	args := append(redispipe.ScriptArgs(t.args[:]), &t.key)
	if hasID {
		args, keys, shape = append(args, &t.idKey), keys+1, "i"
		traits |= redispipe.Repeatable
	}
	if hasHold {
		if args, keys, shape = append(args, &t.holdsKey), keys+1, "h"; hasID {
			shape = "ih"
		}
	}
	args = append(args, shape, &t.Delta.Files, &t.Delta.Bytes, &t.guard.millis)
	if hasID {
		args = append(args, &t.token, &t.idMillis)
	}
	if hasHold {
		args = append(args, &t.HoldID)
	}
	t.call.LoadScript(traits, &t.ticket, t.key, countScript, keys, args)
}

func (t *tally) scriptResult() Result {
	if err := failureOf(&t.call); err != nil {
		return Result{Err: err}
	}
	reply, _ := t.call.Reply().([]any)
	if len(reply) != 3 {
		return Result{Err: unknown(fmt.Errorf("the script answered %v", t.call.Reply()))}
	}
	if reply[0] == scriptUnsure {
		return Result{Err: unsureID(t.ID)}
	}
	total, err := parseUsage(t.key, reply[1:])
	return Result{Total: total, Duplicate: reply[0] == scriptDuplicate && err == nil, Err: err}
}
