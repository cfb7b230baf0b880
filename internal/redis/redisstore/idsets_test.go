package redisstore

import (
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/driver"
	"github.com/quota/quota/internal/testing/redistest"
)

func TestAHeavyUsersSetsStaySmallAndAParentOutlivesItsChildren(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Store, server *redistest.Server) {
		const step, ids = 400, 12_000
		for end := step; end <= ids; end += step {
			first := max(0, end-2*step)
			for i, result := range s.Apply(t.Context(), uploads(first, end)) {
				require.NoError(t, result.Err)
				require.Equal(t, first+i < end-step, result.Duplicate)
			}
		}
		assert.Equal(t, strconv.Itoa(ids), server.Admin.HGet(t.Context(), counterOfU, BytesField).Val())

		keys := server.Admin.Keys(t.Context(), "u:i:1:*").Val()
		require.GreaterOrEqual(t, len(keys), ids/capacity)
		for _, key := range keys {
			assert.Equal(t, "intset", server.Admin.ObjectEncoding(t.Context(), key).Val())
			root := server.Admin.PTTL(t.Context(), "u:i:1").Val()
			life := server.Admin.PTTL(t.Context(), key).Val()
			assert.Positive(t, life)
			assert.LessOrEqual(t, life, root)
		}
	})
}

func TestOnlyTheWriteThatOverflowsIsRefused(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Store, _ *redistest.Server) {
		writes := uploads(0, 3)
		writes[1].Delta.Bytes = math.MaxInt64
		results := s.Apply(t.Context(), writes)
		require.ErrorIs(t, results[1].Err, driver.ErrOverflow)
		assert.Equal(t, driver.Result{Total: driver.Usage{Files: 2, Bytes: 2}}, results[2])

		states, err := s.FindIDs(t.Context(), []driver.UserID{compact(0), compact(1), compact(2)})
		require.NoError(t, err)
		assert.Equal(t, []driver.IDState{driver.IDCounted, driver.IDAbsent, driver.IDCounted}, states)
	})
}

func TestCopiedIDsNeverCountAgain(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Store, _ *redistest.Server) {
		require.NoError(t, s.PutIDs(t.Context(), []driver.SeenID{{UserID: compact(0), TTL: time.Hour}, {UserID: compact(1), TTL: time.Hour}}))
		require.NoError(t, s.PutIDs(t.Context(), []driver.SeenID{{UserID: compact(1), TTL: time.Hour, Unknown: true}}))

		results := s.Apply(t.Context(), uploads(0, 3))
		assert.Equal(t, driver.Result{Duplicate: true}, results[0])
		require.ErrorIs(t, results[1].Err, driver.ErrOutcomeUnknown)
		assert.Equal(t, driver.Result{Total: driver.Usage{Files: 1, Bytes: 1}}, results[2])
	})
}

func TestOnlyClaimsAheadOfOursHoldAnID(t *testing.T) {
	ours := newEntry(entryClaim, []int64{1, 2, 3, 4})
	g := idGroup{hashes: hashesOf(ours), states: make([]idState, 4), claim: ours, claims: []any{
		newEntry(entryClaim, []int64{1}), ours, newEntry(entryClaim, []int64{2}), newEntry(entryUnknown, []int64{3}),
	}}
	g.takeClaims()
	require.NoError(t, g.err)
	assert.Equal(t, []idState{claimed, absent, unknown, absent}, g.states)

	g.claims = g.claims[:1]
	g.takeClaims()
	assert.ErrorIs(t, g.err, errClaimLost)
}

func TestWritesOfOneBucketCountOnTheirOwnDays(t *testing.T) {
	inBothModes(t, func(t *testing.T, s *Store, server *redistest.Server) {
		writes := uploads(0, 3)
		writes[1].Day++
		for _, result := range s.Apply(t.Context(), writes) {
			require.NoError(t, result.Err)
		}
		assert.Equal(t, driver.Usage{Files: 2, Bytes: 2}, usageOn(t, server))
	})
}
