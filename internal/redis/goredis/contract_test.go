package goredis

// Each test checks one thing that this package assumes of go-redis, and that go-redis
// does not promise. The name of a test that fails after an upgrade says which.

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

type sender struct{ revise, beginSend func() bool }

func (s sender) Revise() bool    { return s.revise == nil || s.revise() }
func (s sender) BeginSend() bool { return s.beginSend == nil || s.beginSend() }

type outcome struct {
	sent  bool
	reply any
	err   error
}

func linkTo(t *testing.T, rdb redis.UniversalClient, key string) *Link {
	client := Wrap(rdb)
	server, err := client.ServerFor(t.Context(), key)
	require.NoError(t, err)
	return client.Link(server)
}

// send runs commands as one pipeline.
func send(link *Link, s Sender, commands ...[]any) []outcome {
	var p Pipeline
	cmds := make([]Cmd, len(commands))
	for i, args := range commands {
		cmds[i].Load(s, args)
		p.Add(&cmds[i])
	}
	err := link.Exec(&p, 0)
	outcomes := make([]outcome, len(cmds))
	for i := range cmds {
		o := &outcomes[i]
		o.sent, o.reply, o.err = cmds[i].Outcome(err)
	}
	return outcomes
}

func incr() []any { return []any{"incrby", "k", 1} }

func TestGoRedisDoesNotResendACommandThatSaysNoRetry(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	proxy.LoseReplyTo("incrby")
	got := send(linkTo(t, proxy.Client(), "k"), nil, incr())[0]
	assert.True(t, got.sent)
	assert.Equal(t, NoAnswer, Classify(got.err))
	require.NotErrorIs(t, got.err, errResent, "only the gate stopped it")
	assert.Equal(t, "1", server.Admin.Get(t.Context(), "k").Val())
}

func TestGoRedisEncodesAnArgumentOnlyOnceItHasAConnection(t *testing.T) {
	proxy := redistest.StartProxy(redistest.Start(t))
	proxy.SetDown(true)
	got := send(linkTo(t, proxy.Client(), "k"), nil, incr())[0]
	assert.False(t, got.sent)
	assert.Error(t, got.err)
}

func TestGoRedisReadsTheArgumentsAfterItHasDialed(t *testing.T) {
	server := redistest.Start(t)
	rdb := server.Client()
	notConnected := func() bool { return rdb.PoolStats().Misses+pipelineMisses(rdb) == 0 }
	got := send(linkTo(t, rdb, "k"), sender{revise: notConnected}, incr())[0]
	assert.False(t, got.sent)
	assert.Zero(t, server.Admin.Exists(t.Context(), "k").Val())
}

func pipelineMisses(rdb *redis.Client) uint32 {
	if stats := rdb.PoolStats().PipelineStats; stats != nil {
		return stats.Misses
	}
	return 0
}

func TestGoRedisSendsNothingMoreAfterAnArgumentThatCannotBeEncoded(t *testing.T) {
	server := redistest.Start(t)
	for _, got := range send(linkTo(t, server.Client(), "k"), sender{beginSend: func() bool { return false }}, incr(), incr()) {
		assert.False(t, got.sent)
		assert.ErrorIs(t, got.err, ErrWithdrawn)
	}
	assert.Zero(t, server.Admin.Exists(t.Context(), "k").Val())
}

func TestGoRedisEncodesPointersToStringsAndIntegers(t *testing.T) {
	key, field, n := "k", "f", int64(7)
	got := send(linkTo(t, redistest.Start(t).Client(), key), nil, []any{"hincrby", &key, &field, &n})[0]
	assert.Equal(t, outcome{true, n, nil}, got)
}

func TestGoRedisGivesEachCommandOfAPipelineItsOwnReply(t *testing.T) {
	got := send(linkTo(t, redistest.Start(t).Client(), "k"), nil, incr(), []any{"hincrby", "k", "f", 1}, []any{"get", "none"}, incr())
	assert.Equal(t, outcome{true, int64(1), nil}, got[0])
	assert.Equal(t, WrongType, Classify(got[1].err))
	assert.Equal(t, outcome{true, nil, nil}, got[2])
	assert.Equal(t, outcome{true, int64(2), nil}, got[3])
}

func TestGoRedisKeepsTheRepliesThatCameBeforeABreak(t *testing.T) {
	proxy := redistest.StartProxy(redistest.Start(t))
	link := linkTo(t, proxy.Client(), "k")
	require.NoError(t, send(link, nil, incr())[0].err)
	proxy.CutReplyAfter(len(":2\r\n"))
	got := send(link, nil, incr(), incr())
	assert.Equal(t, outcome{true, int64(2), nil}, got[0])
	assert.True(t, got[1].sent)
	assert.Equal(t, NoAnswer, Classify(got[1].err))
}

func TestGoRedisDropsAnIdleConnectionThatTheServerClosedAndCountsIt(t *testing.T) {
	server := redistest.Start(t)
	link := linkTo(t, server.Client(), "k")
	require.NoError(t, send(link, nil, incr())[0].err)
	before := link.Generation()
	server.Kill()
	server.Restart()

	var whenWritten uint32
	require.NoError(t, send(link, sender{revise: func() bool {
		whenWritten = link.Generation()
		return true
	}}, incr())[0].err)
	assert.NotEqual(t, before, whenWritten)
}

func TestGoRedisCountsNoConnectionAsStaleWhileItsPoolGrows(t *testing.T) {
	link := linkTo(t, redistest.Start(t).Client(), "k")
	require.NoError(t, send(link, nil, incr())[0].err)
	before := link.Generation()
	inner := func() bool { return send(link, nil, incr())[0].err == nil } // needs a second connection
	require.NoError(t, send(link, sender{beginSend: inner}, incr())[0].err)
	assert.Equal(t, before, link.Generation())
}

func TestGoRedisGivesUpAConnectionOnWhichItCannotEncode(t *testing.T) {
	rdb := redistest.Start(t).Client()
	require.NoError(t, rdb.Ping(t.Context()).Err())
	require.NoError(t, send(linkTo(t, rdb, "k"), nil, incr())[0].err)
	dropIdle(rdb)
	stats := rdb.PoolStats()
	assert.Zero(t, stats.IdleConns)
	if stats.PipelineStats != nil {
		assert.Zero(t, stats.PipelineStats.IdleConns)
	}
}

func TestGoRedisSharesItsPoolWithAViewThatHasOtherTimeouts(t *testing.T) {
	rdb := redistest.Dial(t, &redis.Options{Addr: redistest.Start(t).Addr, ReadTimeout: -1})
	view := bounded(rdb, 0)
	assert.Equal(t, maxSilence, view.Options().ReadTimeout)
	assert.Equal(t, rdb.ClientID(t.Context()).Val(), view.ClientID(t.Context()).Val())
	assert.Greater(t, bounded(rdb, time.Minute).Options().ReadTimeout, time.Minute)
}

// countingHook counts the pipelines of this package that it sees.
type countingHook struct {
	routeHook
	seen *atomic.Int32
}

func (h countingHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if p := pipelineOf(cmds); p != nil && !p.encoding {
			h.seen.Add(1)
		}
		return next(ctx, cmds)
	}
}

func TestGoRedisRunsTheHookThatWasAddedLastInnermost(t *testing.T) {
	rdb := redistest.Start(t).Client()
	var seen atomic.Int32
	rdb.AddHook(countingHook{seen: &seen})
	require.NoError(t, send(linkTo(t, rdb, "k"), nil, incr())[0].err)
	assert.EqualValues(t, 1, seen.Load())
}

func TestGoRedisLetsAHookTakeAClusterPipelineToOneNode(t *testing.T) {
	cluster := redistest.StartCluster(t, 2, 0)
	rdb := cluster.Client()
	var seen atomic.Int32
	rdb.AddHook(countingHook{seen: &seen})
	_, home := cluster.Slot("k")
	other := "a"
	for _, primary := cluster.Slot(other); primary == home; _, primary = cluster.Slot(other) {
		other += "a"
	}
	got := send(linkTo(t, rdb, other), nil, incr())[0]
	assert.EqualValues(t, 1, seen.Load())
	require.Equal(t, Moved, Classify(got.err), "the redirect is ours to follow")
	addr, _ := RedirectAddr(got.err)
	assert.Equal(t, cluster.Nodes()[home].Addr, addr)
}

func TestGoRedisKeepsTheClientOfAnAutoPipelinerInAField(t *testing.T) {
	rdb := redistest.Start(t).Client()
	auto, err := rdb.AutoPipeline()
	require.NoError(t, err)
	assert.Same(t, rdb, Unwrap(auto))
}

func TestGoRedisSaysThatAClientIsClosed(t *testing.T) {
	rdb := redis.NewClient(&redis.Options{Addr: redistest.Start(t).Addr})
	link := linkTo(t, rdb, "k")
	require.NoError(t, rdb.Close())
	got := send(link, nil, incr())[0]
	assert.False(t, got.sent)
	assert.True(t, IsLasting(got.err) && errors.Is(got.err, redis.ErrClosed))
}

func TestAClusterClientFollowsARedirectWhateverACommandSays(t *testing.T) {
	rdb, owner, proxy := redistest.StartCluster(t, 3, 0).Misdirected("k")
	hidden := Wrap(rdb).Link(Server{})

	for name, args := range map[string][]any{"with a gate": incr(), "without one": {"incr", "k"}} {
		owner.Do("set", "k", 0)
		assert.Equal(t, []outcome{{true, int64(1), nil}}, send(hidden, nil, slices.Clone(args)), name)

		proxy.LoseReplyTo(args[0].(string))
		for _, got := range send(hidden, nil, slices.Clone(args), slices.Clone(args)) {
			assert.True(t, got.sent, name)
			assert.Equal(t, NoAnswer, Classify(got.err), name)
		}
	}
}
