package reaper

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/redistest"
)

var oldServer = []string{`rename-command UNLINK ""`, `rename-command PEXPIRETIME ""`}

func TestMarksAndJobsOfVersion1AreCarriedOut(t *testing.T) {
	const safetyExpiry = "7258118400123"
	server := redistest.Start(t)
	for _, key := range []string{"marked", "reaper:held:A:{taken}:taken", "reaper:doomed:B:{begun}:begun"} {
		server.Do("sadd", key, "member")
		server.Do("pexpireat", key, safetyExpiry)
	}
	server.Do("zadd", "reaper:marks", 1, safetyExpiry+":marked")
	server.Do("zadd", "reaper:jobs", 1, "A:"+safetyExpiry+":taken", 1, "B:"+safetyExpiry+":begun")

	assert.Equal(t, 3, sweep(t, newReaper(t, server.Client(), nil)))
	assert.Empty(t, keys(t, server.Admin, "*"))
}

func TestEveryTypeIsDeleted(t *testing.T) {
	for name, tc := range map[string]struct {
		config   []string
		forbid   string
		paged    bool
		wantPage bool
	}{
		"unlink":           {},
		"paged by choice":  {paged: true, wantPage: true},
		"unlink forbidden": {forbid: "-unlink", wantPage: true},
		"old server":       {config: oldServer, wantPage: true},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t, tc.config...)
			rdb := redistest.Dial(t, server.Restricted())
			if tc.forbid != "" {
				server.Do("acl", "setuser", "counter", tc.forbid)
			}
			r := newReaper(t, rdb, &Options{Paged: tc.paged})
			for _, kind := range kinds {
				fill(t, rdb, kind, kind, 2500)
				mustMark(t, r, kind, past)
			}
			assert.Equal(t, len(kinds), sweep(t, r))
			assert.Empty(t, keys(t, server.Admin, "*"))

			for _, kind := range kinds {
				fill(t, rdb, kind, kind, 2500)
			}
			deleted, err := newReaper(t, rdb, &Options{Paged: tc.paged}).Delete(t.Context(), append([]string{"absent"}, kinds...)...)
			require.NoError(t, err)
			assert.Equal(t, len(kinds), deleted)
			assert.Empty(t, keys(t, server.Admin, "*"))

			stats := server.Admin.InfoMap(t.Context(), "commandstats").Val()["Commandstats"]
			for _, command := range []string{"spop", "hdel", "zremrangebyrank", "ltrim", "xtrim"} {
				if tc.wantPage {
					assert.Regexp(t, `^calls=([6-9]|\d\d+),`, stats["cmdstat_"+command], command)
				} else {
					assert.NotContains(t, stats, "cmdstat_"+command)
				}
			}
		})
	}
}

func TestMarkAndUnmark(t *testing.T) {
	for name, config := range map[string][]string{"current": nil, "old": oldServer} {
		t.Run(name, func(t *testing.T) {
			ctx, rdb := t.Context(), redistest.Start(t, config...).Admin
			r := newReaper(t, rdb, nil)
			deadline := time.UnixMilli(time.Now().Add(time.Hour).UnixMilli())

			exists, err := r.Mark(ctx, "k", deadline)
			require.NoError(t, err)
			assert.False(t, exists)
			assert.Empty(t, keys(t, rdb, "*"))

			fill(t, rdb, "set", "k", 3)
			mustMark(t, r, "k", past)
			mustMark(t, r, "k", deadline)
			assert.Zero(t, sweep(t, r), "the later mark replaced the first")
			assert.EqualValues(t, 1, rdb.ZCard(ctx, r.marks).Val())
			assert.InDelta(t, 1+108, rdb.TTL(ctx, "k").Val().Hours(), 36.1)
			got, err := r.Deadline(ctx, "k")
			require.NoError(t, err)
			assert.Equal(t, deadline, got)

			mustMark(t, r, "k", past)
			for range 2 {
				exists, err = r.Unmark(ctx, "k")
				require.NoError(t, err)
				assert.True(t, exists)
			}
			assert.Equal(t, []string{"k"}, keys(t, rdb, "*"))
			assert.EqualValues(t, -1, rdb.TTL(ctx, "k").Val())

			rdb.Expire(ctx, "k", time.Hour)
			_, err = r.Unmark(ctx, "k")
			require.NoError(t, err)
			assert.Positive(t, rdb.TTL(ctx, "k").Val(), "an expiry that is no mark stays")

			mustMark(t, r, "k", past)
			rdb.SAdd(ctx, "k", "a write keeps the mark")
			assert.Equal(t, 1, sweep(t, r))
			exists, err = r.Unmark(ctx, "k")
			require.NoError(t, err)
			assert.False(t, exists)
		})
	}
}

func TestWorkersShareACluster(t *testing.T) {
	for name, config := range map[string][]string{"current": nil, "old": oldServer} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			cluster := redistest.StartCluster(t, 3, 0, config...)
			var workers []*Reaper
			for range 3 {
				workers = append(workers, newReaper(t, cluster.Client(), &Options{Interval: time.Millisecond}))
			}
			for i, key := range []string{"", "plain", "{tag}x", "a}b", "{}x", "{}{a}", "a{b", "}{", "{{a}}", "1:2:*", "\xff\r\n"} {
				fill(t, workers[0].rdb, kinds[i%len(kinds)], key, 600)
				mustMark(t, workers[0], key, past)
			}
			runUntilEmpty(t, workers, cluster.Primaries[0].Admin, cluster.Primaries[1].Admin, cluster.Primaries[2].Admin)
		})
	}
}

func TestSlotMovesWhileAKeyIsDrained(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, 2, 0)
	slot, owner := cluster.Slot("k")
	rdb := cluster.Client()
	rdb.AddHook(before("spop", 3, func() {
		redistest.BeginMove(slot, cluster.Primaries[owner], cluster.Primaries[1-owner]).Finish()
	}))
	r := newReaper(t, rdb, &Options{Paged: true, Lease: time.Second, Interval: time.Millisecond})
	fill(t, rdb, "set", "k", 2000)
	mustMark(t, newReaper(t, rdb, nil), "k", past)
	runUntilEmpty(t, []*Reaper{r}, cluster.Primaries[0].Admin, cluster.Primaries[1].Admin)
}

func TestEverySlotHasATag(t *testing.T) {
	slots := map[uint16]bool{}
	for n := range 110_000 {
		slots[slot(strconv.Itoa(n))] = true
	}
	assert.Len(t, slots, 16384)
}

func TestOneFailureHoldsUpNoOtherKey(t *testing.T) {
	server := redistest.Start(t)
	r := newReaper(t, server.Admin, nil)
	server.Do("zadd", r.marks, 0, "stray")
	fill(t, server.Admin, "set", "k", 3)
	mustMark(t, r, "k", past)
	deleted, err := r.Sweep(t.Context())
	require.ErrorIs(t, err, errForeign)
	assert.Equal(t, 1, deleted)
}

func TestStoppedWorkerHandsOverAtOnce(t *testing.T) {
	server := redistest.Start(t)
	ctx, stop := context.WithCancel(t.Context())
	rdb := server.Client()
	rdb.AddHook(before("ltrim", 3, stop))
	fill(t, rdb, "list", "k", 2000)
	_, err := newReaper(t, rdb, &Options{Paged: true}).Delete(ctx, "k")
	require.ErrorIs(t, err, context.Canceled)

	doomed := keys(t, server.Admin, "reaper:doomed:*")
	require.Len(t, doomed, 1)
	assert.Positive(t, server.Admin.TTL(t.Context(), doomed[0]).Val())
	resumed, err := newReaper(t, server.Admin, nil).Resume(t.Context())
	require.NoError(t, err)
	assert.Equal(t, 1, resumed)
	assert.Empty(t, keys(t, server.Admin, "*"))
}

func TestBadInput(t *testing.T) {
	server := redistest.Start(t)
	for _, opts := range []Options{{Prefix: "{a}"}, {Grace: time.Minute}, {Lease: time.Millisecond}, {Interval: -1}, {Budget: -1}} {
		_, err := New(server.Admin, &opts)
		require.Error(t, err, "%+v", opts)
	}
	ring := redis.NewRing(&redis.RingOptions{})
	defer ring.Close()
	replicas := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{server.Addr}, RouteRandomly: true})
	defer replicas.Close()
	for _, rdb := range []redis.UniversalClient{nil, ring, replicas} {
		_, err := New(rdb, nil)
		require.Error(t, err, "%T", rdb)
	}

	r := newReaper(t, server.Admin, nil)
	fill(t, server.Admin, "set", "k", 3)
	_, err := r.Mark(t.Context(), "k", time.Time{})
	require.ErrorContains(t, err, "deadline")
	_, err = r.Mark(t.Context(), r.marks, past)
	require.ErrorIs(t, err, errOwnKey)
	_, err = r.Delete(t.Context(), "k", r.marks)
	require.ErrorIs(t, err, errOwnKey)
	assert.Equal(t, []string{"k"}, keys(t, server.Admin, "*"))
}
