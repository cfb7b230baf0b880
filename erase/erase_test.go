package erase_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota"
	"github.com/quota/quota/erase"
	"github.com/quota/quota/internal/testing/clocktest"
	"github.com/quota/quota/internal/testing/quotatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/leveldbstore"
	"github.com/quota/quota/memstore"
	"github.com/quota/quota/offline"
)

func TestMain(m *testing.M) { quotatest.Main(m) }

// Each of these users would match another as a glob, a prefix or an escaped key.
var lookalikes = []string{
	"al*", "al", "alice", "a?", "a[l]", `a\l`, `a\`, "*", "a{b}", "b", "a", "{a%7Bb%7D", "a%7Bb%7D", "a}_20260301", "al}:e:x", "AL", "al ", "2:al", "用户",
}

func memory(t *testing.T) quota.Store {
	store, err := memstore.New(nil)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

func levelDB(t *testing.T, dir string, now func() time.Time) quota.Store {
	store, err := leveldbstore.Open(dir, &leveldbstore.Options{Now: now, SweepEvery: -1})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, store.Close()) })
	return store
}

// fill gives user every kind of thing that a store keeps.
func fill(t *testing.T, store quota.Store, user string) {
	s, ctx := quotatest.On(t, store), t.Context()
	require.NoError(t, s.Send(ctx, user, "event").Err)
	named, err := s.ReserveAs(ctx, user, "upload", quotatest.Upload, 0)
	require.NoError(t, err)
	_, err = named.Commit(ctx, quotatest.Upload)
	require.NoError(t, err)
	for range 2 {
		_, err = s.Reserve(ctx, user, quotatest.Upload)
		require.NoError(t, err)
	}
	longAgo := quota.Key{User: user, Day: s.Today().AddDays(-400)}
	require.NoError(t, store.Correct(ctx, []quota.Correction{{Key: longAgo, New: quotatest.Upload}})[0])
	if shared, ok := store.(quota.ShareStore); ok {
		require.NoError(t, shared.PutShares(ctx, []quota.Share{{Key: longAgo, Source: "other", Usage: quotatest.Upload}}))
	}
}

// traces counts what the contract of a store shows of each user.
func traces(t *testing.T, store quota.Store) map[string]int {
	found, ctx := map[string]int{}, t.Context()
	require.NoError(t, store.Scan(ctx, quota.Day{}, quota.Day{}, func(page []quota.Counter) error {
		for _, c := range page {
			found[c.User]++
		}
		return nil
	}))
	require.NoError(t, store.ScanIDs(ctx, func(page []quota.SeenID) error {
		for _, id := range page {
			found[id.User]++
		}
		return nil
	}))
	now := clocktest.New().Now()
	for _, user := range lookalikes {
		standing, err := store.Standing(ctx, quota.Window{User: user, From: quota.DayOf(now), To: quota.DayOf(now), Now: now})
		if require.NoError(t, err); len(standing.Holds) > 0 {
			found[user] += len(standing.Holds)
		}
	}
	return found
}

func mustErase(t *testing.T, store quota.Store, user string, opts erase.Options) erase.Report {
	t.Helper()
	report, err := erase.User(t.Context(), store, user, &opts)
	require.NoError(t, err)
	return report
}

// erasesExactly leaves no user in the store.
func erasesExactly(t *testing.T, store quota.Store, rdb redis.UniversalClient) {
	shared := store.(quota.ShareStore)
	require.NoError(t, shared.PutRecord(t.Context(), "al", "kept", true))
	for _, user := range lookalikes {
		fill(t, store, user)
	}
	want, all := traces(t, store), erase.Report{Count: erase.Count{Counters: 2, IDs: 4, Holds: 2, Records: 2}}
	dry, apply := erase.Options{Redis: rdb}, erase.Options{Redis: rdb, Apply: true}
	for _, user := range lookalikes {
		require.Equal(t, all, mustErase(t, store, user, dry), user)
		require.Equal(t, all, mustErase(t, store, user, apply), user)
		delete(want, user)
		require.Equal(t, want, traces(t, store), user)
		require.Zero(t, mustErase(t, store, user, apply), user)
	}
	s := quotatest.On(t, store)
	assert.Equal(t, quota.Result{Total: quotatest.Upload}, s.Send(t.Context(), "al", "event"), "the user starts afresh")
	mustErase(t, store, "al", apply)

	records, err := shared.Records(t.Context())
	require.NoError(t, err)
	assert.Equal(t, map[string]string{"al": "kept"}, records)
	require.NoError(t, shared.PutRecord(t.Context(), "al", "", true))
}

func TestInMemory(t *testing.T)  { erasesExactly(t, memory(t), nil) }
func TestInLevelDB(t *testing.T) { erasesExactly(t, levelDB(t, t.TempDir(), nil), nil) }

func TestInRedis(t *testing.T) {
	quotatest.InBothModes(t, func(t *testing.T, opts quota.RedisOptions) {
		server := redistest.Start(t)
		rdb := server.Client()
		if !opts.Scripts {
			rdb = redistest.Dial(t, server.Restricted())
		}
		for _, opts.Prefix = range []string{"", "q", "qq:", "q*:x"} {
			fill(t, quotatest.RedisStore(t, rdb, opts), "al")
		}
		others := server.Admin.Keys(t.Context(), "*").Val()
		opts.Prefix = "q*:"
		erasesExactly(t, quotatest.RedisStore(t, rdb, opts), rdb)
		assert.ElementsMatch(t, others, server.Admin.Keys(t.Context(), "*").Val())
	})
}

func TestInACluster(t *testing.T) {
	cluster := redistest.StartCluster(t, 3, 0)
	rdb := cluster.Client()
	store, nodes := quotatest.RedisStore(t, rdb, quota.RedisOptions{Prefix: "q:"}), cluster.Nodes()
	erasesExactly(t, store, rdb)

	fill(t, store, "al")
	slot, owner := cluster.Slot("{al}")
	move := redistest.BeginMove(slot, nodes[owner], nodes[(owner+1)%3])
	_, err := erase.User(t.Context(), store, "al", &erase.Options{Redis: rdb, Apply: true})
	require.ErrorContains(t, err, "slots are moving")
	for _, key := range nodes[owner].Admin.Keys(t.Context(), "*").Val() {
		move.Key(key)
	}
	move.Finish()
	cluster.AwaitAgreement()
	mustErase(t, store, "al", erase.Options{Redis: rdb, Apply: true}) // whose map of slots is old
	for _, node := range nodes {
		assert.Zero(t, node.Admin.DBSize(t.Context()).Val())
	}
}

func TestKeysOfOtherKinds(t *testing.T) {
	server := redistest.Start(t)
	store := quotatest.RedisStore(t, server.Admin, quota.RedisOptions{})
	server.Do("hset", "{u}:profile", "name", "U")
	server.Do("set", "{u}:newer:1", "1", "ex", 3600)
	server.Do("set", "{u}_20260301", "damaged, and without an expiry")
	server.Do("set", "cart:{u}", "1", "ex", 3600)

	opts := erase.Options{Redis: server.Admin, Apply: true, KeepUnknown: true}
	report := mustErase(t, store, "u", opts)
	assert.Equal(t, erase.Count{Counters: 1}, report.Count)
	assert.ElementsMatch(t, []string{"{u}:profile", "{u}:newer:1"}, report.Kept.Names)

	opts.KeepUnknown = false
	assert.Equal(t, erase.Report{
		Unknown: erase.Keys{Count: 1, Names: []string{"{u}:newer:1"}}, Kept: erase.Keys{Count: 1, Names: []string{"{u}:profile"}},
	}, mustErase(t, store, "u", opts))
	assert.ElementsMatch(t, []string{"{u}:profile", "cart:{u}"}, server.Admin.Keys(t.Context(), "*").Val())
}

func TestAnotherProgramsKeysThatLookLikeOursStay(t *testing.T) {
	server := redistest.Start(t)
	store := quotatest.RedisStore(t, server.Admin, quota.RedisOptions{})
	server.Do("set", "{42}:lock:order", "1")
	server.Do("hset", "{42}:holds", "seat", "7A")
	server.Do("set", "{42}:lock:cart", "1", "ex", 3600)
	server.Do("set", "{42}:shares:20260301", "3", "ex", 3600)
	foreign := []string{"{42}:lock:order", "{42}:holds", "{42}:lock:cart", "{42}:shares:20260301"}
	require.NoError(t, quotatest.On(t, store).Send(t.Context(), "42", "event").Err)

	for _, apply := range []bool{false, true} {
		report := mustErase(t, store, "42", erase.Options{Redis: server.Admin, Apply: apply, KeepUnknown: true})
		assert.Equal(t, erase.Count{Counters: 1, IDs: 1}, report.Count)
		assert.ElementsMatch(t, foreign, report.Kept.Names)
	}
	assert.ElementsMatch(t, foreign, server.Admin.Keys(t.Context(), "*").Val())
}

func TestAUserWithManyPagesOfIDs(t *testing.T) {
	server := redistest.Start(t)
	ids := make([]quota.SeenID, 3000)
	for i := range ids {
		ids[i] = quota.SeenID{User: "u", ID: fmt.Sprint(i)}
	}
	for _, store := range []quota.Store{memory(t), levelDB(t, t.TempDir(), nil), quotatest.RedisStore(t, server.Admin, quota.RedisOptions{})} {
		require.NoError(t, store.PutIDs(t.Context(), ids))
		assert.Equal(t, len(ids), mustErase(t, store, "u", erase.Options{Redis: server.Admin, Apply: true}).IDs)
		assert.Empty(t, traces(t, store))
	}
}

func TestLevelDBsDataFilesForgetTheUser(t *testing.T) {
	const user = "Zq8-xK3_vT7" // which compression leaves as it is
	dir, clock := t.TempDir(), clocktest.New()
	store := levelDB(t, dir, clock.Now)
	onDisk := func() bool {
		files, err := filepath.Glob(filepath.Join(dir, "*.l[do][bg]"))
		require.NoError(t, err)
		var all strings.Builder
		for _, file := range files {
			content, _ := os.ReadFile(file) // a compaction may just have removed it
			all.Write(content)
		}
		return strings.Contains(all.String(), user)
	}
	fill(t, store, user)
	fill(t, store, "bob")
	mustErase(t, store, "nobody", erase.Options{Apply: true}) // moves the journal into tables
	clock.Advance(48 * time.Hour)                             // and the ids expire, unswept
	quotatest.On(t, store).MustAdd(user, quotatest.Upload)
	require.True(t, onDisk())
	mustErase(t, store, user, erase.Options{Apply: true})
	servertest.Await(t, "the old files to go", func() error {
		if onDisk() {
			return errors.New("one has the user")
		}
		return nil
	})
}

func TestBehindASwitch(t *testing.T) {
	server, local := redistest.Start(t), levelDB(t, t.TempDir(), nil)
	shared := quotatest.RedisStore(t, server.Admin, quota.RedisOptions{})
	both, err := quota.NewSwitch(local, shared, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet, Timeout: time.Minute})
	require.NoError(t, err)
	defer both.Close()
	fill(t, both, "al")
	fill(t, both, "alice")

	_, err = erase.User(t.Context(), both, "al", &erase.Options{Apply: true})
	require.ErrorIs(t, err, quota.ErrInvalid, "it has no client for Redis")
	require.Contains(t, traces(t, local), "al")

	mustErase(t, both, "al", erase.Options{Redis: server.Admin, Apply: true})
	_, err = both.Sync(t.Context())
	require.NoError(t, err)
	assert.Empty(t, server.Admin.Keys(t.Context(), "{al}*").Val())
	assert.Zero(t, mustErase(t, local, "al", erase.Options{}))
	assert.Contains(t, traces(t, shared), "alice")
}

func TestAUserErasedInRedisOnlyStaysErasedOnTheWayBack(t *testing.T) {
	server, local := redistest.Start(t), levelDB(t, t.TempDir(), nil)
	shared := quotatest.RedisStore(t, server.Admin, quota.RedisOptions{})
	both, err := quota.NewSwitch(local, shared, quota.Both, &quota.SwitchOptions{Logger: quotatest.Quiet, Timeout: time.Minute})
	require.NoError(t, err)
	defer both.Close()
	moveTo := func(modes ...quota.Mode) {
		for _, mode := range modes {
			require.NoError(t, both.SetMode(mode))
		}
	}
	for _, user := range []string{"al", "alice"} {
		require.NoError(t, quotatest.On(t, both).Send(t.Context(), user, "event").Err)
	}
	moveTo(quota.BothRedisFirst, quota.RedisOnly)

	mustErase(t, both, "al", erase.Options{Redis: server.Admin, Apply: true})
	moveTo(quota.BothRedisFirst, quota.Both)
	for _, store := range []quota.Store{local, shared} {
		assert.NotContains(t, traces(t, store), "al")
		assert.Contains(t, traces(t, store), "alice")
	}
}

func TestAnIdleRedisFailsAnErasureOnlyIfItMayHaveTheUser(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	rdb := proxy.Client()
	shared := quotatest.RedisStore(t, rdb, quota.RedisOptions{RetryFor: -1})
	both, err := quota.NewSwitch(levelDB(t, t.TempDir(), nil), shared, quota.LevelDBOnly, &quota.SwitchOptions{Logger: quotatest.Quiet, Timeout: time.Minute})
	require.NoError(t, err)
	defer both.Close()
	withClient, withoutClient := erase.Options{Apply: true, Redis: rdb}, erase.Options{Apply: true}

	mustErase(t, both, "al", withoutClient)
	proxy.SetDown(true)
	mustErase(t, both, "al", withClient)
	proxy.SetDown(false)

	require.NoError(t, quotatest.On(t, both).Send(t.Context(), "al", "event").Err)
	require.NoError(t, both.SetMode(quota.Both))
	servertest.Await(t, "Redis", func() error {
		_, err := both.Sync(t.Context())
		return err
	})
	require.NoError(t, both.SetMode(quota.LevelDBOnly))
	_, err = erase.User(t.Context(), both, "al", &withoutClient)
	require.ErrorContains(t, err, "Options.Redis")
	proxy.SetDown(true)
	_, err = erase.User(t.Context(), both, "al", &withClient)
	require.ErrorContains(t, err, "the store that is idle")
}

func TestInOfflineMode(t *testing.T) {
	server := redistest.Start(t)
	proxy := redistest.StartProxy(server)
	remote := quotatest.RedisStore(t, proxy.Client(), quota.RedisOptions{RetryFor: -1})
	store, err := offline.New(remote, levelDB(t, t.TempDir(), nil), &offline.Options{Logger: quotatest.Quiet})
	require.NoError(t, err)
	defer store.Close()
	s, opts := quotatest.On(t, store), erase.Options{Redis: server.Admin, Apply: true}
	fill(t, store, "al")
	fill(t, store, "alice")

	proxy.SetDown(true)
	require.NoError(t, s.Send(t.Context(), "al", "while away").Err)
	_, err = erase.User(t.Context(), store, "al", &opts)
	require.ErrorIs(t, err, offline.ErrPending)
	proxy.SetDown(false)
	require.NoError(t, store.Flush(t.Context()))
	assert.Positive(t, mustErase(t, store, "al", opts).Records)
	assert.Zero(t, mustErase(t, store, "al", opts))
	assert.Empty(t, server.Admin.Keys(t.Context(), "{al}*").Val())

	proxy.SetDown(true)
	assert.Zero(t, s.MustGet("al"), "its last known value is gone too")
	assert.Equal(t, quotatest.Uploads(2), s.MustGet("alice"))
}

func TestWhatCannotBeErasedIsAnError(t *testing.T) {
	_, err := erase.User(t.Context(), memory(t), "", nil)
	require.ErrorIs(t, err, quota.ErrInvalid)
	_, err = erase.User(t.Context(), struct{ quota.Store }{memory(t)}, "u", nil)
	require.ErrorContains(t, err, "no method Erase or Unwrap")
}
