package quota_test

import (
	"flag"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
)

// Property tests try the same cases in every run, unless -rapid.seed says otherwise.
func init() { _ = flag.Set("rapid.seed", "20260301") }

// idleClient is for stores that send nothing.
func idleClient(t testing.TB) *redis.Client {
	return redistest.Dial(t, &redis.Options{Addr: "127.0.0.1:0"})
}

var (
	trickyUser = rapid.Map(
		rapid.SliceOfN(rapid.SampledFrom([]string{"{", "}", "%", "%7B", "%7D", "%25", "_", "a", "*", ":e:", "_20260301"}), 1, 4),
		func(parts []string) string { return strings.Join(parts, "") })
	anyUser = rapid.OneOf(trickyUser, rapid.StringN(1, -1, 256))
	anyDay  = rapid.Map(rapid.IntRange(0, 3652058), func(n int) quota.Day { return quota.DayOf(time.Time{}).AddDays(n) })
)

func TestKeysRoundTripAndNeverCollide(t *testing.T) {
	for _, opts := range []quota.RedisOptions{{}, {Prefix: "q:", DateLayout: time.DateOnly}} {
		store := quotatest.RedisStore(t, idleClient(t), opts)
		rapid.Check(t, func(t *rapid.T) {
			owners := map[string]quota.Key{}
			day := anyDay.Draw(t, "day")
			for _, user := range rapid.SliceOfN(anyUser, 50, 200).Draw(t, "users") {
				key := quota.Key{User: user, Day: day}
				name := store.Key(key)
				parsed, ok := store.ParseKey(name)
				require.True(t, ok, name)
				require.Equal(t, key, parsed)
				if owner, taken := owners[name]; taken {
					require.Equal(t, owner, key)
				}
				owners[name] = key
			}
		})
	}
}

func TestAUsersKeysShareASlot(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 1, 0)
	node := cluster.Primaries[0]
	store := quotatest.RedisStore(t, cluster.Client(), quota.RedisOptions{Prefix: "q:"})
	s := quotatest.On(t, store)
	rapid.Check(t, func(t *rapid.T) {
		node.Do("flushall")
		key := quota.Key{User: anyUser.Draw(t, "user"), Day: anyDay.Draw(t, "day")}
		require.NoError(t, s.Send(t.Context(), key.User, rapid.StringN(1, -1, 256).Draw(t, "id")).Err)
		_, err := s.Reserve(t.Context(), key.User, upload)
		require.NoError(t, err)
		require.NoError(t, store.Correct(t.Context(), []quota.Correction{{Key: key, New: upload}})[0])

		slot, _ := cluster.Slot(store.Key(key))
		require.Equal(t, node.Admin.DBSize(t.Context()).Val(), node.Admin.ClusterCountKeysInSlot(t.Context(), slot).Val())
	})
}

func TestKeysAsStored(t *testing.T) {
	store, day := quotatest.RedisStore(t, idleClient(t), quota.RedisOptions{}), quotatest.Day(t, "2026-03-01")
	for user, want := range map[string]string{
		"42": "{42}_20260301", "100%": "{100%}_20260301", "a}b": "{{a%7Db}_20260301", "{%}": "{{%7B%25%7D}_20260301",
	} {
		assert.Equal(t, want, store.Key(quota.Key{User: user, Day: day}))
	}
	for _, foreign := range []string{
		"", "42_20260301", "x{42}_20260301", "{}_20260301", "{{a}_20260301", "{a{b}_20260301", "{42}_20260230",
		"{42}_20260301x", "{42}:e:x}_20260301", "{42}:holds", "{42}:corrected:20260301", "{\xff}_20260301",
	} {
		_, ok := store.ParseKey(foreign)
		assert.False(t, ok, foreign)
	}
}

func TestRedisOptionsThatCannotWork(t *testing.T) {
	for _, opts := range []quota.RedisOptions{
		{Prefix: "{q}"}, {DateLayout: "yyyymmdd"}, {DateLayout: "0102"}, {DateLayout: "200612"},
		{TTL: -1}, {TTL: time.Microsecond}, {TTLSpread: -1}, {WaitReplicas: -1}, {WaitTimeout: -1},
	} {
		_, err := quota.NewRedisStore(idleClient(t), &opts)
		require.ErrorIs(t, err, quota.ErrInvalid, "%+v", opts)
	}
	_, err := quota.NewRedisStore(nil, nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
}
