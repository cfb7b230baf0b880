package reaper

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

// members fill two pages, whatever the pace.
const members = 40

// plant leaves the server with just the set "k", marked and due.
func plant(t *testing.T, server *redistest.Server) {
	server.Do("flushall")
	fill(t, server.Admin, "set", "k", members)
	mustMark(t, newReaper(t, server.Admin, nil), "k", past)
}

func remake(server *redistest.Server) {
	server.Do("del", "k")
	server.Do("sadd", "k", "new")
}

func requireOnlyNewKey(t *testing.T, server *redistest.Server) {
	t.Helper()
	require.Equal(t, []string{"k"}, keys(t, server.Admin, "*"))
	require.Equal(t, []string{"new"}, server.Admin.SMembers(t.Context(), "k").Val())
}

// Each pair of a command before which the key is made anew, and one at which
// the worker dies, must end with the new key and nothing else.
func TestRemadeKeySurvivesEveryInterleaving(t *testing.T) {
	server := redistest.Start(t)
	heir := newReaper(t, server.Admin, nil)
	var sent, remakeAt, dieAt int
	rdb := server.Client()
	rdb.AddHook(hook(func(redis.Cmder) error {
		if sent++; sent > dieAt {
			return assert.AnError
		}
		require.Contains(t, []int64{0, 1, members}, server.Admin.SCard(t.Context(), "k").Val(), "a reader saw part of the key")
		if sent == remakeAt {
			remake(server)
		}
		return nil
	}))
	worker := newReaper(t, rdb, &Options{Paged: true})

	for range 2 { // the first also opens connections
		plant(t, server)
		sent, dieAt = 0, 1000
		require.Equal(t, 1, sweep(t, worker))
	}
	steps := sent
	for remakeAt = 1; remakeAt <= steps; remakeAt++ {
		for dieAt = remakeAt; dieAt <= steps; dieAt++ {
			plant(t, server)
			sent = 0
			_, _ = worker.Sweep(t.Context()) // fails if it dies before its end
			require.GreaterOrEqual(t, sent, remakeAt)
			lapse(t, server.Admin)
			sweep(t, heir)
			requireOnlyNewKey(t, server)
		}
	}
}

func TestChangedKeyIsNotEvenMoved(t *testing.T) {
	server := redistest.Start(t)
	rdb := server.Client()
	rdb.AddHook(before("renamenx", 1, func() { t.Error("the key was renamed") }))
	for _, change := range [][]any{
		{"persist", "k"}, {"expire", "k", 4 * 24 * 3600}, {"sunionstore", "k", "k"}, {"set", "k", "text"},
	} {
		plant(t, server)
		server.Do(change...)
		assert.Zero(t, sweep(t, newReaper(t, rdb, nil)))
		assert.Equal(t, []string{"k"}, keys(t, server.Admin, "*"), change)
	}
}

func TestUnmarkWaitsForTheWorker(t *testing.T) {
	server := redistest.Start(t)
	plant(t, server)
	rdb := server.Client()
	rdb.AddHook(before("renamenx", 1, func() {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		kept, err := newReaper(t, server.Admin, nil).Unmark(ctx, "k")
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.False(t, kept)
	}))
	assert.Equal(t, 1, sweep(t, newReaper(t, rdb, nil)))
}

func TestUnmarkBeatsAWorkerThatOutsleptItsLock(t *testing.T) {
	server := redistest.Start(t)
	plant(t, server)
	rdb := server.Client()
	rdb.AddHook(before("renamenx", 1, func() {
		lapse(t, server.Admin)
		kept, err := newReaper(t, server.Admin, nil).Unmark(t.Context(), "k")
		assert.NoError(t, err)
		assert.True(t, kept)
	}))
	assert.Zero(t, sweep(t, newReaper(t, rdb, nil)))
	assert.EqualValues(t, members, server.Admin.SCard(t.Context(), "k").Val())
}

func TestKeyThatCannotGoBackIsKeptAndReported(t *testing.T) {
	server := redistest.Start(t)
	plant(t, server)
	rdb := server.Client()
	rdb.AddHook(before("renamenx", 1, func() { remake(server) }))
	rdb.AddHook(before("renamenx", 2, func() { server.Do("sadd", "k", "newer") }))
	var log strings.Builder
	r := newReaper(t, rdb, &Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	assert.Zero(t, sweep(t, r))
	lapse(t, server.Admin)
	assert.Zero(t, sweep(t, r))

	held := keys(t, server.Admin, "reaper:*")
	require.Len(t, held, 1)
	assert.Contains(t, log.String(), "kept_as="+held[0])
	assert.Equal(t, []string{"new"}, rdb.SMembers(t.Context(), held[0]).Val())
	assert.Equal(t, []string{"newer"}, rdb.SMembers(t.Context(), "k").Val())
}

func TestLostReplyNeverCostsTheNextKey(t *testing.T) {
	sweepOnce := func(r *Reaper) error { _, err := r.Sweep(t.Context()); return err }
	deleteKey := func(r *Reaper) error { _, err := r.Delete(t.Context(), "k"); return err }
	markKey := func(r *Reaper) error { _, err := r.Mark(t.Context(), "k", past); return err }
	server := redistest.Start(t)
	for _, tc := range []struct {
		lost     string
		paged    bool
		call     func(*Reaper) error
		succeeds bool
	}{
		{lost: "set", call: sweepOnce, succeeds: true},
		{lost: "renamenx", call: sweepOnce},
		{lost: "spop", paged: true, call: sweepOnce, succeeds: true},
		{lost: "unlink", call: deleteKey},
		{lost: "renamenx", paged: true, call: deleteKey},
		{lost: "pexpireat", call: markKey},
	} {
		plant(t, server)
		rdb := redistest.Dial(t, losingReply(server.Addr, tc.lost, func() { remake(server) }))
		err := tc.call(newReaper(t, rdb, &Options{Paged: tc.paged}))
		assert.Equal(t, tc.succeeds, err == nil, "%s: %v", tc.lost, err)
		assert.Empty(t, keys(t, server.Admin, "reaper:lock:*"), tc.lost)
		lapse(t, server.Admin)
		sweep(t, newReaper(t, server.Admin, nil))
		requireOnlyNewKey(t, server)
	}
}
