package quota_test

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/leveldbstore"
)

func TestRedisDataOfVersion1(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		server.Load("testdata/v1/redis.jsonl")
		checkVersion1(t, quotatest.RedisStore(t, server.Client(), opts))
	})
}

func TestRedisDataOfANewerFormatIsRefused(t *testing.T) {
	server := redistest.Start(t)
	store := quotatest.RedisStore(t, server.Client(), quota.RedisOptions{Prefix: "app:"})
	require.NoError(t, store.CheckFormat(t.Context()))

	server.Do("mset", "app:quota:format-version", "1", "quota:format-version", "2")
	require.NoError(t, store.CheckFormat(t.Context()), "another prefix has its own format")

	server.Do("set", "app:quota:format-version", "2")
	err := store.CheckFormat(t.Context())
	require.ErrorContains(t, err, `format "2", and this version of quota reads format 1: upgrade quota`)
	assert.NotErrorIs(t, err, quota.ErrUnavailable)
}

func TestLevelDBDataOfVersion1(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1/leveldb")))
	store, err := leveldbstore.Open(dir, &leveldbstore.Options{MustExist: true, Now: clocktest.New().Now})
	require.NoError(t, err)
	defer store.Close()
	checkVersion1(t, store)
}

// checkVersion1 expects what both stores in testdata/v1 hold.
func checkVersion1(t *testing.T, store quota.Store) {
	s, total := quotatest.On(t, store), usage(2, 1<<53+1)
	key, found := quota.Key{User: "42", Day: s.Today()}, map[quota.Key]quota.Usage{}
	require.NoError(t, store.Scan(t.Context(), quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			found[c.Key] = c.Usage
			quotatest.AssertTTL(t, quota.DefaultTTL, c.TTL)
		}
		return nil
	}))
	assert.Equal(t, map[quota.Key]quota.Usage{key: total, {User: "a}b", Day: s.Today().AddDays(-1)}: uploads(-1)}, found)

	for _, id := range []string{"counted", "scripted"} {
		assert.Equal(t, quota.Result{Total: total, Duplicate: true}, s.Send(t.Context(), "42", id))
	}
	require.ErrorIs(t, s.Send(t.Context(), "42", "unsure").Err, quota.ErrOutcomeUnknown)

	standing, err := store.Standing(t.Context(), quota.Window{User: "42", From: key.Day, To: key.Day, Now: s.Now()})
	require.NoError(t, err)
	until := time.UnixMilli(s.Now().Add(5 * time.Minute).UnixMilli())
	assert.Equal(t, []quota.Hold{{ID: "HOLD", Day: key.Day, Amount: usage(1, 500), Until: until}}, standing.Holds)

	require.ErrorIs(t, store.Correct(t.Context(), []quota.Correction{{Key: key, Old: upload}})[0], quota.ErrConflict)
}
