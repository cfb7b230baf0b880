package redispipe_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/goredis"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

func newPipe(t *testing.T, proxy *redistest.Proxy) *redispipe.Pipe {
	p := redispipe.New(goredis.Wrap(proxy.Client()), redispipe.Options{Logger: quotatest.Quiet})
	t.Cleanup(func() { assert.NoError(t, p.Close()) })
	return p
}

func TestOnlyWhatIsRepeatableIsSentAgainAfterALostReply(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	once, again := redispipe.NewCommand(redispipe.Once, "incr", "once"), redispipe.NewCommand(redispipe.Repeatable, "incr", "again")
	follower := redispipe.NewCommand(redispipe.Follows, "get", "again")
	proxy.LoseReplyTo("incr")
	newPipe(t, proxy).Run(t.Context(), []*redispipe.Command{once, again, follower})

	require.ErrorIs(t, once.Failure(), quota.ErrOutcomeUnknown)
	assert.Equal(t, "1", server.Admin.Get(t.Context(), "once").Val())
	require.NoError(t, again.Failure())
	assert.Equal(t, "2", follower.Reply())
}

func TestACancelledCommandIsNeverSent(t *testing.T) {
	server := redistest.Start(t)
	p := newPipe(t, redistest.StartProxy(server))
	for _, cancelFirst := range []bool{true, false} {
		var (
			state redispipe.SendState
			c     redispipe.Command
		)
		c.Load(redispipe.Once, &state, "k", []any{"incr", "k"})
		if cancelFirst {
			require.True(t, state.Cancel())
		}
		p.Run(t.Context(), []*redispipe.Command{&c})
		assert.Equal(t, cancelFirst, state.Cancel())
		assert.Equal(t, !cancelFirst, c.MayHaveRun())
	}
	assert.Equal(t, "1", server.Admin.Get(t.Context(), "k").Val())
}

func TestRefusalsAreClassified(t *testing.T) {
	server := redistest.Start(t)
	server.Do("mset", "word", "many", "full", int64(math.MaxInt64))
	server.Do("sadd", "set", 1)
	p := newPipe(t, redistest.StartProxy(server))
	for key, want := range map[string]error{"word": quota.ErrCorrupt, "set": quota.ErrCorrupt, "full": quota.ErrOverflow, "new": nil} {
		require.ErrorIs(t, p.Call(t.Context(), redispipe.NewCommand(redispipe.Once, "incr", key)), want, key)
	}
	require.NoError(t, p.Close())
	require.ErrorIs(t, p.Call(t.Context(), redispipe.NewCommand(redispipe.Once, "incr", "new")), quota.ErrClosed)
}
