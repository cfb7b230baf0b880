package ingest

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
)

// inBubble gives a test a store, and a clock on which pauses take no time.
func inBubble(t *testing.T, test func(t *testing.T, store quota.Store)) {
	synctest.Test(t, func(t *testing.T) { test(t, newStore(t)) })
}

// downFor is a store that turns writes away for a time, from its second batch on.
func downFor(store quota.Store, outage time.Duration) quota.Store {
	var since time.Time
	return intercepted{store, func(ctx context.Context, writes []quota.Write) []quota.Result {
		if since.IsZero() {
			since = time.Now()
		} else if time.Since(since) < outage {
			return failAll(writes, quota.ErrUnavailable)
		}
		return store.Apply(ctx, writes)
	}}
}

func TestFilesWaitOutAnOutageWithinTheirPatience(t *testing.T) {
	inBubble(t, func(t *testing.T, store quota.Store) {
		path := writeFile(t, header+strings.Repeat(",a,2026-03-01,1\n", batchRecords+2))

		j := newJob(t, downFor(store, time.Hour), nil, Options{})
		start := time.Now()
		require.ErrorIs(t, j.Files(t.Context(), path), quota.ErrUnavailable)
		assert.InDelta(t, defaultRetryFor, time.Since(start), float64(storeBackoff.Longest))
		assert.Empty(t, j.rejects)

		require.NoError(t, newJob(t, downFor(store, 16*time.Second), nil, Options{}).Files(t.Context(), path))
		assert.Equal(t, []string{"a,2026-03-01,2050,2050"}, stored(t, store))
	})
}

func TestFilesDoNotWaitForAStoreThatNeverAnswered(t *testing.T) {
	inBubble(t, func(t *testing.T, store quota.Store) {
		down := intercepted{store, func(_ context.Context, writes []quota.Write) []quota.Result {
			return failAll(writes, quota.ErrUnavailable)
		}}
		start := time.Now()
		require.ErrorIs(t, newJob(t, down, nil, Options{}).Files(t.Context(), "testdata/uploads.csv"), quota.ErrUnavailable)
		assert.Zero(t, time.Since(start))
	})
}

func TestMessagesWaitUntilTheirContextEnds(t *testing.T) {
	inBubble(t, func(t *testing.T, store quota.Store) {
		j := newJob(t, downFor(store, 2*time.Hour), nil, Options{})
		send := func(ctx context.Context, source string) error {
			return j.Messages(ctx, []Message{{source, []byte(`{"user":"a","day":"2026-03-01","bytes":5}`)}})
		}
		require.NoError(t, send(t.Context(), "q@0"))

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		require.ErrorIs(t, send(ctx, "q@1"), context.DeadlineExceeded)
		require.NoError(t, send(t.Context(), "q@1"))
		assert.Equal(t, []string{"a,2026-03-01,2,10"}, stored(t, store))
		assert.Empty(t, j.rejects)
	})
}

func TestLostReplyIsSentAgainOnlyWithAnID(t *testing.T) {
	inBubble(t, func(t *testing.T, store quota.Store) {
		lose := true
		j := newJob(t, intercepted{store, func(ctx context.Context, writes []quota.Write) []quota.Result {
			results := store.Apply(ctx, writes)
			if lose {
				lose, results = false, failAll(writes, quota.ErrOutcomeUnknown)
			}
			return results
		}}, nil, Options{})

		err := j.Stream(t.Context(), "stdin", strings.NewReader(header+"1,a,2026-03-01,1\n,a,2026-03-01,2\n"))
		require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		assert.Equal(t, []string{"a,2026-03-01,2,3"}, stored(t, store))
		require.Len(t, j.rejects, 1)
		assert.Equal(t, 3, j.rejects[0].Line)
		s := j.Summary()
		assert.Equal(t, [3]int64{1, 0, 1}, [3]int64{s.Events, s.Duplicates, s.Unknown})
	})
}

func TestRowsWhoseOutcomeStaysUnknownAreListed(t *testing.T) {
	inBubble(t, func(t *testing.T, store quota.Store) {
		require.NoError(t, store.PutIDs(t.Context(), []quota.SeenID{{User: "a", ID: "2", Unsure: true}}))
		j := newJob(t, store, nil, Options{SkipBad: true})

		err := j.Files(t.Context(), writeFile(t, header+"1,a,2026-03-01,1\n2,a,2026-03-01,2\n3,a,2026-03-01,4\n"))
		require.ErrorIs(t, err, quota.ErrOutcomeUnknown)
		assert.Equal(t, []string{"a,2026-03-01,2,5"}, stored(t, store))
		require.Len(t, j.rejects, 1)
		assert.Equal(t, "2,a,2026-03-01,2", j.rejects[0].Text)
		assert.ErrorIs(t, j.rejects[0].Err, quota.ErrOutcomeUnknown)
	})
}
