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

var addToSetsScript = redispipe.NewScript(scriptPrelude+addToSetsSource, 0)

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
		ch.result.Total, ch.err = addToSetsResult(calls[i])
	}
}

// scriptCall can be repeated: a call that has run has changed what it checks.
func (f *idSets) scriptCall(ch *change) *redispipe.Command {
	g := ch.group
	args := append(redispipe.ScriptArgs(nil), &ch.key, &g.claimsKey)
	for _, set := range slices.Backward(g.sets) {
		args = append(args, &set.key)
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
	ch.files.LoadScript(redispipe.Repeatable|redispipe.Durable, &ch.state, ch.key, addToSetsScript, 2+len(g.sets), args)
	return &ch.files
}

func addToSetsResult(call *redispipe.Command) (total driver.Usage, err error) {
	fields, _ := call.Reply().([]any)
	switch {
	case call.Failure() != nil:
		return total, call.Failure()
	case call.Reply() == scriptChanged && call.Unknown() != nil:
		return total, redispipe.UnknownForNow(errChanged)
	case call.Reply() == scriptChanged:
		return total, redispipe.Unavailable(errChanged)
	case len(fields) != 2:
		return total, strangeReply(call)
	}
	return parseUsage(call.Key(), fields)
}
