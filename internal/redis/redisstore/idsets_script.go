package redisstore

import (
	"context"
	_ "embed"
	"slices"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/redispipe"
)

//go:embed addtosets.lua
var addToSetsSource string

var (
	addToSetsScript          = redispipe.NewScript(scriptPrelude+withoutTotals+addToSetsSource, 0)
	addToSetsWithTotalScript = redispipe.NewScript(scriptPrelude+withTotals+addToSetsSource, 0)
)

const scriptChanged = int64(0)

func (f *idSets) countByScript(ctx context.Context, page []*change) {
	learnStates(page, func(groups []*idGroup) {
		f.readClaims(ctx, groups)
		f.readSets(ctx, groups)
	})
	going := withSums(page)
	calls := driver.Map(going, f.scriptCall)
	f.pipe.Run(ctx, calls)
	for i, ch := range going {
		ch.result = ch.addToSetsResult(calls[i])
		ch.err = ch.result.Err
	}
}

// scriptCall can be repeated: a call that has run has changed what it checks.
func (f *idSets) scriptCall(ch *change) *redispipe.Command {
	g := ch.group
	args := append(redispipe.ScriptArgs(nil), &ch.key, &g.claimsKey)
	for _, set := range slices.Backward(g.sets) {
		args = append(args, &set.key)
	}
	script, keys := addToSetsScript, 2+len(g.sets)
	if ch.totalKey != "" {
		script = addToSetsWithTotalScript
		args = append(args, &ch.totalKey)
		keys++
	}
	var lastClaim any = ""
	if len(g.claims) > 0 {
		lastClaim = g.claims[len(g.claims)-1]
	}
	additions := map[*set][]any{}
	g.additions(g.isAbsent, func(set *set, members []any) { additions[set] = members })
	args = append(args, len(additions), &ch.delta.Files, &ch.delta.Bytes, f.expiry.Expiry(ch.key, f.ttl).Millis, &g.life, lastClaim)
	for _, set := range slices.Backward(g.sets) {
		args = append(args, &set.size, len(additions[set]))
		args = append(args, additions[set]...)
	}
	if ch.totalKey != "" {
		args = append(args, &ch.running.Files, &ch.running.Bytes)
	}
	ch.files.LoadScript(redispipe.Repeatable|redispipe.Durable, &ch.state, ch.key, script, keys, args)
	return &ch.files
}

func (ch *change) addToSetsResult(call *redispipe.Command) (result driver.Result) {
	switch fields, _ := call.Reply().([]any); {
	case call.Failure() != nil:
		result.Err = call.Failure()
	case call.Reply() == scriptChanged && call.Unknown() != nil:
		result.Err = redispipe.UnknownForNow(errChanged)
	case call.Reply() == scriptChanged:
		result.Err = redispipe.Unavailable(errChanged)
	case len(fields) != ch.replyFields():
		result.Err = strangeReply(call)
	default:
		result = ch.parseFields(fields)
	}
	return result
}
