package doctor

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/quota/quota"
	"github.com/quota/quota/internal/redis/keyscan"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/reaper"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

const (
	counter      = "{42}_20260301"
	eagerFreeing = "lazyfree-lazy-expire no" // which is not Valkey's default
)

func examine(t *testing.T, rdb redis.UniversalClient, opts RedisOptions) Report {
	t.Helper()
	store, err := quota.NewRedisStore(rdb, nil)
	require.NoError(t, err)
	defer store.Close()
	report, err := Redis(t.Context(), rdb, store, opts)
	require.NoError(t, err)
	return report
}

// concerns returns "level check" for each finding that is not OK.
func concerns(t *testing.T, report Report) (found []string) {
	for _, f := range report.Findings {
		if f.Level != OK {
			found = append(found, string(f.Level)+" "+f.Check)
		}
		assert.Equal(t, f.Level == OK || f.Level == Fixed, f.Action == "", "%+v", f)
	}
	return found
}

// bare adds the concerns about a server that has no disk or replica.
func bare(more ...string) []string { return append(more, "advice persistence", "advice replicas") }

func bigSet(s *redistest.Server, key string, seconds int) {
	args := []any{"sadd", key}
	for i := range bigCollection {
		args = append(args, "m"+strconv.Itoa(i))
	}
	if s.Do(args...); seconds > 0 {
		s.Do("expire", key, seconds)
	}
}

func mark(t *testing.T, s *redistest.Server, key string, deadline time.Time) {
	r, err := reaper.New(s.Admin, nil)
	require.NoError(t, err)
	bigSet(s, key, 0)
	_, err = r.Mark(t.Context(), key, deadline)
	require.NoError(t, err)
}

func TestHealthyServerIsOnlyRead(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "appendonly yes", "repl-ping-replica-period 1")
	replica := redistest.StartReplica(s)
	s.AwaitInfo("state=online")
	for user := range 500 {
		key := fmt.Sprintf("{%d}_20260301", user)
		s.Do("hset", key, "RealTimeFileNum", -1, "RealTimeFileQuota", "9223372036854775807")
		s.Do("expire", key, 30*24*3600)
	}
	s.Do("set", "someone else's", "with no expiry")
	s.Do("set", "far off", 1, "pxat", int64(1)<<60)
	bigSet(s, "kept for ever", 0)
	mark(t, s, "left to the reaper", time.Now().Add(time.Hour))
	s.Do("config", "resetstat")
	changes := s.Admin.InfoMap(t.Context(), "persistence").Item("Persistence", "rdb_changes_since_last_save")
	require.NotEmpty(t, changes)

	var read int
	report := examine(t, s.Client(), RedisOptions{Fix: true, Progress: func(keys int) { read = keys }})
	assert.Empty(t, concerns(t, report))
	assert.Equal(t, 505, read)
	require.GreaterOrEqual(t, len(report.Expiries), 2)
	assert.Zero(t, report.Expiries[len(report.Expiries)-1].To)

	stats := s.Admin.InfoMap(t.Context(), "commandstats").Val()["Commandstats"]
	assert.NotRegexp(t, "^calls=1,", stats["cmdstat_scan"])
	assert.Equal(t, changes, s.Admin.InfoMap(t.Context(), "persistence").Item("Persistence", "rdb_changes_since_last_save"))
	assert.NotContains(t, stats, "cmdstat_eval")
	assert.Contains(t, concerns(t, examine(t, replica.Client(), RedisOptions{})), "problem replicas")
}

func TestEachPlantedProblemIsFound(t *testing.T) {
	commands := func(lines ...string) func(*testing.T, *redistest.Server) {
		return func(_ *testing.T, s *redistest.Server) {
			for _, line := range lines {
				var args []any
				for word := range strings.FieldsSeq(line) {
					args = append(args, word)
				}
				s.Do(args...)
			}
		}
	}
	expiringSet := func(_ *testing.T, s *redistest.Server) { bigSet(s, "visitors", 3600) }
	for name, tc := range map[string]struct {
		config []string
		plant  func(*testing.T, *redistest.Server)
		opts   RedisOptions
		want   []string
		says   string
	}{
		"nothing":             {want: bare(), says: "a restart loses every counter"},
		"snapshots only":      {config: []string{"save 3600 1"}, want: bare(), says: "snapshots only"},
		"scripts allowed":     {opts: RedisOptions{Scripts: true}, want: bare(), says: "writes with it"},
		"scripts removed":     {config: []string{`rename-command EVAL ""`}, want: bare(), says: "Lua is forbidden"},
		"scripts needed":      {plant: commands("acl setuser default -evalsha"), opts: RedisOptions{Scripts: true}, want: bare("problem scripts")},
		"EXPIRE without NX":   {config: []string{`rename-command EXPIRE ""`, "rename-command APPEND EXPIRE"}, want: bare("advice writes")},
		"a volatile policy":   {config: []string{"maxmemory 1gb", "maxmemory-policy volatile-ttl"}, want: bare("problem eviction")},
		"a policy that waits": {config: []string{"maxmemory-policy allkeys-lru"}, want: bare("advice eviction")},
		"full memory":         {plant: commands("config set maxmemory 1000"), want: bare("problem memory")},
		"evictions": {
			plant: commands("set a 1", "config set maxmemory-policy allkeys-random maxmemory 1", "ping", "config set maxmemory-policy noeviction maxmemory 0"),
			want:  bare("problem evicted"), says: "1 key evicted",
		},
		"a failed save":           {plant: breakDisk, want: []string{"problem persistence", "advice replicas"}},
		"no expiry":               {plant: commands("hset " + counter + " RealTimeFileNum 1"), want: bare("problem expiry"), says: counter},
		"a wrong type":            {plant: commands("set " + counter + " 1"), want: bare("problem counters"), says: counter + " is a string"},
		"no integer":              {plant: commands("hset " + counter + " RealTimeFileNum 1 RealTimeFileQuota +1"), want: bare("problem counters")},
		"a big set":               {config: []string{eagerFreeing}, plant: expiringSet, want: bare("problem collections", "advice spikes"), says: "visitors, a set of 10,000"},
		"a big set, freed lazily": {config: []string{"lazyfree-lazy-expire yes"}, plant: expiringSet, want: bare()},
		"no reaper running": {
			config: []string{eagerFreeing},
			plant:  func(t *testing.T, s *redistest.Server) { mark(t, s, "visitors", time.Now()) },
			opts:   RedisOptions{Now: func() time.Time { return time.Now().Add(2 * time.Hour) }},
			want:   bare("problem reaper", "advice spikes"),
		},
		"no HINCRBY": {plant: commands("acl setuser default -hincrby"), want: bare("problem commands"), says: "HINCRBY (for every write)"},
		"scripts without PEXPIRE": {
			plant: commands("acl setuser default -pexpire"), opts: RedisOptions{Scripts: true}, want: bare("problem commands"), says: "+pexpire",
		},
		"writes are held":  {plant: commands("client pause 60000 write"), want: bare("problem writes"), says: "holds writes"},
		"too few replicas": {opts: RedisOptions{WaitReplicas: 1}, want: []string{"advice persistence", "problem replicas"}, says: "wait for 1 replica"},
		"NOREPLICAS":       {config: []string{"min-replicas-to-write 1"}, want: bare("problem replicas"), says: "NOREPLICAS"},
		"no Lua engine": {
			plant: func(_ *testing.T, s *redistest.Server) { s.SkipUnless("module", "unload", "lua") }, config: []string{"enable-module-command yes"},
			opts: RedisOptions{Scripts: true}, want: bare("problem scripts"), says: "no Lua engine",
		},
		"a big array": {config: []string{eagerFreeing}, plant: expiringArray, want: bare("problem collections", "advice spikes"), says: "10,000"},
		"a spike":     {plant: expireTogether, want: bare("advice spikes"), says: "10,000 keys"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := redistest.Start(t, tc.config...)
			if tc.plant != nil {
				tc.plant(t, s)
			}
			report := examine(t, s.Client(), tc.opts)
			assert.ElementsMatch(t, tc.want, concerns(t, report))
			assert.Contains(t, fmt.Sprint(report.Findings), tc.says)
		})
	}
}

func breakDisk(_ *testing.T, s *redistest.Server) { s.FailSnapshot() }

func expiringArray(_ *testing.T, s *redistest.Server) {
	s.SkipUnless(append([]any{"arset", "visitors", 0}, slices.Repeat([]any{"x"}, bigCollection)...)...)
	s.Do("expire", "visitors", 3600)
}

func TestStatesAreNamedForAUserWithoutINFO(t *testing.T) {
	s := redistest.Start(t)
	rdb := redistest.Dial(t, s.Restricted())
	assert.Contains(t, concerns(t, examine(t, rdb, RedisOptions{WaitReplicas: 1})), "problem replicas")
	s.FailSnapshot()
	assert.Contains(t, concerns(t, examine(t, rdb, RedisOptions{})), "problem persistence")
	s.Do("config", "set", "maxmemory", 1)
	assert.Contains(t, concerns(t, examine(t, rdb, RedisOptions{})), "problem memory")
}

func TestAKeyOfAnUnknownTypeIsReported(t *testing.T) {
	c := census{exam: &exam{opts: RedisOptions{Now: time.Now}, timeline: newTimeline(time.Now())}}
	c.expiring(t.Context(), keyscan.Key{Name: "seen", Type: "MBbloom--", Members: 1, Unsized: true, TTL: time.Hour})
	c.reportCollections(nil)
	assert.Equal(t, []string{"unchecked collections"}, concerns(t, Report{Findings: c.findings}))
}

func expireTogether(t *testing.T, s *redistest.Server) {
	// Early in a slot, as a TTL is read a moment before the clock is.
	at, pipe := time.Now().Add(time.Hour).Truncate(time.Minute).Add(time.Second), s.Admin.Pipeline()
	for i := range spikeWork {
		pipe.Do(t.Context(), "set", i, 1, "exat", at.Unix())
	}
	_, err := pipe.Exec(t.Context())
	require.NoError(t, err)
}

func TestSaysWhatItCouldNotCheck(t *testing.T) {
	s := redistest.Start(t, "maxmemory 1gb", "maxmemory-policy allkeys-lru", eagerFreeing)
	bigSet(s, "visitors", 3600)
	s.Do("hset", counter, "RealTimeFileNum", 1)
	login := s.Restricted()
	allowed := func(rules ...any) []string {
		s.Do(append([]any{"acl", "setuser", login.Username}, rules...)...)
		return concerns(t, examine(t, redistest.Dial(t, login), RedisOptions{Fix: true}))
	}
	assert.ElementsMatch(t, []string{
		"unchecked eviction", "unchecked evicted", "unchecked persistence", "unchecked replicas", "unchecked collections",
		"advice collections", "advice spikes", "problem expiry", "problem commands",
	}, allowed("-pexpire"))
	assert.ElementsMatch(t, bare("problem eviction", "unchecked persistence", "unchecked writes", "unchecked keys", "problem commands"),
		allowed("+info", "-command", "resetkeys"))
	assert.ElementsMatch(t, []string{
		"problem eviction", "advice persistence", "unchecked evicted", "unchecked replicas", "unchecked counters", "problem commands",
	}, allowed("-info", "+config", "+command", "-scan"))
}

func TestFixOnAClusterTouchesOnlyCounters(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), redistest.StartCluster(t, 3, 0)
	rdb := cluster.Client()
	for user := range 30 {
		rdb.HSet(ctx, fmt.Sprintf("{%d}_20260301", user), "RealTimeFileNum", 1, "RealTimeFileQuota", 5)
	}
	rdb.Expire(ctx, "{0}_20260301", time.Hour)
	rdb.HSet(ctx, "{a}_20260301", "name", "another program's")
	rdb.HSet(ctx, "{b}_20261301", "RealTimeFileNum", 1)
	rdb.HSet(ctx, "other:{c}_20260301", "RealTimeFileNum", 1)
	rdb.Set(ctx, "{d}_20260301", 1, 0)

	var nodes []string
	for _, f := range examine(t, rdb, RedisOptions{}).Findings {
		if f.Check == "expiry" {
			nodes = append(nodes, f.Node)
		}
	}
	assert.ElementsMatch(t, cluster.Addrs(), nodes)
	assert.Equal(t, 3, examine(t, rdb, RedisOptions{Fix: true}).Count(Fixed))
	for user := 1; user < 30; user++ {
		assert.InDelta(t, quota.DefaultTTL, rdb.TTL(ctx, fmt.Sprintf("{%d}_20260301", user)).Val(), float64(time.Hour))
	}
	assert.LessOrEqual(t, rdb.TTL(ctx, "{0}_20260301").Val(), time.Hour)
	for _, key := range []string{"{a}_20260301", "{b}_20261301", "other:{c}_20260301", "{d}_20260301"} {
		assert.EqualValues(t, -1, rdb.TTL(ctx, key).Val(), key)
	}

	cluster.Primaries[1].Kill()
	after := concerns(t, examine(t, rdb, RedisOptions{}))
	assert.Contains(t, after, "problem connection")
	assert.Contains(t, after, "advice replicas", "the others are still examined")
	assert.NotContains(t, after, "problem expiry")
}

func TestAUserWhoMayNotIngestIsToldWhichCommandIsMissing(t *testing.T) {
	t.Parallel()
	for _, hasRecords := range []bool{true, false} {
		s := redistest.Start(t)
		login := s.Restricted()
		if hasRecords {
			s.Do("hset", "quota:records", "zone", "UTC")
		} else {
			s.SkipUnless("acl", "dryrun", "default", "ping")
			s.Do("acl", "setuser", login.Username, "+acl")
		}
		keys := s.Admin.DBSize(t.Context()).Val()
		assert.NotContains(t, concerns(t, examine(t, redistest.Dial(t, login), RedisOptions{})), "advice commands")
		s.Do("acl", "setuser", login.Username, "-sadd")
		assert.Contains(t, fmt.Sprint(examine(t, redistest.Dial(t, login), RedisOptions{}).Findings), "may not run SADD, so quota ingest is refused")
		assert.Equal(t, keys, s.Admin.DBSize(t.Context()).Val())
	}
}
