package redisids

import (
	"context"
	_ "embed"
	"fmt"
	"slices"

	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redispipe"
)

//go:embed count.lua
var countSource string

var countScript = redispipe.NewScript(rediscounter.ScriptPrelude+countSource, 0)

const scriptChanged = int64(0)

func (c call) countByScript(ctx context.Context, changes []*change) {
	lots := lotsOf(changes)
	c.readClaims(ctx, lots)
	c.readSets(ctx, lots)

	var (
		cmds []*redispipe.Command
		sent []*change
	)
	for _, ch := range changes {
		if c.sum(ch) {
			cmds, sent = append(cmds, c.scriptCall(ch)), append(sent, ch)
		}
	}
	c.Pipe.Run(ctx, cmds)
	for i, ch := range sent {
		ch.takeReply(cmds[i])
	}
}

// scriptCall can be repeated: a call that has run has changed what it checks.
func (c call) scriptCall(ch *change) *redispipe.Command {
	args := append(redispipe.ScriptArgs(nil), &ch.counter, &ch.claimsKey)
	for _, set := range slices.Backward(ch.sets) {
		args = append(args, &set.key)
	}
	var lastClaim any = ""
	if len(ch.claims) > 0 {
		lastClaim = ch.claims[len(ch.claims)-1]
	}
	additions := map[*set][]any{}
	ch.additions(ch.isAbsent, func(set *set, members []any) { additions[set] = members })
	args = append(args, len(additions), &ch.sum.Files, &ch.sum.Bytes, c.Expiry(ch.counter, c.TTL).Millis, &ch.life, lastClaim)
	for _, set := range slices.Backward(ch.sets) {
		args = append(append(args, &set.size, len(additions[set])), additions[set]...)
	}
	cmd := new(redispipe.Command)
	cmd.LoadScript(redispipe.Repeatable|redispipe.Durable, nil, ch.counter, countScript, 2+len(ch.sets), args)
	return cmd
}

func (ch *change) takeReply(cmd *redispipe.Command) {
	reply, _ := cmd.Reply().([]any)
	switch ch.err = cmd.Failure(); {
	case ch.err != nil:
	case cmd.Reply() == scriptChanged && cmd.Doubt() != nil:
		ch.err = redispipe.Unconfirmed(errChanged)
	case cmd.Reply() == scriptChanged:
		ch.err = redispipe.Unavailable(errChanged)
	case len(reply) != 2:
		ch.err = redispipe.Unknown(fmt.Errorf("the script answered %v", cmd.Reply()))
	default:
		ch.total, ch.err = rediscounter.ParseUsage(ch.counter, reply)
	}
}
