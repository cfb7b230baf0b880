package redisids

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/compactid"
	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/redis/rediscounter"
	"github.com/quota/quota/internal/redis/redisexpiry"
	"github.com/quota/quota/internal/redis/redispipe"
	"github.com/quota/quota/internal/testing/redistest"
)

func inBothModes(t *testing.T, test func(*testing.T, *Sets, *redistest.Server)) {
	for _, scripts := range []bool{false, true} {
		t.Run(fmt.Sprint("scripts=", scripts), func(t *testing.T) {
			server := redistest.Start(t)
			pipe := redispipe.New(server.Client(), redispipe.Options{Logger: slog.Default()})
			t.Cleanup(func() { assert.NoError(t, pipe.Close()) })
			keeper := &redisexpiry.Keeper{Pipe: pipe}
			test(t, &Sets{
				Keeper: keeper, Counters: rediscounter.New(keeper, time.Hour, scripts), TTL: time.Hour, Scripts: scripts,
				CounterKey: func(driver.Key) string { return "counter" },
				BucketKeys: func(Bucket) (set, claims string) { return "ids", "claims" },
			}, server)
		})
	}
}

func ref(n int) Ref {
	digest := sha256.Sum256([]byte(strconv.Itoa(n)))
	return Ref{"u", compactid.New(1, digest[:])}
}

// uploads returns writes of one byte, with the ids from first up to end.
func uploads(first, end int) (writes []Write) {
	for n := first; n < end; n++ {
		writes = append(writes, Write{Key: driver.Key{User: "u"}, ID: ref(n).ID, Delta: driver.Usage{Files: 1, Bytes: 1}})
	}
	return writes
}

func TestAHeavyUsersSetsStaySmallAndAParentOutlivesItsChildren(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Sets, server *redistest.Server) {
		const step, ids = 400, 12_000
		for end := step; end <= ids; end += step {
			first := max(0, end-2*step)
			for i, result := range s.Apply(t.Context(), uploads(first, end)) {
				require.NoError(t, result.Err)
				require.Equal(t, first+i < end-step, result.Duplicate)
			}
		}
		assert.Equal(t, strconv.Itoa(ids), server.Admin.HGet(t.Context(), "counter", rediscounter.BytesField).Val())

		keys := server.Admin.Keys(t.Context(), "ids:*").Val()
		require.GreaterOrEqual(t, len(keys), ids/capacity)
		for _, key := range keys {
			assert.Equal(t, "intset", server.Admin.ObjectEncoding(t.Context(), key).Val())
			root := server.Admin.PTTL(t.Context(), "ids").Val()
			life := server.Admin.PTTL(t.Context(), key).Val()
			assert.Positive(t, life)
			assert.LessOrEqual(t, life, root)
		}
	})
}

func TestOnlyTheWriteThatOverflowsIsRefused(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Sets, _ *redistest.Server) {
		writes := uploads(0, 3)
		writes[1].Delta.Bytes = math.MaxInt64
		results := s.Apply(t.Context(), writes)
		require.ErrorIs(t, results[1].Err, driver.ErrOverflow)
		assert.Equal(t, driver.Result{Total: driver.Usage{Files: 2, Bytes: 2}}, results[2])

		states, err := s.Find(t.Context(), []Ref{ref(0), ref(1), ref(2)})
		require.NoError(t, err)
		assert.Equal(t, []driver.IDState{driver.IDCounted, driver.IDAbsent, driver.IDCounted}, states)
	})
}

func TestCopiedIDsNeverCountAgain(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Sets, _ *redistest.Server) {
		require.NoError(t, s.Put(t.Context(), []Seen{{Ref: ref(0), TTL: time.Hour}, {Ref: ref(1), TTL: time.Hour}}))
		require.NoError(t, s.Put(t.Context(), []Seen{{Ref: ref(1), TTL: time.Hour, Unsure: true}}))

		results := s.Apply(t.Context(), uploads(0, 3))
		assert.Equal(t, driver.Result{Duplicate: true}, results[0])
		require.ErrorIs(t, results[1].Err, driver.ErrOutcomeUnknown)
		assert.Equal(t, driver.Result{Total: driver.Usage{Files: 1, Bytes: 1}}, results[2])
	})
}

func TestOnlyClaimsAheadOfOursHoldAnID(t *testing.T) {
	ours := newEntry(kindClaim, []int64{1, 2, 3, 4})
	l := lot{hashes: hashesOf(ours), states: make([]state, 4), claim: ours, claims: []any{
		newEntry(kindClaim, []int64{1}), ours, newEntry(kindClaim, []int64{2}), newEntry(kindUnsure, []int64{3}),
	}}
	l.takeClaims()
	require.NoError(t, l.err)
	assert.Equal(t, []state{claimed, absent, unsure, absent}, l.states)

	l.claims = l.claims[:1]
	l.takeClaims()
	assert.ErrorIs(t, l.err, errClaimLost)
}
